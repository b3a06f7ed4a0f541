//! The packed layout: what holds while records are being made, as rows change, and after a crash.

use std::collections::BTreeSet;

use chainleaf_bwtree::{KeyspaceOptions, Options};
use chainleaf_vectorindex::{
    DocumentId, Error, FilterMethod, Index, IndexKind, IndexOptions, Layout, Linker, Metric, Plan,
    Query, Shard,
};

use crate::data::{Cloud, classes, gaussian, mapped};
use crate::fixture::{Fixture, euclidean};

const DIMENSIONS: usize = 64;

/// With so little memory, a few thousand rows take several jobs of several steps.
fn small() -> Options {
    Options::new().memory_bytes(1 << 20)
}

fn filled(layout: Layout, rows: usize, database: &Options) -> (Fixture, Cloud) {
    let options = euclidean(DIMENSIONS).layout(layout);
    let mut fixture = Fixture::with(options, database, &Linker::manual());
    let mut cloud = Cloud::new(1, DIMENSIONS);
    fixture.put(0.., cloud.points(rows));
    fixture.settle();
    (fixture, cloud)
}

fn records(fixture: &Fixture) -> usize {
    let keyspace = fixture.db.keyspace("test/packed", KeyspaceOptions::new());
    keyspace.unwrap().iter().count()
}

#[track_caller]
fn assert_sound(fixture: &Fixture) {
    let checked = fixture.index.check(&fixture.db.snapshot()).unwrap();
    assert_eq!(checked.problems, [""; 0]);
}

/// Every hit for `query` must be a live row, with the score of its current vector.
#[track_caller]
fn assert_current(fixture: &Fixture, query: &[f32]) {
    let hits = fixture.search(Query::new(query)).hits;
    assert_eq!(hits.len(), 10);
    for hit in hits {
        let metric = fixture.index.options().metric;
        assert_eq!(
            Some(hit.score),
            metric.score(query, &fixture.rows[&hit.id.0])
        );
    }
}

/// Replaces a row and deletes one, and searches for what they were and are.
/// It returns their old vectors.
fn change_two_rows(fixture: &mut Fixture, cloud: &mut Cloud) -> [Vec<f32>; 2] {
    let ids = Vec::from_iter(fixture.rows.keys().copied());
    let [deleted, replaced] = [(); 2].map(|()| ids[cloud.random.usize(..ids.len())]);
    let old = [deleted, replaced].map(|id| fixture.rows[&id].clone());
    fixture.commit(&[(deleted, None), (replaced, Some(cloud.point()))]);
    old.iter().for_each(|old| assert_current(fixture, old));
    fixture.assert_each_finds_itself([replaced]);
    old
}

#[test]
fn a_packed_search_reads_no_code_and_few_vectors_beyond_its_results() {
    let (fixture, mut cloud) = filled(Layout::Packed, 5000, &Options::new());
    assert_eq!((records(&fixture), fixture.stats().pack_backlog), (5000, 0));
    let queries = cloud.points(50);
    for query in &queries {
        let stats = fixture.search(Query::new(query)).stats;
        assert_eq!((stats.plan, stats.quantized_reads), (Plan::Graph, 0));
        assert!(stats.vector_reads <= 15, "{stats:?}");
        for rerank in [30, 100, 200] {
            let stats = fixture.search(Query::new(query).rerank(rerank)).stats;
            assert_eq!(stats.vector_reads, rerank as u64);
        }
        for k in [1, 10, 200] {
            assert_eq!(
                fixture
                    .search(Query::new(query).k(k).list_size(k))
                    .hits
                    .len(),
                k
            );
        }
    }
    assert!(fixture.recall(&queries) >= 0.98);
    fixture.assert_all_find_themselves();
}

