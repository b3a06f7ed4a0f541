//! Stands in for crossbeam-epoch under loom, and frees as early as its contract allows: deferred
//! work runs as soon as the guards that were held when it was deferred are dropped.
//!
//! It also watches every node, so that loom reports a read that is not ordered after the node's
//! making and before its freeing.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::ptr::NonNull;

use chainleaf_lss::sync::{Mutex, lock};
use loom::cell::UnsafeCell;

#[derive(Default)]
struct Collector {
    guards_made: u64,
    held: BTreeSet<u64>,
    /// Each deferred function waits until all guards up to the number beside it have been dropped.
    deferred: Vec<(u64, Deferred)>,
}

struct Deferred(Box<dyn FnOnce()>);

// SAFETY: loom runs all its threads on one of the system's.
unsafe impl Send for Deferred {}

loom::lazy_static! {
    static ref COLLECTOR: Mutex<Collector> = Mutex::default();
}

thread_local! {
    /// This thread-local is shared by all of loom's threads, so using it adds no synchronization to
    /// the model.
    static NODES: RefCell<HashMap<usize, UnsafeCell<()>>> = RefCell::default();
}

pub(crate) struct Guard(u64);

pub(crate) fn pin() -> Guard {
    let mut collector = lock(&COLLECTOR);
    collector.guards_made += 1;
    let number = collector.guards_made;
    collector.held.insert(number);
    Guard(number)
}

pub(crate) fn collect() {}

pub(crate) fn is_pinned() -> bool {
    false
}

impl Guard {
    pub fn defer(&self, work: impl FnOnce() + 'static) {
        let mut collector = lock(&COLLECTOR);
        let newest = collector.guards_made;
        collector.deferred.push((newest, Deferred(Box::new(work))));
    }

    /// # Safety
    ///
    /// As for crossbeam-epoch's: `work` must be sound to run once the guards now held are dropped.
    pub unsafe fn defer_unchecked<'a>(&self, work: impl FnOnce() + 'a) {
        let work: Box<dyn FnOnce() + 'a> = Box::new(work);
        // SAFETY: only the lifetime changes, and the caller answers for that.
        self.defer(unsafe {
            std::mem::transmute::<Box<dyn FnOnce() + 'a>, Box<dyn FnOnce()>>(work)
        });
    }

    pub fn flush(&self) {}
}

impl Drop for Guard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let mut collector = lock(&COLLECTOR);
        collector.held.remove(&self.0);
        let oldest = collector.held.first().copied().unwrap_or(u64::MAX);
        let due: Vec<_> = collector
            .deferred
            .extract_if(.., |(newest, _)| *newest < oldest)
            .collect();
        drop(collector);
        due.into_iter().for_each(|(_, work)| work.0());
    }
}

pub(crate) fn note_made<T>(node: NonNull<T>) {
    let witness = UnsafeCell::new(());
    witness.with_mut(|_| {});
    NODES.with_borrow_mut(|nodes| nodes.insert(node.addr().get(), witness));
}

pub(crate) fn note_read<T>(node: NonNull<T>) {
    if !std::thread::panicking() {
        NODES.with_borrow(|nodes| {
            nodes
                .get(&node.addr().get())
                .expect("a freed node is read")
                .with(|_| {})
        });
    }
}

pub(crate) fn note_freed<T>(node: NonNull<T>) {
    if !std::thread::panicking() {
        let witness = NODES.with_borrow_mut(|nodes| nodes.remove(&node.addr().get()));
        witness.expect("a node is freed twice").with_mut(|_| {});
    }
}
