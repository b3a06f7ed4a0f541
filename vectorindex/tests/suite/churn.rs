//! Inserts, replacements and deletes, with no rebuild.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use chainleaf_bwtree::Options;
use chainleaf_vectorindex::{Layout, Linker, Plan, Query, Shard};

use crate::data::{Cloud, classes, mapped};
use crate::fixture::{Fixture, euclidean};

const DIMENSIONS: usize = 32;

fn filled(seed: u64, rows: usize) -> (Fixture, Cloud) {
    let (mut fixture, mut cloud) = (
        Fixture::new(euclidean(DIMENSIONS)),
        Cloud::new(seed, DIMENSIONS),
    );
    fixture.put(0.., cloud.points(rows));
    fixture.settle();
    (fixture, cloud)
}

#[test]
fn a_write_is_found_before_it_is_linked() {
    let (mut fixture, mut cloud) = filled(1, 2000);
    fixture.commit(
        &(1950..2050)
            .map(|id| (id, Some(cloud.point())))
            .collect::<Vec<_>>(),
    );
    assert_eq!(fixture.stats().backlog, 100);
    assert_eq!(
        fixture.search(Query::new(&cloud.point())).stats.plan,
        Plan::Graph
    );
    fixture.assert_each_finds_itself(1950..2050);
}

#[test]
fn after_hundreds_of_copies_distinct_rows_and_a_far_outlier_find_themselves() {
    let (mut fixture, mut cloud) = (
        Fixture::new(euclidean(DIMENSIONS)),
        Cloud::new(2, DIMENSIONS),
    );
    let outlier = mapped(cloud.points(1), |value| value * 1e4);
    fixture.put(
        0..,
        [
            vec![cloud.point(); 700],
            cloud.points(1000),
            outlier,
            cloud.points(1000),
        ]
        .concat(),
    );
    fixture.settle();
    fixture.assert_all_find_themselves();
}

#[test]
fn after_deleting_half_and_replacing_a_third_each_row_finds_itself_with_its_own_vector() {
    let (mut fixture, mut cloud) = filled(3, 4000);
    fixture.delete((0..4000).step_by(2));
    fixture.put((1..4000).step_by(6), cloud.points(667));
    let fixture = fixture.reopen(&Options::new());
    fixture.assert_all_find_themselves();
    fixture.settle();
    fixture.assert_all_find_themselves();
    assert!(fixture.recall(&cloud.points(100)) >= 0.99);
}

#[test]
fn replacing_or_deleting_the_first_row_loses_no_other() {
    let (mut fixture, mut cloud) = filled(4, 1500);
    for row in [(0, Some(cloud.point())), (0, None), (1, None)] {
        fixture.write([row]);
        fixture.settle();
        fixture.assert_all_find_themselves();
    }
}

#[test]
fn a_shard_that_is_emptied_and_refilled_elsewhere_is_found_again_and_its_neighbour_is_unharmed() {
    let (mut fixture, _) = filled(5, 1200);
    let neighbour = std::mem::take(&mut fixture.rows);
    fixture.shard = Shard(7);
    for (round, points) in classes(5, DIMENSIONS, 3, 1200).chunks(1200).enumerate() {
        fixture.delete(fixture.rows.keys().copied().collect::<Vec<_>>());
        if round == 1 {
            fixture.settle();
        }
        assert_eq!(fixture.search(Query::new(&points[0])).hits, []);
        fixture.put(600 * round as u64.., points.to_vec());
        fixture.settle();
        fixture.assert_all_find_themselves();
    }
    (fixture.shard, fixture.rows) = (Shard::default(), neighbour);
    fixture.assert_all_find_themselves();
}

#[test]
fn an_index_that_is_emptied_and_refilled_at_another_scale_is_trained_again() {
    let (mut fixture, mut cloud) = filled(6, 1200);
    fixture.delete(0..1200);
    fixture.settle();
    fixture.put(
        0..,
        mapped(cloud.points(2000), |value| 3.0 + value / 1000.0),
    );
    fixture.settle();
    assert!(fixture.stats().trainings > 1);
    fixture.assert_all_find_themselves();
}

