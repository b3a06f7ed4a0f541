//! Assigns the versions and ordinals of a whole collection, and logs which documents change during
//! a split.
//!
//! The sequencer's lock is the only exclusive lock that writers to different partitions share, and
//! each writer holds it only briefly.
//!
//! 1. A batch takes its [`Ticket`] while it holds the locks of its partitions. So within a partition,
//!    versions and ordinals rise in the order of the commits.
//! 2. During a split, the addresses of a batch are logged before the batch commits.

use std::ops::RangeInclusive;
use std::thread::ThreadId;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::catalog::partition_key::Address;
use crate::partition::counts::Counts;

/// A writer that finds this many addresses in the change log waits for the copier to take them. So the
/// copier's last step, which pauses writers, copies at most this many documents and one batch of each writer.
const CHANGED_MAX: usize = 1024;

#[derive(Default)]
pub(crate) struct Sequencer {
    state: Mutex<SequencerState>,
    /// Tells writers that the copier has taken the log.
    copied: Condvar,
    /// Tells the readers of the change feed that a batch has ended.
    committed: Condvar,
}

#[derive(Default)]
struct SequencerState {
    marks: HighWaterMarks,
    /// `Some` during a split or a merge.
    log: Option<ChangeLog>,
    /// How many times `log` has been replaced.
    logs_taken: u64,
    /// How many batches have ended.
    commits: u64,
}

/// Values that no partition of the collection has exceeded.
#[derive(Clone, Copy, Default)]
pub(crate) struct HighWaterMarks {
    pub last_version: u64,
    /// Writes advance this only while the collection has several partitions.
    pub next_ordinal: u64,
}

struct ChangeLog {
    /// The documents written since the copier last took its snapshots.
    addresses: Vec<Address>,
    /// The hash ranges of the partitions that are being copied. No other write is logged or waits.
    copied_hashes: Vec<RangeInclusive<u64>>,
    /// The thread that runs the copy. It may write between steps, from the `keep_going` callback,
    /// and must not then wait for itself.
    copier: ThreadId,
}

/// A batch's version and first ordinal, which fix its position in the collection's order.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub version: u64,
    pub first_ordinal: u64,
}

impl ChangeLog {
    fn covers(&self, hash: u64) -> bool {
        self.copied_hashes.iter().any(|range| range.contains(&hash))
    }
}

impl Sequencer {
    /// Raises the marks to cover `counts`, and returns them.
    pub fn observe(&self, counts: impl IntoIterator<Item = Counts>) -> HighWaterMarks {
        let marks = &mut self.state.lock().marks;
        for counts in counts {
            marks.last_version = marks.last_version.max(counts.last_version);
            marks.next_ordinal = marks.next_ordinal.max(counts.next_ordinal);
        }
        *marks
    }

    /// Applies the copier's back-pressure to a batch for the partitions that start at `first_hashes`.
    /// It waits for one step at most, so other writers cannot starve the caller, who must hold no lock.
    pub fn wait_for_copier(&self, mut first_hashes: impl Iterator<Item = u64>) {
        let mut state = self.state.lock();
        let must_wait = state.log.as_ref().is_some_and(|log| {
            log.addresses.len() >= CHANGED_MAX
                && log.copier != std::thread::current().id()
                && first_hashes.any(|hash| log.covers(hash))
        });
        if must_wait {
            let logs_taken = state.logs_taken;
            self.copied
                .wait_while(&mut state, |state| state.logs_taken == logs_taken);
        }
    }

    /// Reserves a version and this many `ordinals`.
    pub fn issue(&self, ordinals: u64) -> Ticket {
        let marks = &mut self.state.lock().marks;
        let ticket = Ticket {
            version: marks.last_version + 1,
            first_ordinal: marks.next_ordinal,
        };
        marks.last_version = ticket.version;
        marks.next_ordinal += ordinals;
        ticket
    }

    /// Takes back the version of a batch that was refused, unless a later one has been issued.
    pub fn cancel(&self, ticket: Ticket) {
        let marks = &mut self.state.lock().marks;
        if marks.last_version == ticket.version {
            marks.last_version -= 1;
        }
    }

    pub fn note_commit(&self) {
        self.state.lock().commits += 1;
        self.committed.notify_all();
    }

    pub fn commits(&self) -> u64 {
        self.state.lock().commits
    }

    /// Waits until more than `seen` batches have ended, or for `timeout`.
    pub fn wait_for_commit(&self, seen: u64, timeout: Duration) {
        let mut state = self.state.lock();
        self.committed
            .wait_while_for(&mut state, |state| state.commits == seen, timeout);
    }

    /// Notes that these documents are about to change, if a split is under way.
    pub fn log<'a>(&self, addresses: impl Iterator<Item = &'a Address>) {
        if let Some(log) = &mut self.state.lock().log {
            for address in addresses {
                if log.covers(address.hash) {
                    log.addresses.push(address.clone());
                }
            }
        }
    }

    /// Starts a new change log, with the calling thread as the copier. Returns the addresses in the
    /// previous log.
    pub fn restart_log(&self, copied_hashes: Vec<RangeInclusive<u64>>) -> Vec<Address> {
        let log = ChangeLog {
            addresses: Vec::new(),
            copied_hashes,
            copier: std::thread::current().id(),
        };
        self.replace_log(Some(log))
            .map_or(Vec::new(), |log| log.addresses)
    }

    pub fn stop_log(&self) {
        self.replace_log(None);
    }

    fn replace_log(&self, log: Option<ChangeLog>) -> Option<ChangeLog> {
        let mut state = self.state.lock();
        state.logs_taken += 1;
        self.copied.notify_all();
        std::mem::replace(&mut state.log, log)
    }
}
