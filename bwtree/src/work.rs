//! Counts the work that each thread does, so that tests can measure growth without a clock.
//!
//! A unit is one small step, such as visiting a page or reading a row. The counter exists only
//! under the `simulation` feature. It is not an atomic, so it adds no schedules under loom.

#[cfg(feature = "simulation")]
thread_local! {
    static UNITS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

/// Adds `units` to this thread's count.
#[cfg(feature = "simulation")]
#[inline]
pub(crate) fn tick(units: usize) {
    UNITS.set(UNITS.get() + units as u64);
}

#[cfg(not(feature = "simulation"))]
#[inline(always)]
pub(crate) fn tick(_units: usize) {}

/// The units of work that this thread has done, in all databases. With
/// [`background_threads(false)`](crate::Options::background_threads), that includes maintenance.
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub fn simulated_work() -> u64 {
    UNITS.get()
}
