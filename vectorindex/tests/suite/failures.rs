//! A failing disk, and records that are wrong.

use chainleaf_bwtree::simulated::Fault;
use chainleaf_bwtree::{KeyspaceOptions, Options};
use chainleaf_vectorindex::{DocumentId, Error, Query};

use crate::data::Cloud;
use crate::fixture::{Fixture, euclidean};

fn filled(seed: u64) -> (Fixture, Cloud) {
    let (mut fixture, mut cloud) = (
        Fixture::new(euclidean(32).degree(16).build_list_size(40)),
        Cloud::new(seed, 32),
    );
    fixture.put(0.., cloud.points(1500));
    fixture.settle();
    (fixture, cloud)
}

/// The `diskann` crate's batch operations return `Ok` when their reads fail, and mistake a failed
/// read for a deleted row. No edge may be lost to that, whether the read fails during linking,
/// repair or the edge sweep.
#[test]
fn a_read_that_fails_anywhere_in_background_work_is_reported_and_loses_no_edge() {
    let (mut fixture, mut cloud) = filled(1);
    let (cold, mut failures) = (Options::new().background_threads(false), 0);
    for round in 0..110 {
        let new = (0..5).map(|at| (1500 + round * 5 + at, Some(cloud.point())));
        fixture.commit(
            &(0..5)
                .map(|at| (round * 5 + at, None))
                .chain(new)
                .collect::<Vec<_>>(),
        );
        fixture = fixture.reopen(&cold);
        fixture
            .disk
            .inject(Some(Fault::ErrorAt(fixture.disk.calls() + round * 37 % 90)));
        if let Err(error) = fixture.index.catch_up() {
            assert!(
                matches!(error, Error::Background(_))
                    && error.to_string().contains("simulated fault"),
                "{error}"
            );
            failures += 1;
        }
        fixture.disk.inject(None);
        fixture = fixture.reopen(&cold);
        fixture.settle();
    }
    // A failed read of several adjacent pages is retried page by page, so not every fault shows.
    assert!(failures > 30, "{failures}");
    fixture.assert_all_find_themselves();
}

#[test]
fn a_failure_in_the_background_reaches_the_next_writer_once() {
    let (mut fixture, mut cloud) = filled(2);
    fixture.commit(&[(0, None)]);
    let fixture = fixture.reopen(&Options::new());
    let (disk, db) = (fixture.disk.clone(), fixture.db.clone());
    drop(fixture);
    disk.inject(Some(Fault::Unreadable));
    // The records that opening reads are cached, but the graph is not.
    let index = chainleaf_vectorindex::Index::open(&db, "test", &Default::default()).unwrap();
    let write = |vector: &[f32]| {
        let mut changes = index.changes();
        changes
            .put(Default::default(), DocumentId(9999), vector)
            .unwrap();
        changes.commit(db.batch())
    };
    while !matches!(write(&cloud.point()), Err(Error::Background(_))) {
        std::thread::yield_now();
    }
    disk.inject(None);
    let vector = cloud.point();
    // A round that was already under way may have failed too.
    assert!((0..3).any(|_| index.catch_up().is_ok()));
    write(&vector).unwrap();
    index.catch_up().unwrap();
    assert_eq!(
        index
            .search(&db.snapshot(), &Query::new(&vector))
            .unwrap()
            .hits[0]
            .id,
        DocumentId(9999)
    );
}

#[test]
fn a_read_that_fails_in_a_search_is_an_error_and_not_a_short_answer() {
    let (fixture, mut cloud) = filled(3);
    let (query, mut fixture) = (cloud.point(), fixture);
    let right = fixture.search(Query::new(&query)).hits;
    let mut failures = 0;
    for call in 0..80 {
        fixture = fixture.reopen(&Options::new().read_only(true));
        fixture
            .disk
            .inject(Some(Fault::ErrorAt(fixture.disk.calls() + call)));
        match fixture
            .index
            .search(&fixture.db.snapshot(), &Query::new(&query))
        {
            Ok(found) => assert_eq!(found.hits, right),
            Err(_) => failures += 1,
        }
        fixture.disk.inject(None);
    }
    assert!(failures > 20, "{failures}");
}

#[test]
fn check_names_records_that_disagree_and_rows_that_cannot_be_reached() {
    let (fixture, _) = filled(4);
    let keyspace = |part: &str| {
        fixture
            .db
            .keyspace(&format!("test/{part}"), KeyspaceOptions::new())
            .unwrap()
    };
    let key = |id: u64| [&[0; 4][..], &id.to_be_bytes()].concat();
    let codes = keyspace("codes");
    codes
        .put(key(1), codes.get(key(2)).unwrap().unwrap())
        .unwrap();
    codes.delete(key(3)).unwrap();
    keyspace("vectors").delete(key(4)).unwrap();
    let problems = fixture
        .index
        .check(&fixture.db.snapshot())
        .unwrap()
        .problems
        .join("\n");
    for expected in [
        "row 1 of shard 0 has a code that",
        "row 3 of shard 0 has no code",
        "row 4 of shard 0 has a code and no",
        "is 1500, and there are 1499",
    ] {
        assert!(problems.contains(expected), "{problems}");
    }

    // Without the codes of a row's neighbours, no beam search can reach the row.
    (5..1499).for_each(|id| codes.delete(key(id)).unwrap());
    assert!(
        fixture
            .index
            .check(&fixture.db.snapshot())
            .unwrap()
            .unreachable
            .contains(&(fixture.shard, DocumentId(1499)))
    );
}

#[test]
fn every_caller_who_waits_for_failing_work_gets_an_error() {
    let (mut fixture, _) = filled(5);
    fixture.commit(&[(0, None)]);
    let fixture = fixture.reopen(&Options::new());
    fixture.disk.inject(Some(Fault::Unreadable));
    let wait = || (0..300).for_each(|_| assert!(fixture.index.catch_up().is_err()));
    std::thread::scope(|scope| drop([wait; 3].map(|wait| scope.spawn(wait))));
}
