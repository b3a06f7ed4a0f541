//! The live snapshots, which consolidation must not fold past. No operation here takes a lock.
//!
//! 1. A [`Horizon`] lists every live snapshot that is older than its watermark. A snapshot is
//!    announced and then checked against the watermark; a horizon reads the watermark and then the
//!    announcements. A sequentially consistent fence lies between each pair. So a horizon that
//!    missed the announcement read a watermark no later than the one that passed the check.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::{AtomicU32, AtomicU64, Ordering, fence};
use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::Watermark;
use crate::slots::Slots;

const FREE: u64 = 0;

#[derive(Debug, Default)]
pub(crate) struct Snapshots {
    /// A snapshot's sequence number plus one, or `FREE`.
    slots: Slots<CachePadded<AtomicU64>, 4>,
    /// How many slots have ever been used.
    used: AtomicU32,
}

/// A live snapshot. Its owner must hand it back to [`Snapshots::release`], once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SnapshotSlot {
    index: u32,
    pub sequence: SequenceNumber,
}

/// The points in time that someone can still read at: the live snapshots, oldest first, and last
/// the watermark.
#[derive(Debug)]
pub(crate) struct Horizon(SmallVec<[SequenceNumber; 8]>);

impl Snapshots {
    /// Takes a snapshot at the watermark.
    pub fn take(&self, watermark: &Watermark) -> SnapshotSlot {
        let mut slot = self.announce(watermark.visible());
        loop {
            let visible = watermark.visible();
            if visible == slot.sequence {
                return slot;
            }
            slot.sequence = visible;
            self.slots
                .get(slot.index)
                .store(visible.0 + 1, Ordering::Relaxed);
            fence(Ordering::SeqCst);
        }
    }

    /// Takes a snapshot at `sequence`, which the watermark must be unable to pass during the call.
    pub fn announce(&self, sequence: SequenceNumber) -> SnapshotSlot {
        let claim = |slot: &AtomicU64| {
            let relaxed = Ordering::Relaxed;
            slot.load(relaxed) == FREE
                && slot
                    .compare_exchange(FREE, sequence.0 + 1, relaxed, relaxed)
                    .is_ok()
        };
        let mut index = 0;
        while !claim(self.slots.get(index)) {
            index += 1;
        }
        if self.used.load(Ordering::Relaxed) <= index {
            self.used.fetch_max(index + 1, Ordering::Relaxed);
        }
        fence(Ordering::SeqCst);
        SnapshotSlot { index, sequence }
    }

    pub fn release(&self, slot: SnapshotSlot) {
        // Release pairs with the load in `horizon`: the snapshot's reads come before any folding.
        self.slots.get(slot.index).store(FREE, Ordering::Release);
    }

    pub fn horizon(&self, watermark: &Watermark) -> Horizon {
        let visible = watermark.visible();
        fence(Ordering::SeqCst);
        let mut points: SmallVec<_> = (0..self.used.load(Ordering::Relaxed))
            .filter_map(|index| self.slots.get(index).load(Ordering::Acquire).checked_sub(1))
            .map(SequenceNumber)
            .filter(|&snapshot| snapshot < visible)
            .collect();
        points.sort_unstable();
        points.dedup();
        points.push(visible);
        Horizon(points)
    }
}

impl Horizon {
    /// The horizon of a single reader.
    pub fn at(sequence: SequenceNumber) -> Self {
        Self(smallvec::smallvec![sequence])
    }

    /// Operations up to here are seen by every reader, and can be folded.
    pub fn oldest(&self) -> SequenceNumber {
        self.0[0]
    }

    /// Operations up to here are all installed.
    pub fn visible(&self) -> SequenceNumber {
        self.0[self.0.len() - 1]
    }

    /// The first point that sees `sequence`.
    pub fn first_to_see(&self, sequence: SequenceNumber) -> Option<SequenceNumber> {
        self.0
            .get(self.0.partition_point(|&point| point < sequence))
            .copied()
    }
}
