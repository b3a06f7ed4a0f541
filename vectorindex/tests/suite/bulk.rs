//! The bulk builder: what holds while a wave is under way, after it, and after a crash in it.

use chainleaf_bwtree::Options;
use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_vectorindex::{Index, IndexOptions, Linker, Metric, Plan, Query, Shard};

use crate::data::{Cloud, classes};
use crate::fixture::{Fixture, euclidean};

const DIMENSIONS: usize = 32;

/// With so little memory, every stage of a wave takes several steps, and its candidates go to a file.
fn small() -> Options {
    Options::new().memory_bytes(8 << 20)
}

fn fixture() -> (Fixture, Cloud) {
    let options = euclidean(DIMENSIONS).degree(16).build_list_size(32);
    (
        Fixture::with(options, &small(), &Linker::manual()),
        Cloud::new(1, DIMENSIONS),
    )
}

fn puts(ids: impl Iterator<Item = u64>, cloud: &mut Cloud) -> Vec<(u64, Option<Vec<f32>>)> {
    ids.map(|id| (id, Some(cloud.point()))).collect()
}

/// Some new rows, some replacements and some deletes, for a graph of the rows below `rows`.
fn mixed_writes(rows: u64, cloud: &mut Cloud) -> Vec<(u64, Option<Vec<f32>>)> {
    let mut writes = puts((0..rows).step_by(10).chain(rows..rows + 4000), cloud);
    writes.extend((5..rows).step_by(10).map(|id| (id, None)));
    writes
}

#[test]
fn rows_can_be_searched_replaced_and_deleted_at_every_step_of_a_wave() {
    let (mut fixture, mut cloud) = fixture();
    for writes in [puts(0..6000, &mut cloud), mixed_writes(6000, &mut cloud)] {
        fixture.commit(&writes);
        let mut done = 0;
        let has_built = fixture.after_each_round(|fixture| {
            let Some(build) = fixture.stats().build else {
                done = 0;
                return;
            };
            assert!((std::mem::replace(&mut done, build.done)..=build.rows).contains(&build.done));
            let [replaced, deleted] = [(); 2].map(|()| cloud.random.u64(..10_000));
            fixture.commit(&[(deleted, None), (replaced, Some(cloud.point()))]);
            assert_eq!(
                fixture
                    .index
                    .check(&fixture.db.snapshot())
                    .unwrap()
                    .problems,
                [""; 0]
            );
            fixture.assert_each_finds_itself(Vec::from_iter(
                fixture.rows.keys().copied().step_by(499).chain([replaced]),
            ));
        });
        assert!(has_built);
        fixture.settle();
        fixture.assert_all_find_themselves();
        assert!(fixture.recall(&cloud.points(50)) >= 0.98);
    }
}

#[test]
fn a_crash_at_any_step_of_a_wave_loses_nothing_however_the_work_is_then_finished() {
    let (mut fixture, mut cloud) = fixture();
    let queries = cloud.points(20);
    for writes in [puts(0..4500, &mut cloud), mixed_writes(4500, &mut cloud)] {
        fixture.commit(&writes);
        let (mut steps, mut stored) = (0, None);
        fixture.after_each_round(|fixture| {
            // Most steps change nothing that is stored.
            let now = Some((
                fixture.stats().backlog,
                fixture.index.check(&fixture.db.snapshot()).unwrap().edges,
            ));
            if std::mem::replace(&mut stored, now) == now {
                return;
            }
            steps += 1;
            // A copy has what a crash would leave if the step had just been synced.
            let disk = SimulatedDisk::new();
            fixture.db.backup_simulated(&disk).unwrap();
            let db = Options::new().open_simulated(&disk).unwrap();
            let index = Index::open(&db, "test", &Linker::manual()).unwrap();
            let mut recovered = Fixture {
                index,
                db,
                disk,
                rows: fixture.rows.clone(),
                shard: fixture.shard,
            };
            // An index with a cap links in small batches.
            recovered
                .index
                .set_background_cores((steps % 2 == 0).then_some(1000.0));
            recovered.assert_each_finds_itself(fixture.rows.keys().copied().step_by(499));
            recovered.settle();
            assert_eq!(recovered.stats().rows, fixture.rows.len() as u64);
            assert!(recovered.recall(&queries) >= 0.97, "step {steps}");
            // A child that two parents list would stay behind in one of them.
            recovered.delete(fixture.rows.keys().copied().step_by(61));
            recovered.settle();
        });
        assert!(steps > 10);
    }
}

