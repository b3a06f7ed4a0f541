//! The hand of the eviction clock, and the protection of leaves that have a high priority.
//!
//! Each turn of the hand cools the leaves that it passes, and evicts the cold ones. That alone lets a stream of
//! other leaves push out high-priority ones, since it makes the hand turn faster. So the hand leaves those alone
//! while enough other clean leaves are cached, except on a few turns, so that unused ones go in the end.

use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::{AtomicU32, Counter};

use super::memory::Memory;

/// This bit of a leaf's heat marks it as having a high priority.
pub(super) const PROTECTED: u8 = 0x80;
/// Other clean leaves are left 1 part in this many of the cache.
const UNPROTECTED_SHARE: u64 = 48;
/// Protected leaves are cooled on at least 1 turn in this many.
const AGEING_TURNS: u64 = 32;

/// Its figures are estimates, and need no memory ordering.
#[derive(Debug, Default)]
pub(crate) struct Clock {
    hand: AtomicU32,
    turns: Counter,
    /// The bytes of protected leaves that the hand has passed in this turn, and that it passed in the last.
    passed_bytes: Counter,
    protected_bytes: Counter,
}

impl Clock {
    /// Moves the hand past `stride` of `ids` places, and returns the first.
    pub(super) fn advance(&self, stride: u32, ids: u32) -> u32 {
        let start = self.hand.fetch_add(stride, Relaxed) % ids;
        if start < stride {
            self.protected_bytes.set(self.passed_bytes.get());
            self.passed_bytes.set(0);
            self.turns.add(1);
        }
        start
    }

    pub(super) fn note_protected(&self, bytes: u64) {
        self.passed_bytes.add(bytes);
    }

    /// About how much of the cache has a high priority. It is 0 until the cache has been full.
    #[inline]
    pub fn protected_bytes(&self) -> u64 {
        self.protected_bytes.get()
    }

    pub(super) fn spares_protected(&self, memory: &Memory) -> bool {
        let others = memory.clean.get().saturating_sub(self.protected_bytes());
        others > memory.cache_bytes() / UNPROTECTED_SHARE
            && !self.turns.get().is_multiple_of(AGEING_TURNS)
    }
}
