//! What an index needs of a store that is not ours.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

/// Why a host could not do what it was asked.
pub type HostError = Box<dyn std::error::Error + Send + Sync>;

/// A host's answer. The index drops it unfinished if its caller loses interest.
pub type HostFuture<T> = Pin<Box<dyn Future<Output = Result<T, HostError>> + Send>>;

/// An ordered map of byte strings that holds the records of one [`HostedIndex`](crate::HostedIndex).
///
/// Keys and the bounds of scans have at most 64 bytes. Any thread may call it, and several at once.
///
/// # Hosts that use tokio
///
/// The futures are polled on the caller's thread and on the [`Linker`](crate::Linker)'s threads. They
/// may use whatever needs no driver: `tokio::sync`, `yield_now` and `consume_budget`.
///
/// The linker has neither tokio's time driver nor its I/O driver. A future that creates a timer or a
/// socket there panics, and the background work fails with an error. To use either driver, keep a
/// `Handle` to a runtime of your own, spawn the work on it, and await the `JoinHandle`.
///
/// The blocking methods of [`HostedIndex`](crate::HostedIndex) may be called in a tokio task, but they
/// block its thread. If the host's answer depends on another task of the same runtime, such as one
/// that it spawns or one that holds its lock, call them through `spawn_blocking`, or use
/// [`search_async`](crate::HostedIndex::search_async).
pub trait Host: Send + Sync + 'static {
    /// The map as it is now: with every write that has been answered, and no part of any batch.
    fn snapshot(&self) -> Arc<dyn HostSnapshot>;

    /// Sets each key to its value, or deletes it if that is `None`: all of them or none. The keys
    /// are distinct and in order, and one write is under way at a time.
    ///
    /// `token` is that of the [write](crate::HostedIndex::write) that caused it, or `None` for the
    /// index's own work. A crash may lose writes, as long as it keeps none that came after a lost one.
    fn write(&self, writes: Vec<(Vec<u8>, Option<Vec<u8>>)>, token: Option<u64>) -> HostFuture<()>;
}

/// A [`Host`]'s map at one instant.
pub trait HostSnapshot: Send + Sync {
    /// The value of each of `keys`, in their order. There is at least one.
    fn read(self: Arc<Self>, keys: Vec<Vec<u8>>) -> HostFuture<Vec<Option<Vec<u8>>>>;

    /// The first entries of `range`, in order of key. It may stop short of `limit`, but gives none
    /// only if the range has none.
    fn scan(
        self: Arc<Self>,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> HostFuture<Vec<(Vec<u8>, Vec<u8>)>>;
}