#[test]
fn waves_that_lose_power_again_and_again_end_in_a_sound_graph() {
    let (mut fixture, mut cloud) = fixture();
    for writes in [puts(0..4500, &mut cloud), mixed_writes(4500, &mut cloud)] {
        fixture.commit(&writes);
        fixture.db.sync().unwrap();
        for seed in 0..8 {
            // The power fails when the wave has written some of its lists, and not synced them.
            let is_early = |fixture: &Fixture| {
                fixture
                    .stats()
                    .build
                    .is_none_or(|build| build.done < build.rows * (83 + seed) / 100)
            };
            while fixture.stats().backlog + u64::from(fixture.stats().trainings == 0) > 0
                && is_early(&fixture)
            {
                fixture.index.work().unwrap();
            }
            fixture.disk = fixture.disk.crash(seed);
            fixture = fixture.reopen(&small());
            assert_eq!(
                fixture
                    .index
                    .check(&fixture.db.snapshot())
                    .unwrap()
                    .problems,
                [""; 0]
            );
        }
        fixture.settle();
        fixture.assert_all_find_themselves();
    }
}

#[test]
fn a_graph_whose_codes_do_not_fit_in_memory_is_as_good_as_any() {
    let mut cloud = Cloud::new(2, 256);
    let (rows, queries) = (cloud.points(24_000), cloud.points(50));
    let cost_and_recall = |database: &Options| {
        let mut fixture = Fixture::with(IndexOptions::new(256), database, &Linker::manual());
        fixture.load(0.., rows.clone());
        fixture.settle();
        let reads = queries
            .iter()
            .map(|query| fixture.search(Query::new(query)).stats.quantized_reads);
        (reads.sum::<u64>(), fixture.recall(&queries))
    };
    let (spilled, resident) = (cost_and_recall(&small()), cost_and_recall(&Options::new()));
    assert_eq!(spilled, resident);
    assert!(resident.1 >= 0.98);
}

#[test]
fn long_edges_lead_to_clusters_that_have_no_entry_point() {
    let points = classes(3, 64, 400, 101);
    let queries = Vec::from_iter(points.iter().step_by(101).cloned());
    let rows = points
        .into_iter()
        .enumerate()
        .filter(|(at, _)| at % 101 != 0);
    let mut fixture = Fixture::new(euclidean(64));
    fixture.load(0.., rows.map(|(_, point)| point).collect());
    fixture.settle();
    assert!(fixture.recall(&queries) >= 0.97);
}

#[test]
fn a_wave_takes_scattered_ids_and_leaves_other_shards_alone() {
    let mut fixture = Fixture::new(euclidean(DIMENSIONS));
    let mut cloud = Cloud::new(1, DIMENSIONS);
    fixture.put(0.., cloud.points(1500));
    let first_shard = std::mem::take(&mut fixture.rows);
    fixture.shard = Shard(7);
    fixture.load(
        (0..).map(|at| u64::MAX - at * 0x1234_5678_9ABC),
        cloud.points(5000),
    );
    fixture.settle();
    fixture.assert_all_find_themselves();
    (fixture.shard, fixture.rows) = (Shard(0), first_shard);
    fixture.assert_all_find_themselves();
}

#[test]
fn a_graph_that_was_built_in_bulk_takes_churn_and_can_be_replaced_or_deleted_whole() {
    let (mut fixture, mut cloud) = fixture();
    fixture.load(0.., cloud.points(8000));
    for round in 0..4 {
        fixture.delete((round..8000).step_by(4));
        fixture.put(8000 + round * 2000.., cloud.points(2000));
        fixture.settle();
        assert!(fixture.recall(&cloud.points(50)) >= 0.97);
    }
    fixture.load(8000.., cloud.points(8000));
    fixture.settle();
    fixture.assert_all_find_themselves();
    fixture.commit(&Vec::from_iter((8000..16_000).map(|id| (id, None))));
    fixture.settle();
    assert_eq!(
        fixture.index.check(&fixture.db.snapshot()).unwrap().edges,
        0
    );
}