#[test]
fn reranking_by_the_error_bound_reads_fewer_vectors_and_finds_the_same_rows() {
    let (fixture, mut cloud) = filled(Layout::Compact, 3000, &Options::new());
    let (mut reads, mut same) = (0, 0);
    for query in cloud.points(100) {
        let [bounded, all] =
            [Query::new(&query), Query::new(&query).rerank(50)].map(|query| fixture.search(query));
        reads += bounded.stats.vector_reads;
        same += bounded
            .hits
            .iter()
            .filter(|hit| all.hits.contains(hit))
            .count();
    }
    assert!(reads < 100 * 30 && same >= 998, "{reads} {same}");
}

#[test]
fn rows_can_be_searched_and_changed_at_every_step_of_switching_there_and_back() {
    let (mut fixture, mut cloud) = filled(Layout::Compact, 2500, &small());
    for layout in [Layout::Packed, Layout::Compact, Layout::Packed] {
        fixture.index.set_layout(layout).unwrap();
        for round in 0..80 {
            fixture.index.work().unwrap();
            // A job starts only in a round that has nothing to link.
            if round % 3 == 0 {
                change_two_rows(&mut fixture, &mut cloud);
            }
            if round % 5 == 0 {
                assert_sound(&fixture);
            }
        }
        fixture.settle();
        fixture = fixture.reopen(&small());
        assert_eq!(fixture.index.options().layout, layout);
        let expected = fixture.rows.len() * usize::from(layout == Layout::Packed);
        assert_eq!(records(&fixture), expected);
        assert!(fixture.recall(&cloud.points(30)) >= 0.98);
    }
}

#[test]
fn losing_power_while_records_are_made_changed_or_removed_leaves_a_sound_index() {
    let (mut fixture, mut cloud) = filled(Layout::Compact, 1500, &small());
    for seed in 0..40 {
        if seed % 20 == 0 || seed == 15 {
            let layout = if seed == 15 {
                Layout::Compact
            } else {
                Layout::Packed
            };
            fixture.index.set_layout(layout).unwrap();
        }
        let old = change_two_rows(&mut fixture, &mut cloud);
        fixture.db.sync().unwrap();
        let layout = fixture.index.options().layout;
        for round in 0..cloud.random.u8(..30) {
            fixture.index.work().unwrap();
            if round % 7 == 6 {
                fixture.db.sync().unwrap();
            }
        }
        fixture.disk = fixture.disk.crash(seed);
        fixture = fixture.reopen(&small());
        assert_eq!(fixture.index.options().layout, layout);
        assert_sound(&fixture);
        old.iter().for_each(|old| assert_current(&fixture, old));
    }
    fixture.settle();
    assert_eq!(records(&fixture), fixture.rows.len());
    fixture.assert_all_find_themselves();
}

#[test]
fn a_search_gets_past_rows_that_wait_for_their_records() {
    let (mut fixture, mut cloud) = filled(Layout::Packed, 5000, &Options::new());
    fixture.delete(0..20);
    fixture.put(5000.., cloud.points(40));
    while fixture.stats().backlog > 0 {
        fixture.index.work().unwrap();
    }
    assert!((500..2500).contains(&fixture.stats().pack_backlog));
    let queries = cloud.points(50);
    let stats = fixture.search(Query::new(&queries[0])).stats;
    assert!(stats.quantized_reads > 0 && stats.plan == Plan::Graph);
    assert!(fixture.recall(&queries) >= 0.98);
    fixture.assert_each_finds_itself(5000..5040);
}

#[test]
fn waves_and_sweeps_keep_the_records_true() {
    let (mut fixture, mut cloud) = filled(Layout::Packed, 1200, &Options::new());
    // The first wave builds the graph afresh, and the second extends it.
    for first in [1200, 7200] {
        fixture.commit(&Vec::from_iter(
            (first..first + 6000).map(|id| (id, Some(cloud.point()))),
        ));
        assert!(fixture.after_each_round(|fixture| assert_current(fixture, &cloud.point())));
        assert_sound(&fixture);
        fixture.settle();
    }
    fixture.delete((0..13_200).step_by(5));
    fixture.settle();
    assert_eq!(records(&fixture), fixture.rows.len());
    assert!(fixture.recall(&cloud.points(50)) >= 0.98);
}

