//! Back-pressure: makes callers wait when memory or the write-ahead log is full.
//!
//! No writer waits for a whole checkpoint or compaction. Both work in steps, each of which frees
//! the memory of what it wrote. Near either limit, writers are admitted ever more slowly, so that
//! many writes wait a little instead of one waiting long.
//!
//! *Garbage* here means retired nodes that await epoch reclamation.

use std::time::{Duration, Instant};

use chainleaf_lss::ReadMode;
use parking_lot::{Condvar, Mutex};

use super::checkpoint::Goal;
use super::{Engine, yield_now};
use crate::Result;
use crate::tree::{Charge, epoch};

/// This much garbage is always tolerated. Under a tiny memory limit, writers would otherwise do
/// nothing but wait for it.
const GARBAGE_BYTES_MIN: u64 = 256 << 10;
/// A caller stops waiting for garbage after this many sleeps of [`SLEEP`]: a reader that stalls
/// while it pins an epoch must not block others forever.
const GARBAGE_SLEEPS_MAX: u32 = 10_000;
/// Garbage can be freed after two epochs, unless a pinned thread has been descheduled.
const COLLECTIONS_PER_TRY: u32 = 4;
const SLEEP: Duration = Duration::from_micros(100);
/// Smaller batches are not counted, since every writer would then contend for the counter.
const COUNTED_BATCH_BYTES_MIN: u64 = 32 << 10;
/// While a checkpoint runs, the last quarter of the log's limit is released to writers gradually,
/// as two equal shares. Each of these is the time after which half of one share is released. The
/// first suits short checkpoints, and the second keeps writes going through long ones.
const HALF_LIVES: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(1)];

/// A writer that the log holds up waits at least this long, so that it then has room for many writes.
const LOG_WAIT_MIN: Duration = Duration::from_millis(1);

/// Writers are slowed down while less than 1/32 of the cache is free. That last part is the
/// slowdown zone.
const SLOW_DIVISOR: u64 = 32;
/// If nothing is evicted, writers use up half of the slowdown zone in this time, and the rest ever
/// more slowly.
const SLOW_HALF_LIFE: Duration = Duration::from_millis(20);
/// A writer that has been slowed down for this long evicts pages itself, if its write still does
/// not fit.
const DELAY_MAX: Duration = Duration::from_millis(200);

/// The state that waiting callers share.
#[derive(Debug, Default)]
pub(super) struct BackPressure {
    /// When a writer first found the log in its last quarter, since the last checkpoint.
    throttled_since: Mutex<Option<Instant>>,
    checkpointed: Condvar,
    /// Signalled whenever a flush or an eviction may have freed memory.
    freed: (Mutex<()>, Condvar),
    /// Signalled whenever a large batch has been committed.
    batch_ended: (Mutex<()>, Condvar),
    /// These locks serialize the callers that wait: only a lock's holder works or has a timer, and
    /// the rest are parked. Otherwise they would take CPU time from the very threads that they are
    /// waiting for.
    evictor: Mutex<()>,
    throttle: Mutex<()>,
    log_throttle: Mutex<()>,
    collector: Mutex<()>,
    batch_gate: Mutex<()>,
}

/// The memory of a large batch that is being committed.
pub(super) struct BatchCharge<'e> {
    charge: Option<Charge<'e>>,
    back_pressure: &'e BackPressure,
}

impl Drop for BatchCharge<'_> {
    fn drop(&mut self) {
        self.charge = None;
        signal(&self.back_pressure.batch_ended);
    }
}

/// Wakes the thread that waits on `event`. Taking the lock means that it cannot miss the signal
/// between testing its condition and waiting.
fn signal((lock, event): &(Mutex<()>, Condvar)) {
    drop(lock.lock());
    event.notify_one();
}

impl BackPressure {
    pub fn note_checkpoint(&self) {
        *self.throttled_since.lock() = None;
        self.checkpointed.notify_all();
    }

    pub fn note_freed(&self) {
        signal(&self.freed);
    }
}

/// The fraction of the log's last quarter that writers may not use yet, `elapsed` after throttling
/// began. It never reaches zero, so the log never fills however long a checkpoint takes, and that
/// time need not be known in advance.
fn closed_fraction(elapsed: Duration) -> f64 {
    let closed = HALF_LIVES.map(|half_life| half_life.div_duration_f64(half_life + elapsed));
    closed.iter().sum::<f64>() / closed.len() as f64
}