#[test]
fn a_search_returns_as_many_rows_as_it_asks_for_or_as_exist_whatever_was_deleted() {
    let (mut fixture, mut cloud) = filled(7, 3000);
    let query = cloud.point();
    for deleted in [10, 500, 1400, 1085] {
        let nearest = fixture
            .search(Query::new(&query).k(deleted).exact(true))
            .hits;
        fixture.commit(
            &nearest
                .iter()
                .map(|hit| (hit.id.0, None))
                .collect::<Vec<_>>(),
        );
        for _before_and_after_the_repair in 0..2 {
            for k in [0, 1, 10, 200, 2999, 5000] {
                let hits = fixture.search(Query::new(&query).k(k).list_size(5)).hits;
                assert_eq!(hits.len(), k.min(fixture.rows.len()));
                assert!(hits.iter().all(|hit| fixture.rows.contains_key(&hit.id.0)));
            }
            fixture.settle();
        }
    }
}

#[test]
fn the_sweep_removes_edges_to_deleted_rows() {
    let (mut fixture, _) = filled(8, 2000);
    let dangling = |fixture: &Fixture| {
        fixture.settle();
        fixture
            .index
            .check(&fixture.db.snapshot())
            .unwrap()
            .dangling_edges
    };
    fixture.delete(0..180);
    assert!(dangling(&fixture) > 0);
    fixture.delete(180..190);
    assert_eq!(dangling(&fixture), 0);
}

#[test]
fn writing_the_same_vector_again_does_no_graph_work() {
    let (mut fixture, _) = filled(9, 1100);
    let before = fixture.db.stats().unwrap().committed_bytes;
    fixture.commit(
        &fixture
            .rows
            .iter()
            .map(|(id, vector)| (*id, Some(vector.clone())))
            .collect::<Vec<_>>(),
    );
    fixture.settle();
    assert!(fixture.db.stats().unwrap().committed_bytes - before < 100);
}

#[test]
fn while_searches_go_on_writers_wait_for_the_linker_so_the_backlog_is_bounded() {
    let (mut fixture, mut cloud) = filled(10, 1000);
    let mut longest = 0;
    for first in (1000..5000).step_by(100) {
        fixture.commit(
            &(first..first + 100)
                .map(|id| (id, Some(cloud.point())))
                .collect::<Vec<_>>(),
        );
        longest = longest.max(fixture.stats().backlog);
        fixture.search(Query::new(&cloud.point()));
    }
    assert!((2000..2200).contains(&longest), "{longest}");
}

#[test]
fn codes_are_made_again_at_25000_rows_while_searches_and_writes_go_on() {
    let options = euclidean(DIMENSIONS).degree(16).build_list_size(30);
    let (mut fixture, mut cloud) = (Fixture::new(options), Cloud::new(11, DIMENSIONS));
    fixture.put(0.., cloud.points(24_999));
    fixture.settle();
    assert_eq!(fixture.stats().trainings, 1);
    fixture.put([24_999], cloud.points(1));
    let mut steps = 0;
    while fixture.stats().encoding {
        fixture.put([steps * 997, 24_000 - steps * 13], cloud.points(2));
        assert!(fixture.recall(&cloud.points(10)) >= 0.95);
        steps += 1;
    }
    assert!(steps > 10);
    assert_eq!(fixture.stats().trainings, 2);
    fixture.settle();
}

#[test]
fn single_row_commits_and_twenty_rounds_of_replacement_level_off_on_disk() {
    let database = Options::new()
        .log_bytes(256 << 10)
        .segment_bytes(128 << 10)
        .background_threads(false);
    let options = euclidean(DIMENSIONS).degree(12).build_list_size(20);
    let (mut fixture, mut cloud) = (
        Fixture::with(options, &database, &Linker::manual()),
        Cloud::new(12, DIMENSIONS),
    );
    (0..5000).for_each(|id| fixture.commit(&[(id, Some(cloud.point()))]));
    let mut sizes = Vec::new();
    for _ in 0..20 {
        fixture.put(0.., cloud.points(5000));
        sizes.push(fixture.db.stats().unwrap().disk_bytes);
    }
    fixture.settle();
    assert!(
        sizes[10..].iter().max().unwrap() * 4 <= sizes[..10].iter().max().unwrap() * 5,
        "{sizes:?}"
    );
    assert!(fixture.recall(&cloud.points(100)) >= 0.95);
}