#[test]
fn the_records_follow_rows_that_move_far_from_their_origin() {
    let (mut fixture, mut cloud) = filled(Layout::Packed, 2000, &Options::new());
    let mut moved = |count| mapped(cloud.points(count), |value| value + 3000.0);
    fixture.commit(&Vec::from_iter(
        (0..).zip(moved(3000).into_iter().map(Some)),
    ));
    fixture.settle();
    let queries = moved(50);
    assert!(fixture.recall(&queries) >= 0.97);
    assert_eq!(
        fixture
            .search(Query::new(&queries[0]))
            .stats
            .quantized_reads,
        0
    );
}

#[test]
fn clusters_that_are_too_tight_for_the_records_are_searched_by_their_codes() {
    let mut random = fastrand::Rng::with_seed(1);
    let cities = [(); 10].map(|()| [(); 2].map(|()| 100.0 * random.f32()));
    let mut place = |at: usize| {
        cities[at % 10]
            .map(|centre| centre + 0.1 * random.f32())
            .to_vec()
    };
    let mut fixture = Fixture::new(euclidean(2).layout(Layout::Packed));
    fixture.put(0.., (0..4000).map(&mut place).collect());
    fixture.settle();
    assert!(fixture.recall(&Vec::from_iter((0..100).map(place))) >= 0.98);
}

#[test]
fn rows_whose_deletes_the_graph_has_yet_to_see_take_no_place_among_the_results() {
    let (mut fixture, mut cloud) = filled(Layout::Packed, 5000, &Options::new());
    let query = cloud.point();
    for count in [1, 30, 150, 700] {
        let nearest = fixture.search(Query::new(&query).k(count).exact(true)).hits;
        fixture.commit(&Vec::from_iter(nearest.iter().map(|hit| (hit.id.0, None))));
        assert!(
            fixture.recall(std::slice::from_ref(&query)) >= 0.9,
            "{count}"
        );
        let wanted = Query::new(&query).k(100).list_size(100);
        let (ids, _) = fixture
            .index
            .candidates(&fixture.db.snapshot(), &wanted)
            .unwrap();
        assert_eq!(ids.len(), 100);
    }
}

#[test]
fn a_capped_index_holds_no_working_memory_between_rounds() {
    let (fixture, _) = filled(Layout::Compact, 3000, &Options::new());
    let is_memory_lent = || {
        fixture
            .db
            .borrow_memory(fixture.db.working_memory_max())
            .is_none()
    };
    fixture.index.set_layout(Layout::Packed).unwrap();
    while !is_memory_lent() {
        fixture.index.work().unwrap();
    }
    fixture.index.set_background_cores(Some(1000.0));
    while fixture.stats().pack_backlog > 0 {
        fixture.index.work().unwrap();
        assert!(!is_memory_lent());
    }
    assert_eq!(records(&fixture), 3000);
}

#[test]
fn packing_an_index_makes_the_first_release_refuse_its_store() {
    let fixture = Fixture::new(euclidean(8));
    for (layout, version) in [
        (Layout::Compact, 1),
        (Layout::Packed, 2),
        (Layout::Compact, 2),
    ] {
        fixture.index.set_layout(layout).unwrap();
        fixture
            .disk
            .tamper("checkpoint", |bytes| assert_eq!(bytes[8], version))
            .unwrap();
    }
}

