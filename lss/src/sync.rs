//! The one source of atomics for the store and the tree. `--cfg loom` swaps in loom's.

#[cfg(loom)]
use loom::sync as imp;
#[cfg(not(loom))]
use std::sync as imp;

pub use imp::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, Ordering, fence};
pub use imp::{Condvar, Mutex, MutexGuard};

/// Locks `mutex`, ignoring poison. Its users leave their data consistent at every step.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// A lock that spins briefly before it parks, and has no poison.
#[cfg(not(loom))]
pub(crate) type Lock<T> = parking_lot::Mutex<T>;

/// loom's mutex, with the interface of `parking_lot`'s.
#[cfg(loom)]
#[derive(Debug, Default)]
pub(crate) struct Lock<T>(Mutex<T>);

#[cfg(loom)]
impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.0)
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}

/// Atomics for counters and heuristics, on whose memory ordering no invariant rests. They stay the
/// standard library's under loom, which keeps them out of the schedules that it explores.
pub mod relaxed {
    pub use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize};
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    /// A counter that any thread may change.
    #[derive(Debug, Default)]
    pub struct Counter(AtomicU64);

    impl Counter {
        /// Adds `amount`, and returns the value before.
        #[inline]
        pub fn add(&self, amount: u64) -> u64 {
            self.0.fetch_add(amount, Relaxed)
        }

        /// Subtracts `amount`.
        #[inline]
        pub fn subtract(&self, amount: u64) {
            self.0.fetch_sub(amount, Relaxed);
        }

        /// Replaces the value.
        #[inline]
        pub fn set(&self, value: u64) {
            self.0.store(value, Relaxed);
        }

        /// The value. If a racing subtraction has arrived before its addition, the negative value
        /// reads as zero.
        #[inline]
        pub fn get(&self) -> u64 {
            self.0.load(Relaxed).cast_signed().max(0).cast_unsigned()
        }
    }
}
