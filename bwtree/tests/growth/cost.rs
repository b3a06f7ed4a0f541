//! Counts what an action costs, and bounds how that grows.

use chainleaf_bwtree::{Database, Stats, simulated_work};

/// The most that 10 times the size may cost, for a cost that should be linear or N log N.
pub const LINEAR: f64 = 15.0;
/// The same, for a cost that should be constant or logarithmic.
pub const CONSTANT: f64 = 2.0;

/// Fewer reads than this give no meaningful ratio, so they count as this many.
const READS_MIN: u64 = 4;

/// The units of work that `action` does on this thread.
pub fn work_of(action: impl FnOnce()) -> u64 {
    let before = simulated_work();
    action();
    simulated_work() - before
}

/// Calls `measure` with `size` and with 10 times that, and bounds the ratio of the work it returns.
#[track_caller]
pub fn assert_growth(ratio_max: f64, size: u64, measure: impl Fn(u64) -> u64) {
    let [small, large] = [size, 10 * size].map(measure);
    assert!(small > 0, "no work was counted");
    let ratio = large as f64 / small as f64;
    assert!(
        ratio <= ratio_max,
        "10 times the size cost {ratio:.1} times the work: {small}, then {large}"
    );
}

/// The counted work of an action, and what it asked of the device.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    work: u64,
    reads: u64,
    written_bytes: u64,
}

impl Cost {
    pub fn between(before: &Stats, after: &Stats, work: u64) -> Self {
        Self {
            work,
            reads: after.reads - before.reads,
            written_bytes: after.written_bytes - before.written_bytes,
        }
    }

    /// Fails if any part of `large` is more than `ratio_max` times that of this cost.
    pub fn check_growth(self, large: Self, ratio_max: f64) -> Result<(), String> {
        assert!(self.work > 0, "no work was counted");
        let parts = [
            (self.work, large.work),
            (self.reads.max(READS_MIN), large.reads),
            (self.written_bytes, large.written_bytes),
        ];
        let ratios = parts.map(|(small, large)| large as f64 / small.max(1) as f64);
        if ratios.iter().any(|&ratio| ratio > ratio_max) {
            return Err(format!("grew by {ratios:.1?}: {self:?}, then {large:?}"));
        }
        Ok(())
    }
}

pub fn cost_of(db: &Database, action: impl FnOnce()) -> Cost {
    let before = db.stats().unwrap();
    let work = work_of(action);
    Cost::between(&before, &db.stats().unwrap(), work)
}

/// [`assert_growth`], for every part of a [`Cost`].
#[track_caller]
pub fn assert_cost_growth(ratio_max: f64, size: u64, measure: impl Fn(u64) -> Cost) {
    let [small, large] = [size, 10 * size].map(measure);
    small.check_growth(large, ratio_max).unwrap();
}