#[test]
fn filters_and_shards_are_served_from_packed_records() {
    let (mut fixture, mut cloud) = filled(Layout::Packed, 1500, &Options::new());
    (fixture.shard, fixture.rows) = (Shard(3), Default::default());
    fixture.put((0..).map(|at| at << 20), cloud.points(5000));
    fixture.settle();
    let rows = BTreeSet::from_iter(fixture.rows.keys().step_by(3).map(|&id| DocumentId(id)));
    for method in [FilterMethod::Inline, FilterMethod::PostFilter] {
        let mut right = 0;
        for query in cloud.points(30) {
            let query = Query::new(&query)
                .among(&rows)
                .filter_method(method)
                .rerank(20);
            let (found, truth) = (
                fixture.search(query.clone()),
                fixture.search(query.exact(true)),
            );
            assert_eq!(
                (found.hits.len(), found.stats.quantized_reads),
                (10, 0),
                "{method:?}"
            );
            right += found
                .hits
                .iter()
                .filter(|hit| truth.hits.contains(hit))
                .count();
        }
        assert!(right >= 285, "{method:?}: {right}");
    }
}

#[test]
fn check_names_a_record_that_is_wrong_or_missing_and_a_search_refuses_a_malformed_one() {
    let (fixture, _) = filled(Layout::Packed, 1500, &Options::new());
    let packed = fixture
        .db
        .keyspace("test/packed", KeyspaceOptions::new())
        .unwrap();
    let key = |id: u64| [&[0; 4][..], &id.to_be_bytes()].concat();
    packed
        .put(key(1), packed.get(key(2)).unwrap().unwrap())
        .unwrap();
    packed.delete(key(3)).unwrap();
    packed.put(key(4), "short").unwrap();
    let snapshot = fixture.db.snapshot();
    let problems = fixture.index.check(&snapshot).unwrap().problems.join("\n");
    for expected in [
        "row 1 of shard 0 has a packed",
        "row 3 of shard 0 is neither packed",
        "row 4 of",
    ] {
        assert!(problems.contains(expected), "{problems}");
    }
    let error = fixture
        .index
        .search(&snapshot, &Query::new(&fixture.rows[&4]))
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("row 4 of shard 0 in \"test/packed\""),
        "{error}"
    );
}

#[test]
fn only_a_graph_can_be_packed() {
    let flat = euclidean(8).index(IndexKind::QuantizedFlat);
    let fixture = Fixture::new(flat.clone());
    let created = Index::create(
        &fixture.db,
        "other",
        flat.layout(Layout::Packed),
        &Linker::manual(),
    );
    assert!(matches!(created, Err(Error::CannotPack(_))));
    assert!(matches!(
        fixture.index.set_layout(Layout::Packed),
        Err(Error::CannotPack(_))
    ));
    assert_eq!(fixture.index.options().layout, Layout::Compact);
}

#[test]
fn a_row_that_stands_out_does_not_hide_that_the_records_blur_the_others() {
    let mut random = fastrand::Rng::with_seed(1);
    let centres = [(); 5].map(|()| [(); 128].map(|()| 5.0 * gaussian(&mut random)));
    let row = |at: usize| {
        centres[at % 5]
            .map(|centre| centre + 0.1 * gaussian(&mut random))
            .to_vec()
    };
    let rows = Vec::from_iter((0..8000).map(row));
    let mut fixture = Fixture::new(IndexOptions::new(128).metric(Metric::Cosine));
    fixture.load(0.., rows.clone());
    let compact = fixture.recall(&rows[..60]);
    fixture.index.set_layout(Layout::Packed).unwrap();
    fixture.settle();
    assert!(fixture.recall(&rows[..60]) >= compact - 0.02);
}

#[test]
fn the_pack_queue_stays_short_while_writes_outrun_the_packing() {
    let (mut fixture, mut cloud) = filled(Layout::Packed, 2000, &small());
    for first in (0..20_000).step_by(250) {
        fixture.put(first % 2000.., cloud.points(250));
        let stats = fixture.stats();
        assert!(stats.pack_backlog <= 8 * (stats.rows + 2500), "{stats:?}");
    }
    assert_sound(&fixture);
    fixture.settle();
    assert_eq!((records(&fixture), fixture.stats().pack_backlog), (2000, 0));
}