/// The live rows are a window that slides from cluster to cluster, so repairs, edge sweeps and
/// training all race with the searches.
#[test]
fn a_search_that_races_with_background_work_never_returns_a_row_whose_delete_has_returned() {
    race_searches_with_a_sliding_window(Layout::Compact, 1 << 20);
}

#[test]
fn nor_does_a_search_over_packed_records() {
    race_searches_with_a_sliding_window(Layout::Packed, 4 << 20);
}

fn race_searches_with_a_sliding_window(layout: Layout, memory_bytes: u64) {
    const WINDOW: u64 = 2000;
    let points = classes(13, DIMENSIONS, 5, WINDOW as usize);
    let linker = Linker::new(2.try_into().unwrap());
    let mut fixture = Fixture::with(
        euclidean(DIMENSIONS).layout(layout),
        &Options::new().memory_bytes(memory_bytes),
        &linker,
    );
    let (index, db, deleted_below) = (fixture.index.clone(), fixture.db.clone(), AtomicU64::new(0));
    fixture.put(0.., points[..WINDOW as usize].to_vec());
    let mut graph_searches = 0;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for first in (0..points.len() as u64 - WINDOW).step_by(50) {
                let slide = |id: u64| {
                    [
                        (id, None),
                        (id + WINDOW, Some(points[(id + WINDOW) as usize].clone())),
                    ]
                };
                fixture.write((first..first + 50).flat_map(slide));
                deleted_below.store(first + 50, SeqCst);
                // With a longer backlog the searches would all be scans.
                if first % 200 == 0 {
                    fixture.index.catch_up().unwrap();
                }
            }
        });
        while !writer.is_finished() {
            let gone = deleted_below.load(SeqCst);
            let found = index
                .search(
                    &db.snapshot(),
                    &Query::new(&points[gone.saturating_sub(1) as usize]),
                )
                .unwrap();
            assert_eq!(found.hits.len(), 10);
            assert!(found.hits.iter().all(|hit| hit.id.0 >= gone));
            graph_searches += u64::from(found.stats.plan == Plan::Graph);
        }
    });
    fixture.settle();
    assert!(graph_searches > 0 && fixture.stats().trainings > 1);
    fixture.assert_all_find_themselves();
}

#[test]
fn rows_that_are_linked_while_every_entry_point_is_deleted_form_one_graph() {
    let (mut fixture, mut cloud) = filled(14, 6000);
    fixture.commit(
        &(6000..7200)
            .map(|id| (id, Some(cloud.point())))
            .collect::<Vec<_>>(),
    );
    fixture.commit(&(0..6000).map(|id| (id, None)).collect::<Vec<_>>());
    fixture.settle();
    fixture.assert_all_find_themselves();
}

#[test]
fn the_rows_that_a_mass_delete_leaves_are_found_as_in_a_fresh_build() {
    let (mut fixture, mut cloud) = filled(15, 12_000);
    fixture.commit(
        &(0..12_000)
            .filter(|id| id % 10 != 0)
            .map(|id| (id, None))
            .collect::<Vec<_>>(),
    );
    fixture.settle();
    fixture.assert_all_find_themselves();
    assert!(fixture.recall(&cloud.points(100)) >= 0.99);
}

#[test]
fn copies_that_come_and_go_at_a_crowded_spot_leave_no_stale_children_in_the_reachability_tree() {
    let (mut fixture, mut cloud) = filled(16, 1500);
    let spot = cloud.point();
    fixture.put(1500.., vec![spot.clone(); 200]);
    for id in 2000..2100 {
        fixture.put([id], vec![spot.clone()]);
        fixture.delete([id]);
    }
    // The check fails if the reachability tree has a child that is not in the graph.
    fixture.settle();
}
