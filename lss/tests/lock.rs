//! The lock on a store's directory.
#![cfg(test)]
#![cfg(unix)]
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use chainleaf_lss::storage::{LocalOptions, LocalStorage, Storage};

/// A child gets a copy of every descriptor in the process, so the tests take turns.
fn turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn storage(folder: &Path) -> LocalStorage {
    let options = LocalOptions {
        io_uring: false,
        direct_io: false,
        read_only: false,
    };
    LocalStorage::new(folder, options)
}

fn is_refused(storage: &LocalStorage, shared: bool) -> bool {
    let outcome = storage.lock(shared);
    outcome.is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock)
}

/// Runs `work` in a forked child, which then exits without running any destructor.
fn fork(work: impl FnOnce()) -> libc::pid_t {
    // SAFETY: the harness's other threads are waiting, and hold no lock that the child takes.
    let child = unsafe { libc::fork() };
    assert!(child >= 0);
    if child == 0 {
        let has_failed = catch_unwind(AssertUnwindSafe(work)).is_err();
        // SAFETY: it takes no pointer, and does not return.
        unsafe { libc::_exit(has_failed.into()) }
    }
    child
}

fn assert_succeeds(child: libc::pid_t) {
    let mut status = 0;
    // SAFETY: `status` is valid for the write.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0);
}

#[test]
fn a_forked_child_does_not_keep_the_lock_after_its_parent_dies() {
    let _turn = turn();
    for shared in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let storage = storage(folder.path());
        let (mut ours, mut theirs) = UnixStream::pair().unwrap();
        let parent = fork(|| {
            std::mem::forget(storage.lock(shared).unwrap());
            fork(|| {
                theirs.write_all(b"!").unwrap();
                theirs.read_exact(&mut [0]).unwrap();
            });
        });
        drop(theirs);
        ours.read_exact(&mut [0]).unwrap();
        assert_succeeds(parent);
        let outcome = storage.lock(false);
        ours.write_all(b"!").unwrap();
        outcome.unwrap();
    }
}

#[test]
fn a_forked_child_neither_has_nor_releases_the_lock_of_its_parent() {
    let _turn = turn();
    let folder = tempfile::tempdir().unwrap();
    let storage = storage(folder.path());
    let mut lock = Some(storage.lock(false).unwrap());
    assert_succeeds(fork(|| {
        drop(lock.take());
        assert!(is_refused(&storage, true));
    }));
    assert!(is_refused(&storage, true));
    drop(lock);
    storage.lock(false).unwrap();
}

#[test]
fn the_lock_and_a_plain_flock_of_its_file_exclude_each_other() {
    let _turn = turn();
    let folder = tempfile::tempdir().unwrap();
    let storage = storage(folder.path());
    let lock = storage.lock(true).unwrap();
    let file = File::open(folder.path().join("lock")).unwrap();
    assert!(file.try_lock().is_err());
    drop(lock);
    let lock = storage.lock(false).unwrap();
    assert!(file.try_lock_shared().is_err());
    drop(lock);
    file.try_lock().unwrap();
    assert!(is_refused(&storage, true) && is_refused(&storage, false));
}

#[test]
fn readers_that_cannot_create_the_lock_file_share_the_directory_and_exclude_a_writer() {
    let _turn = turn();
    let folder = tempfile::tempdir().unwrap();
    let storage = storage(folder.path());
    // Not even root can create a file through a link into a folder that is missing.
    let path = folder.path().join("lock");
    std::os::unix::fs::symlink("missing/lock", &path).unwrap();
    let readers = [storage.lock(true).unwrap(), storage.lock(true).unwrap()];

    std::fs::remove_file(path).unwrap();
    assert!(is_refused(&storage, false));
    storage.lock(true).unwrap();
    drop(readers);
    storage.lock(false).unwrap();
}

#[test]
fn a_script_that_holds_an_flock_on_the_directory_can_still_open_the_store() {
    let _turn = turn();
    let folder = tempfile::tempdir().unwrap();
    let directory = File::open(folder.path()).unwrap();
    directory.try_lock().unwrap();
    assert!(storage(folder.path()).lock(false).is_ok());
    assert!(storage(folder.path()).lock(true).is_ok());
}