#[test]
fn nothing_but_copies_or_near_copies_can_be_linked() {
    for (metric, noise) in [
        (Metric::Cosine, 0.0),
        (Metric::DotProduct, 0.0),
        (Metric::Euclidean, 1e-6),
    ] {
        let mut cloud = Cloud::new(4, DIMENSIONS);
        let point = cloud.point();
        let mut copy = |_| {
            point
                .iter()
                .map(|value| value + noise * cloud.random.f32())
                .collect()
        };
        let mut fixture = Fixture::new(IndexOptions::new(DIMENSIONS).metric(metric));
        for first in [0, 9000] {
            fixture.load(first.., (0..9000).map(&mut copy).collect());
            fixture.settle();
            assert_eq!(fixture.search(Query::new(&point).k(50)).hits.len(), 50);
        }
    }
}

#[test]
fn the_backlog_grows_only_while_no_one_searches() {
    let (mut fixture, mut cloud) = fixture();
    let query = cloud.point();
    for first in (0..12_000).step_by(1000) {
        fixture.commit(&puts(first..first + 1000, &mut cloud));
    }
    fixture.index.work().unwrap();
    assert!(fixture.after_each_round(|_| {}));
    for first in (12_000..18_000).step_by(500) {
        fixture.commit(&puts(first..first + 500, &mut cloud));
        assert!(fixture.stats().backlog < 2048 + 500);
        assert_eq!(fixture.search(Query::new(&query)).stats.plan, Plan::Graph);
    }
    for first in (18_000..28_000).step_by(500) {
        fixture.commit(&puts(first..first + 500, &mut cloud));
    }
    assert!(fixture.stats().backlog > 5000);
}

#[test]
fn rows_are_linked_in_small_batches_if_a_wave_would_not_fit_in_memory() {
    let mut cloud = Cloud::new(5, DIMENSIONS);
    let database = Options::new().memory_bytes(4 << 20);
    let mut fixture = Fixture::with(euclidean(DIMENSIONS), &database, &Linker::manual());
    fixture.commit(&puts(0..5000, &mut cloud));
    assert!(!fixture.after_each_round(|_| {}));
    fixture.settle();
    assert!(fixture.recall(&cloud.points(20)) >= 0.97);
}

#[test]
fn many_writes_to_few_rows_are_linked_once() {
    let (mut fixture, mut cloud) = fixture();
    fixture.load(0.., cloud.points(5000));
    for hot_rows in [1, 300] {
        for _ in 0..6000 / hot_rows {
            fixture.commit(&puts(0..hot_rows, &mut cloud));
        }
        let mut backlogs = vec![fixture.stats().backlog];
        fixture.after_each_round(|fixture| backlogs.push(fixture.stats().backlog));
        assert!(
            backlogs.iter().all(|&backlog| backlog == 6000),
            "{backlogs:?}"
        );
        fixture.settle();
        fixture.assert_all_find_themselves();
    }
}

#[test]
fn a_cap_ends_a_wave_and_writers_do_not_wait_for_all_its_rows() {
    let (mut fixture, mut cloud) = fixture();
    fixture.commit(&puts(0..8000, &mut cloud));
    while fixture.stats().build.is_none_or(|build| build.done == 0) {
        fixture.index.work().unwrap();
    }
    fixture.commit(&puts(8000..8100, &mut cloud));
    fixture.index.set_background_cores(Some(1000.0));
    fixture.index.work().unwrap();
    assert_eq!(fixture.stats().build, None);
    for first in (8100..9000).step_by(300) {
        fixture.commit(&puts(first..first + 300, &mut cloud));
    }
    assert!((6000..8000).contains(&fixture.stats().backlog));
    fixture.settle();
    fixture.assert_all_find_themselves();
}

#[test]
fn ids_that_are_too_scattered_for_the_memory_are_linked_in_small_batches() {
    let (mut fixture, mut cloud) = fixture();
    fixture.commit(&puts((0..5000).map(|at| at << 40), &mut cloud));
    assert!(!fixture.after_each_round(|_| {}));
    fixture.settle();
    fixture.assert_all_find_themselves();
}

#[test]
fn a_longer_build_list_or_a_higher_degree_gives_a_wave_more_edges() {
    let rows = Cloud::new(6, DIMENSIONS).points(5000);
    let [default, longer_list, higher_degree] =
        [(24, 56), (24, 200), (100, 56)].map(|(degree, list_size)| {
            let mut fixture = Fixture::new(
                euclidean(DIMENSIONS)
                    .degree(degree)
                    .build_list_size(list_size),
            );
            fixture.load(0.., rows.clone());
            fixture.index.check(&fixture.db.snapshot()).unwrap().edges
        });
    assert!(
        longer_list > default * 11 / 10 && higher_degree > longer_list,
        "{default} {longer_list} {higher_degree}"
    );
}
