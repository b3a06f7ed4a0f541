//! A kernel that refuses io_uring or direct I/O, as containers and some file systems do.
//!
//! The test's own thread, and those that it starts, get a seccomp filter that does the refusing.
#![cfg(test)]
#![cfg(target_os = "linux")]

use chainleaf_bwtree::{Database, KeyspaceOptions, Options};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};
use tempfile::TempDir;

const ROWS: u32 = 20_000;

fn refuse(call: i64, rules: Vec<SeccompRule>, error: i32) {
    let (refusal, machine) = (
        SeccompAction::Errno(error as u32),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    let filter = SeccompFilter::new(
        [(call, rules)].into(),
        SeccompAction::Allow,
        refusal,
        machine,
    )
    .unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

/// A database whose reads must go to the device.
fn filled() -> (Database, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let db = Options::new()
        .memory_bytes(256 << 10)
        .direct_io(true)
        .open(folder.path())
        .unwrap();
    let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    (0..ROWS).for_each(|number| {
        keyspace
            .put(number.to_be_bytes(), number.to_le_bytes().repeat(25))
            .unwrap()
    });
    db.checkpoint().unwrap();
    (db, folder)
}

/// Whether io_uring and direct I/O are in use, after reading rows from all over.
fn read(db: &Database) -> (bool, bool) {
    let (keyspace, before) = (
        db.keyspace("rows", KeyspaceOptions::new()).unwrap(),
        db.stats().unwrap(),
    );
    let keys: Vec<_> = (0..ROWS).step_by(100).map(u32::to_be_bytes).collect();
    let compare = |at: usize, value: Option<&[u8]>| {
        assert_eq!(value.unwrap(), (at as u32 * 100).to_le_bytes().repeat(25))
    };
    db.snapshot().multi_get(&keyspace, &keys, compare).unwrap();
    let after = db.stats().unwrap();
    assert!(after.reads > before.reads + 100);
    (after.io_uring, after.direct_io)
}

#[test]
fn when_the_first_ring_is_refused_reads_fall_back_and_the_stats_say_so() {
    refuse(libc::SYS_io_uring_setup, vec![], libc::ENOSYS);
    assert!(!read(&filled().0).0);
}

#[test]
fn when_a_later_ring_is_refused_only_its_database_falls_back() {
    let first = filled();
    let mode = read(&first.0);
    refuse(libc::SYS_io_uring_setup, vec![], libc::ENOMEM);
    assert!(!read(&filled().0).0);
    assert_eq!(read(&first.0), mode);
}

#[test]
fn when_a_ring_can_be_made_but_not_entered_reads_fall_back() {
    refuse(libc::SYS_io_uring_enter, vec![], libc::EPERM);
    assert!(!read(&filled().0).0);
}

#[test]
fn when_direct_io_is_refused_the_store_falls_back_and_the_stats_say_so() {
    let flag = libc::O_DIRECT as u64;
    let is_direct = SeccompCondition::new(
        2,
        SeccompCmpArgLen::Dword,
        SeccompCmpOp::MaskedEq(flag),
        flag,
    )
    .unwrap();
    refuse(
        libc::SYS_openat,
        vec![SeccompRule::new(vec![is_direct]).unwrap()],
        libc::EINVAL,
    );
    assert!(!read(&filled().0).1);
}
