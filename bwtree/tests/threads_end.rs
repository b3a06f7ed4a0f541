//! Counts the process's threads and files, so it is a program of its own.
#![cfg(test)]
#![cfg(target_os = "linux")]

use chainleaf_bwtree::{Database, KeyspaceOptions};

#[test]
fn opening_and_dropping_in_a_tight_loop_leaves_no_lock_thread_or_file() {
    let folder = tempfile::tempdir().unwrap();
    let count = |what: &str| {
        std::fs::read_dir(format!("/proc/self/{what}"))
            .unwrap()
            .count()
    };
    let (threads, files) = (count("task"), count("fd"));
    for round in 0..100_u8 {
        let db = Database::open(folder.path()).unwrap();
        let keyspace = db.keyspace("rounds", KeyspaceOptions::new()).unwrap();
        assert_eq!(keyspace.iter().count(), round.into());
        keyspace.put([round], "").unwrap();
        pollster::block_on(db.sync_async()).unwrap();
        assert!(db.stats().is_ok() && count("task") > threads);
    }
    assert_eq!(count("fd"), files);
    // The kernel lists a thread for a moment after it has been joined.
    let is_over = |_| {
        std::thread::sleep(std::time::Duration::from_millis(5));
        count("task") == threads
    };
    assert!((0..2000).any(is_over));
}
