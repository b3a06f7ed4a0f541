//! The traits that a caller's own key-value store implements to hold an index.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

/// Why a host could not do what it was asked.
pub type HostError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call to a host. The index may drop the future before it completes, if the
/// index's own caller cancels.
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
    /// A snapshot of the map as it is now. It must include every write that has completed, and must
    /// never include only part of a write.
    fn snapshot(&self) -> Arc<dyn HostSnapshot>;

    /// Atomically sets each key to its value, or deletes the key if its value is `None`. The keys
    /// are distinct and sorted, and only one write is under way at a time.
    ///
    /// `token` is the one given to [`HostedIndex::write`](crate::HostedIndex::write), or `None` for
    /// the index's own writes. A crash may lose the latest writes, but if it loses one write, it
    /// must lose every later one too.
    fn write(&self, writes: Vec<(Vec<u8>, Option<Vec<u8>>)>, token: Option<u64>) -> HostFuture<()>;
}

/// A [`Host`]'s map at one instant.
pub trait HostSnapshot: Send + Sync {
    /// The value of each of `keys`, in the same order, or `None` for a missing key. `keys` is never
    /// empty.
    fn read(self: Arc<Self>, keys: Vec<Vec<u8>>) -> HostFuture<Vec<Option<Vec<u8>>>>;

    /// Up to `limit` entries from the start of `range`, sorted by key. The host may return fewer
    /// than `limit`, but must return at least one unless the range is empty.
    fn scan(
        self: Arc<Self>,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> HostFuture<Vec<(Vec<u8>, Vec<u8>)>>;
}
