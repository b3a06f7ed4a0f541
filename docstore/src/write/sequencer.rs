//! Assigns the versions and ordinals of a whole collection, and logs which documents change during
//! a split.
//!
//! The sequencer's lock is the only exclusive lock that writers to different partitions share, and
//! each writer holds it only briefly.
//!
//! 1. A batch takes its [`Ticket`] while it holds the locks of its partitions. So within a partition,
//!    versions and ordinals rise in the order of the commits.
//! 2. During a split, the addresses of a batch are logged before the batch commits.

use std::thread::ThreadId;

use parking_lot::{Condvar, Mutex};

use crate::catalog::partition_key::Address;
use crate::partition::counts::Counts;

/// Writers wait while the change log has this many addresses. That bounds how long they are paused
/// for the copier's last step.
const CHANGED_MAX: usize = 1024;

#[derive(Default)]
pub(crate) struct Sequencer {
    state: Mutex<SequencerState>,
    /// Tells writers that the copier has taken the log.
    copied: Condvar,
}

#[derive(Default)]
struct SequencerState {
    marks: HighWaterMarks,
    /// `Some` during a split or a merge.
    log: Option<ChangeLog>,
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

impl SequencerState {
    fn is_copier_behind(&self) -> bool {
        self.log.as_ref().is_some_and(|log| {
            log.addresses.len() >= CHANGED_MAX && log.copier != std::thread::current().id()
        })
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

    /// Applies back-pressure for the copier. The caller must hold no lock.
    pub fn wait_for_copier(&self) {
        self.copied
            .wait_while(&mut self.state.lock(), |state| state.is_copier_behind());
    }

    /// Reserves a version and this many `ordinals`. Returns `None` if the caller must first wait
    /// for the copier.
    pub fn issue(&self, ordinals: u64) -> Option<Ticket> {
        let mut state = self.state.lock();
        if state.is_copier_behind() {
            return None;
        }
        let marks = &mut state.marks;
        let ticket = Ticket {
            version: marks.last_version + 1,
            first_ordinal: marks.next_ordinal,
        };
        marks.last_version = ticket.version;
        marks.next_ordinal += ordinals;
        Some(ticket)
    }

    /// Takes back the version of a batch that was refused, unless a later one has been issued.
    pub fn cancel(&self, ticket: Ticket) {
        let marks = &mut self.state.lock().marks;
        if marks.last_version == ticket.version {
            marks.last_version -= 1;
        }
    }

    /// Notes that these documents are about to change, if a split is under way.
    pub fn log<'a>(&self, addresses: impl Iterator<Item = &'a Address>) {
        if let Some(log) = &mut self.state.lock().log {
            log.addresses.extend(addresses.cloned());
        }
    }

    /// Starts a new change log, with the calling thread as the copier. Returns the addresses in the
    /// previous log.
    pub fn restart_log(&self) -> Vec<Address> {
        let log = ChangeLog {
            addresses: Vec::new(),
            copier: std::thread::current().id(),
        };
        self.replace_log(Some(log))
            .map_or(Vec::new(), |log| log.addresses)
    }

    pub fn stop_log(&self) {
        self.replace_log(None);
    }

    fn replace_log(&self, log: Option<ChangeLog>) -> Option<ChangeLog> {
        let replaced = std::mem::replace(&mut self.state.lock().log, log);
        self.copied.notify_all();
        replaced
    }
}