#[test]
fn losing_power_in_a_wave_that_extends_a_packed_graph_brings_back_no_old_row() {
    let database = Options::new().memory_bytes(8 << 20);
    let (mut fixture, mut cloud) = filled(Layout::Packed, 4500, &database);
    let old = Vec::from_iter((0..200).map(|id| fixture.rows[&id].clone()));
    let puts = (100..200)
        .chain(4500..8600)
        .map(|id| (id, Some(cloud.point())));
    fixture.commit(&Vec::from_iter((0..100).map(|id| (id, None)).chain(puts)));
    fixture.db.sync().unwrap();
    for percent in [0, 50, 84, 88, 92, 96] {
        let is_early = |fixture: &Fixture| {
            let stats = fixture.stats();
            stats.backlog > 0
                && stats
                    .build
                    .is_none_or(|build| build.done < build.rows * percent / 100)
        };
        while is_early(&fixture) {
            fixture.index.work().unwrap();
        }
        fixture.db.sync().unwrap();
        fixture.disk = fixture.disk.crash(percent);
        fixture = fixture.reopen(&database);
        assert_sound(&fixture);
        old.iter()
            .step_by(9)
            .for_each(|old| assert_current(&fixture, old));
    }
    fixture.settle();
    assert_eq!(records(&fixture), fixture.rows.len());
    old.iter().for_each(|old| assert_current(&fixture, old));
}

#[test]
fn searches_that_race_with_replacements_waves_and_packing_score_the_vectors_of_their_snapshot() {
    let linker = Linker::new(2.try_into().unwrap());
    let options = euclidean(DIMENSIONS).layout(Layout::Packed);
    let mut fixture = Fixture::with(options, &Options::new(), &linker);
    let mut cloud = Cloud::new(1, DIMENSIONS);
    let first = cloud.points(6000);
    fixture.put(0.., first.clone());
    fixture.settle();
    let (index, db) = (fixture.index.clone(), fixture.db.clone());
    // Returns whether it read packed records for nearly all its hops.
    let search = |old: &[f32]| {
        let snapshot = db.snapshot();
        let found = index.search(&snapshot, &Query::new(old)).unwrap();
        assert_eq!(found.hits.len(), 10);
        for hit in found.hits {
            let current = index.get(&snapshot, Shard(0), hit.id).unwrap().unwrap();
            assert_eq!(Some(hit.score), Metric::Euclidean.score(old, &current));
        }
        found.stats.quantized_reads < 300
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..30 {
                let added = if round == 15 { 6000..10_500 } else { 0..0 };
                let puts = (2 * round..2 * round + 1)
                    .chain(added)
                    .map(|id| (id, Some(cloud.point())));
                fixture.commit(&Vec::from_iter(puts.chain([(2 * round + 1, None)])));
                fixture.index.catch_up().unwrap();
                assert!(search(&first[2 * round as usize]));
            }
        });
        for old in first[..60]
            .iter()
            .cycle()
            .take_while(|_| !writer.is_finished())
        {
            search(old);
        }
    });
    fixture.settle();
}

/// The records' origin lies between the clusters. From there, the estimates of one cluster's entry points err
/// together, and for some queries they are all far too good.
#[test]
fn entry_points_do_not_crowd_nearer_rows_out_of_the_list_in_a_cluster_far_from_the_origin() {
    for seed in [12, 14] {
        let points = classes(seed, 32, 2, 2000);
        let mut mixed = [&points[..1000], &points[2000..3000]].concat();
        fastrand::Rng::with_seed(1).shuffle(&mut mixed);
        let mut fixture = Fixture::new(euclidean(32).layout(Layout::Packed));
        fixture.put(0.., mixed);
        fixture.settle();
        let is_lost = |(id, vector): &(&u64, &Vec<f32>)| {
            fixture.search(Query::new(vector).list_size(20)).hits[0]
                .id
                .0
                != **id
        };
        assert_eq!(
            fixture.rows.iter().filter(is_lost).count(),
            0,
            "seed {seed}"
        );
    }
}
