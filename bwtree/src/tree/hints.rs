//! Remembers which leaf last held each block of ids, so that a read can skip the descent.
//!
//! A hint may be wrong. The reader checks the page's keyspace and keys, and repairs a stale hint.
//! So the table needs no memory ordering, and it grows without rehashing, by starting to use more
//! slots.

use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::AtomicU32;

use super::ids::PageId;
use super::memory::Memory;
use crate::page::IdKey;
use crate::slots::Slots;

const FIRST_SLOTS: usize = 64;
const SLOTS_PER_LEAF: u64 = 8;
const SLOTS_MAX: u64 = 1 << 28;

#[derive(Debug, Default)]
pub(crate) struct Hints {
    slots: Slots<AtomicU32, FIRST_SLOTS>,
    /// The number of slots in use, less one.
    mask: AtomicU32,
}

impl Hints {
    #[inline]
    fn slot(&self, key: IdKey, block_bits: u8) -> &AtomicU32 {
        // Consecutive blocks take consecutive slots, so the ids of one stem do not collide.
        let start = key.stem.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        let index = start.wrapping_add(key.id >> block_bits) as u32;
        self.slots.get(index & self.mask.load(Relaxed))
    }

    #[inline]
    pub fn get(&self, key: IdKey, block_bits: u8) -> Option<PageId> {
        PageId::from_index(self.slot(key, block_bits).load(Relaxed))
    }

    /// Records that `leaf`, one of `leaves` in the keyspace, holds `key`.
    pub fn repair(&self, key: IdKey, block_bits: u8, leaf: PageId, leaves: u64, memory: &Memory) {
        let wanted = (leaves * SLOTS_PER_LEAF).min(SLOTS_MAX).next_power_of_two() as u32 - 1;
        if wanted > self.mask.load(Relaxed) {
            let added = wanted.saturating_sub(self.mask.fetch_max(wanted, Relaxed));
            memory
                .index
                .add(u64::from(added) * size_of::<AtomicU32>() as u64);
        }
        self.slot(key, block_bits).store(leaf.index(), Relaxed);
    }
}
