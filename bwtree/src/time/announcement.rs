//! The word in which a live snapshot publishes its sequence number.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::{AtomicU64, Ordering};

const FREE: u64 = 0;

/// A snapshot's sequence number plus one, or `FREE`.
#[derive(Debug, Default)]
pub(super) struct Announcement(AtomicU64);

impl Announcement {
    /// Announces `sequence` if the word is free, and returns whether it was.
    #[inline]
    pub fn claim(&self, sequence: SequenceNumber) -> bool {
        // Acquire pairs with `clear`, so that the previous owner is done with the whole slot.
        let (success, failure) = (Ordering::Acquire, Ordering::Relaxed);
        self.0.load(Ordering::Relaxed) == FREE
            && self
                .0
                .compare_exchange(FREE, sequence.0 + 1, success, failure)
                .is_ok()
    }

    /// Replaces the sequence number of a word that the caller has claimed.
    pub fn set(&self, sequence: SequenceNumber) {
        // Release passes on what `claim` acquired: the reads of the previous owner.
        self.0.store(sequence.0 + 1, Ordering::Release);
    }

    #[inline]
    pub fn clear(&self) {
        // Release pairs with `get`: the snapshot's reads come before any consolidation.
        self.0.store(FREE, Ordering::Release);
    }

    #[inline]
    pub fn get(&self) -> Option<SequenceNumber> {
        let word = self.0.load(Ordering::Acquire);
        word.checked_sub(1).map(SequenceNumber)
    }
}
