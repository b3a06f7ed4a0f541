//! The priority of the threads that read when io_uring is not in use.
#![cfg(test)]
#![cfg(target_os = "linux")]

use std::sync::{Arc, mpsc};

use chainleaf_lss::storage::{Access, Buffer, LocalOptions, LocalStorage, Read, Storage};
use chainleaf_lss::{OpenMode, Store};
use rustix::process::{getpriority_process, nice};

#[test]
fn the_pool_has_the_priority_of_the_thread_that_opened_the_store_and_not_of_its_first_reader() {
    let folder = tempfile::tempdir().unwrap();
    let options = LocalOptions {
        io_uring: false,
        direct_io: false,
        read_only: false,
    };
    let storage = Arc::new(LocalStorage::new(folder.path(), options));
    let _store = Store::open(storage.clone(), OpenMode::Create, 1 << 20).unwrap();

    let (sender, receiver) = mpsc::channel();
    let read = Read {
        file: storage.open("checkpoint", Access::Bytes).unwrap(),
        offset: 0,
        buffer: Buffer::zeroed(8, 1),
        done: Box::new(move |_| sender.send(getpriority_process(None)).unwrap()),
    };
    let first_reader = std::thread::spawn(move || {
        nice(5).unwrap();
        storage.submit(vec![read]);
    });
    first_reader.join().unwrap();
    assert_eq!(receiver.recv().unwrap(), getpriority_process(None));
}
