//! The registry of live snapshots, whose versions consolidation must keep. No operation here takes
//! a lock.
//!
//! 1. A [`LiveSnapshots`] includes every live snapshot that is older than the watermark that it
//!    read. A new snapshot announces its sequence number and then checks it against the watermark.
//!    A collector reads the watermark and then the announcements. Each has a sequentially
//!    consistent fence between its two steps. So a collector that missed the announcement read a
//!    watermark no later than the snapshot's sequence number.
//! 2. A snapshot takes one of a few exclusive slots if it can, which costs one compare-and-swap.
//!    The rest go to the [`SharedSlots`], where snapshots at the same sequence number share a slot.
//!    The counts that a claim increments there are part of its announcement: they come before its
//!    fence.
//! 3. The cost of collecting the live snapshots depends on the slots that are claimed now, not on
//!    those that once were.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::{Ordering, fence};
use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::Watermark;
use super::announcement::Announcement;
use super::shared_slots::SharedSlots;
use crate::work;

const EXCLUSIVE_SLOTS: usize = if cfg!(loom) { 1 } else { 8 };

#[derive(Debug, Default)]
pub(crate) struct Snapshots {
    exclusive: Box<[CachePadded<Announcement>; EXCLUSIVE_SLOTS]>,
    shared: SharedSlots,
}

/// A live snapshot. Its owner must hand it back to [`Snapshots::release`], once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SnapshotSlot {
    index: SlotIndex,
    pub sequence: SequenceNumber,
}

#[derive(Clone, Copy, Debug)]
enum SlotIndex {
    Exclusive(u32),
    Shared(u32),
}

/// The sequence numbers at which someone can still read: those of the live snapshots, oldest first,
/// and then the watermark.
#[derive(Debug)]
pub(crate) struct LiveSnapshots(SmallVec<[SequenceNumber; 8]>);

impl Snapshots {
    /// Takes a snapshot at the watermark.
    pub fn take(&self, watermark: &Watermark) -> SnapshotSlot {
        self.hold(watermark.visible(), || watermark.visible())
    }

    /// Takes a snapshot at `sequence`, which the watermark must be unable to pass during the call.
    pub fn announce(&self, sequence: SequenceNumber) -> SnapshotSlot {
        self.hold(sequence, || sequence)
    }

    /// Announces `sequence`, and then what `check` returns, until the two agree (1).
    #[inline]
    fn hold(
        &self,
        mut sequence: SequenceNumber,
        check: impl Fn() -> SequenceNumber,
    ) -> SnapshotSlot {
        let claim = |slot: &CachePadded<Announcement>| {
            work::tick(1);
            slot.claim(sequence)
        };
        let (index, announcement) = if let Some(index) = self.exclusive.iter().position(claim) {
            (SlotIndex::Exclusive(index as u32), &*self.exclusive[index])
        } else if let Some(index) = self.shared.join(sequence) {
            let index = SlotIndex::Shared(index);
            return SnapshotSlot { index, sequence };
        } else {
            let index = self.shared.claim(sequence);
            (SlotIndex::Shared(index), self.shared.announcement(index))
        };
        loop {
            fence(Ordering::SeqCst);
            let checked = check();
            if checked == sequence {
                break;
            }
            sequence = checked;
            announcement.set(sequence);
        }
        if let SlotIndex::Shared(index) = index {
            self.shared.open(index);
        }
        SnapshotSlot { index, sequence }
    }

    pub fn release(&self, slot: SnapshotSlot) {
        match slot.index {
            SlotIndex::Exclusive(index) => self.exclusive[index as usize].clear(),
            SlotIndex::Shared(index) => self.shared.release(index),
        }
    }

    pub fn live_snapshots(&self, watermark: &Watermark) -> LiveSnapshots {
        let visible = watermark.visible();
        fence(Ordering::SeqCst);
        work::tick(EXCLUSIVE_SLOTS);
        let exclusive = self.exclusive.iter().filter_map(|slot| slot.get());
        let mut points: SmallVec<_> = exclusive.collect();
        self.shared.for_each(|snapshot| points.push(snapshot));
        points.retain(|snapshot| *snapshot < visible);
        points.sort_unstable();
        points.dedup();
        points.push(visible);
        LiveSnapshots(points)
    }
}

impl LiveSnapshots {
    /// The set for a single reader at `sequence`.
    pub fn at(sequence: SequenceNumber) -> Self {
        Self(smallvec::smallvec![sequence])
    }

    /// Every reader sees the operations up to this sequence number, so they can be consolidated
    /// into rows.
    pub fn oldest(&self) -> SequenceNumber {
        self.0[0]
    }

    /// The watermark. The operations up to this sequence number are all installed.
    pub fn visible(&self) -> SequenceNumber {
        self.0[self.0.len() - 1]
    }

    /// The oldest sequence number in the set that sees the operations of batch `sequence`.
    pub fn first_to_see(&self, sequence: SequenceNumber) -> Option<SequenceNumber> {
        self.0
            .get(self.0.partition_point(|&point| point < sequence))
            .copied()
    }
}
