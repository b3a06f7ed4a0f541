//! A process with a low limit on open files. The limit is the whole process's, so this has one test.
#![cfg(test)]
#![cfg(target_os = "linux")]

use std::fs::File;

use chainleaf_bwtree::{Database, KeyspaceOptions, Options};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const ROWS: u32 = 600;

/// Each row gets a segment of its own.
fn fill(db: &Database, rows: u32) {
    let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    (0..rows).for_each(|key| keyspace.put(key.to_be_bytes(), [1; 9000]).unwrap());
    db.checkpoint().unwrap();
}

fn count(db: &Database) -> u32 {
    let (keys, mut found) = (Vec::from_iter((0..ROWS).map(u32::to_be_bytes)), 0);
    let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    db.snapshot()
        .multi_get(&keyspace, &keys, |_, value| {
            found += u32::from(value.is_some())
        })
        .unwrap();
    found
}

#[test]
fn many_segments_many_child_databases_and_a_passing_shortage_do_no_harm() {
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: Some(300),
            ..getrlimit(Resource::Nofile)
        },
    )
    .unwrap();
    let (folder, options) = (
        tempfile::tempdir().unwrap(),
        Options::new().segment_bytes(4096).direct_io(true),
    );
    let db = options.open(folder.path()).unwrap();
    fill(&db, ROWS);
    (0..30).for_each(|child| fill(&db.create_part(&child.to_string()).unwrap(), 20));
    db.close().unwrap();

    let db = options.open(folder.path()).unwrap();
    assert_eq!(count(&db), ROWS);
    (0..30)
        .for_each(|child| assert_eq!(count(&db.open_part(&child.to_string(), false).unwrap()), 20));

    let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    for spare in 0..4 {
        keyspace.put("last", [spare]).unwrap();
        let mut hoard = Vec::from_iter(std::iter::from_fn(|| File::open(folder.path()).ok()));
        hoard.truncate(hoard.len() - usize::from(spare));
        let _may_fail = db.checkpoint();
        drop(hoard);
        db.checkpoint().unwrap();
    }
    db.verify().unwrap();
}
