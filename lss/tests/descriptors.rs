//! Reads when descriptors are scarce. The limit is the whole process's, so this has one test.
#![cfg(test)]
#![cfg(target_os = "linux")]

use std::fs::File;
use std::sync::{Arc, mpsc};
use std::thread::{self, ThreadId};

use chainleaf_lss::storage::{Access, Buffer, LocalOptions, LocalStorage, Read, Storage};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Runs a batch of reads, with no free descriptor if `is_scarce`. Returns the thread that completed it.
fn read_twice(storage: &LocalStorage, is_scarce: bool) -> ThreadId {
    let (sender, receiver) = mpsc::channel();
    let reads = [sender.clone(), sender].map(|sender| {
        let file = storage.open("bytes", Access::Blocks).unwrap();
        let watched = Arc::downgrade(&file);
        Read {
            file,
            offset: 0,
            buffer: Buffer::zeroed(3, 1),
            done: Box::new(move |bytes| {
                let seen = (bytes.unwrap().to_vec(), watched.strong_count());
                sender.send((seen, thread::current().id())).unwrap();
            }),
        }
    });
    let take = || is_scarce.then(|| File::open(storage.path()).ok())?;
    let _hoard = Vec::from_iter(std::iter::from_fn(take));
    storage.run(reads.into());
    let ends = Vec::from_iter(receiver);
    assert_eq!(ends.len(), 2);
    for (seen, _) in &ends {
        assert_eq!(*seen, (b"abc".to_vec(), 0), "the bytes, and open handles");
    }
    ends[1].1
}

#[test]
fn a_read_closes_its_file_before_it_ends_and_a_shortage_costs_no_ring() {
    let limit = Rlimit {
        current: Some(100),
        ..getrlimit(Resource::Nofile)
    };
    setrlimit(Resource::Nofile, limit).unwrap();
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("bytes"), "abc").unwrap();
    let options = LocalOptions {
        io_uring: true,
        direct_io: false,
        read_only: true,
    };
    let has_rings = LocalStorage::new(folder.path(), options).io_mode().io_uring;

    let storage = LocalStorage::new(folder.path(), options);
    read_twice(&storage, true);
    assert_eq!(storage.io_mode().io_uring, has_rings);
    for _more_than_there_are_rings in 0..40 {
        read_twice(&storage, true);
    }
    let is_on_caller = read_twice(&storage, false) == thread::current().id();
    assert_eq!(is_on_caller, has_rings);
}
