//! The epochs that decide when a replaced node can be freed.
//!
//! The collector is this crate's own, so that a guard that the host program holds for its own
//! purposes cannot hold up our memory.

use std::ptr::NonNull;
use std::sync::LazyLock;

pub(crate) use crossbeam_epoch::Guard;
use crossbeam_epoch::{Collector, LocalHandle};

static COLLECTOR: LazyLock<Collector> = LazyLock::new(Collector::new);

thread_local! {
    static HANDLE: LocalHandle = COLLECTOR.register();
}

/// Keeps every node that is loaded from now on alive until the guard is dropped. A guard must not
/// live across I/O, an `await` or a return to the caller.
#[inline]
pub(crate) fn pin() -> Guard {
    // The handle is gone if a database is dropped by another thread-local's destructor.
    HANDLE
        .try_with(LocalHandle::pin)
        .unwrap_or_else(|_| COLLECTOR.register().pin())
}

/// Frees some of the retired nodes whose grace period is over.
pub(crate) fn collect() {
    pin().flush();
}

pub(crate) fn is_pinned() -> bool {
    HANDLE.try_with(LocalHandle::is_pinned).unwrap_or(false)
}

// Under loom, these three check that a node is read only between its making and its freeing.

#[inline]
pub(crate) fn note_made<T>(_node: NonNull<T>) {}

#[inline]
pub(crate) fn note_read<T>(_node: NonNull<T>) {}

#[inline]
pub(crate) fn note_freed<T>(_node: NonNull<T>) {}