/// How long a write of `bytes` waits when `free_bytes` are left of a slowdown zone of `zone` bytes.
/// The delay grows without bound as the zone fills. So writers settle at the pace of eviction with
/// some memory to spare, and a pause of the disk slows them down instead of stopping them.
fn delay(bytes: u64, free_bytes: u64, zone: u64) -> Duration {
    let slowness = |free_bytes: u64| zone as f64 / free_bytes.max(1) as f64;
    let unslowed = bytes as f64 / zone.max(1) as f64;
    let half_lives = slowness(free_bytes.saturating_sub(bytes)) - slowness(free_bytes) - unslowed;
    match free_bytes > bytes {
        true => SLOW_HALF_LIFE.mul_f64(half_lives.max(0.0)),
        false => Duration::MAX,
    }
}

impl Engine {
    /// Charges a batch of `bytes` to the memory limit, after waiting until it fits beside the other
    /// batches being committed.
    #[inline]
    pub(super) fn charge_batch(&self, bytes: u64) -> Option<BatchCharge<'_>> {
        if bytes < COUNTED_BATCH_BYTES_MIN {
            return None;
        }
        let buffers = &self.memory().batch_buffers;
        let back_pressure = &self.back_pressure;
        let _gate = back_pressure.batch_gate.lock();
        let (lock, batch_ended) = &back_pressure.batch_ended;
        let mut lock = lock.lock();
        loop {
            match Charge::within(buffers, bytes, self.batch_buffer_bytes_max()) {
                None => batch_ended.wait(&mut lock),
                charge => {
                    return Some(BatchCharge {
                        charge,
                        back_pressure,
                    });
                }
            }
        }
    }

    /// Waits until `bytes` more fit in memory, or until all that can be freed has been.
    #[inline]
    pub(super) fn apply_memory_back_pressure(&self, bytes: u64) -> Result<()> {
        let bytes_max = self.cache_bytes_max();
        let bytes = bytes.min(bytes_max / 4);
        if self.memory().cache_bytes() + bytes > bytes_max - bytes_max / SLOW_DIVISOR {
            self.wait_for_memory(bytes, bytes_max)?;
        }
        if self.memory().garbage.get() > GARBAGE_BYTES_MIN {
            self.wait_for_garbage();
        }
        Ok(())
    }

    #[cold]
    fn wait_for_memory(&self, bytes: u64, bytes_max: u64) -> Result<()> {
        let free_bytes = || bytes_max.saturating_sub(self.memory().cache_bytes());
        let (began, zone) = (Instant::now(), bytes_max / SLOW_DIVISOR);
        if self.maintenance.is_running() {
            // Writers take turns, so that together they are no faster than one.
            let _turn = self.back_pressure.throttle.lock();
            let turn_began = Instant::now();
            let (lock, freed) = &self.back_pressure.freed;
            let mut lock = lock.lock();
            // The evictor stops once the cache is no longer nearly full, so waiting longer gains nothing.
            while self.excess_bytes() > 0 {
                self.maintenance.evictor.wake();
                let left = delay(bytes, free_bytes(), zone).saturating_sub(turn_began.elapsed());
                let left = left.min(DELAY_MAX.saturating_sub(began.elapsed()));
                if left.is_zero() {
                    break;
                }
                freed.wait_for(&mut lock, left);
            }
        }
        if free_bytes() < bytes {
            let _evictor = self.back_pressure.evictor.lock();
            self.evict_down_to(bytes_max - bytes, true)?;
        }
        Ok(())
    }

    /// Evicts until the cache has at most `allowed` bytes, or until all that can be freed has been.
    /// A writer stops at `allowed`. The evictor thread continues to somewhat below it.
    pub(super) fn evict_down_to(&self, allowed: u64, is_writer: bool) -> Result<()> {
        let overrun = || self.memory().cache_bytes().saturating_sub(allowed);
        while overrun() > 0 {
            if let Some(mut flusher) = self.flusher.try_lock_for(10 * SLEEP) {
                return self.evict_until(&mut flusher, is_writer.then_some(allowed));
            }
            // A checkpoint holds the flusher lock. The leaves that it has written are clean, so
            // they can be evicted without that lock.
            let wanted = overrun().max(self.excess_bytes());
            if self.memory().clean.get() > 0 {
                self.tree.clock_sweep(wanted, 1, |_| false);
                self.back_pressure.note_freed();
            }
        }
        Ok(())
    }

    /// Whether the retired nodes exceed the memory that the cache leaves free. It is false on a
    /// thread that pins an epoch, which would wait for itself.
    pub(super) fn has_too_much_garbage(&self) -> bool {
        let bytes_max = self.cache_bytes_max();
        let free_bytes = bytes_max
            .saturating_sub(self.memory().cache_bytes())
            .max(bytes_max / 16)
            .max(GARBAGE_BYTES_MIN);
        self.memory().garbage.get() > free_bytes && !epoch::is_pinned()
    }

    /// Waits, for about a second at most, until the retired nodes fit beside the cache.
    pub(super) fn wait_for_garbage(&self) {
        if !self.has_too_much_garbage() {
            return;
        }
        let Some(_collector) = self
            .back_pressure
            .collector
            .try_lock_for(GARBAGE_SLEEPS_MAX * SLEEP)
        else {
            return;
        };
        for _ in (0..GARBAGE_SLEEPS_MAX).take_while(|_| self.has_too_much_garbage()) {
            if !self.collect_garbage() {
                std::thread::sleep(SLEEP);
            }
        }
    }

    /// Frees retired nodes, and returns whether any were freed.
    fn collect_garbage(&self) -> bool {
        let before = self.memory().garbage.get();
        (0..COLLECTIONS_PER_TRY).for_each(|_| epoch::collect());
        self.memory().garbage.get() < before
    }

    /// [`Self::wait_for_garbage`], for a reader that has evicted other pages to load its own.
    pub(super) async fn await_garbage(&self, mode: ReadMode) {
        if mode == ReadMode::Blocking {
            return self.wait_for_garbage();
        }
        for _ in 0..GARBAGE_SLEEPS_MAX {
            if !self.has_too_much_garbage() {
                return;
            }
            if (self.back_pressure.collector.try_lock())
                .is_none_or(|_collector| !self.collect_garbage())
            {
                // The thread that pins the oldest epoch may be waiting for this thread's CPU.
                std::thread::yield_now();
                yield_now().await;
            }
        }
    }

    #[inline]
    pub(super) fn apply_log_back_pressure(&self) -> Result<()> {
        if self.uncheckpointed_log_bytes() < self.log_bytes_max() / 4 * 3 {
            return Ok(());
        }
        self.wait_for_log()
    }

    #[cold]
    fn wait_for_log(&self) -> Result<()> {
        let _turn = self.back_pressure.log_throttle.lock();
        loop {
            let (used, bytes_max) = (self.uncheckpointed_log_bytes(), self.log_bytes_max());
            if !self.maintenance.is_running() {
                return match used < bytes_max {
                    true => Ok(()),
                    false => self.checkpoint(Goal::IfLogExceeds(bytes_max)),
                };
            }
            let mut since = self.back_pressure.throttled_since.lock();
            // A checkpoint may have ended since the log was measured.
            if self.uncheckpointed_log_bytes() < bytes_max / 4 * 3 {
                return Ok(());
            }
            let elapsed = since.get_or_insert_with(Instant::now).elapsed();
            let fits_after = |wait: &Duration| {
                let closed_bytes = (bytes_max / 4) as f64 * closed_fraction(elapsed + *wait);
                used + (closed_bytes as u64) < bytes_max
            };
            if fits_after(&Duration::ZERO) {
                return Ok(());
            }
            self.maintenance.thread.wake();
            let waits = std::iter::successors(Some(LOG_WAIT_MIN), |wait| Some(*wait * 2));
            let wait = waits.take_while(|&wait| wait < DELAY_MAX).find(fits_after);
            let checkpointed = &self.back_pressure.checkpointed;
            checkpointed.wait_for(&mut since, wait.unwrap_or(DELAY_MAX));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn while_nothing_is_evicted_writes_slow_down_gradually_and_never_fill_the_cache() {
        let (bytes, zone) = (1 << 10, 320 << 10);
        let (mut free_bytes, mut elapsed) = (zone, Duration::ZERO);
        assert_eq!(delay(bytes, 2 * zone, zone), Duration::ZERO);
        while elapsed < Duration::from_millis(300) {
            let waited = delay(bytes, free_bytes, zone);
            assert!(
                waited < Duration::from_millis(20),
                "{waited:?} after {elapsed:?}"
            );
            (free_bytes, elapsed) = (free_bytes - bytes, elapsed + waited);
        }
        assert_eq!(delay(bytes, bytes, zone), Duration::MAX);
    }

    #[test]
    fn a_small_write_waits_for_a_small_part_of_a_checkpoint_of_any_length() {
        // A write of 1 KiB, in a log of 16 MiB.
        let write = 1.0 / 4096.0;
        for seconds in [0.01, 0.1, 1.0, 10.0, 30.0] {
            let closed_at = |seconds| closed_fraction(Duration::from_secs_f64(seconds));
            assert!(
                closed_at(0.98 * seconds) - closed_at(seconds) > write && closed_at(seconds) > 0.0
            );
        }
    }
}
