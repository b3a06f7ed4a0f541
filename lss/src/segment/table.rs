//! How much of each segment a checkpoint still needs, and which segments are worth cleaning.

use std::collections::{BTreeMap, BTreeSet};

use super::{PageAddress, SegmentId};
use crate::codec::{Decoder, Encoder};

/// Each open starts a new segment. This many small ones are tolerated.
const SMALL_SEGMENTS_MAX: usize = 8;

/// One segment's row in a [`SegmentTable`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SegmentUse {
    /// The bytes of the pages that are still referred to.
    pub live_bytes: u64,
    /// The length of the file.
    pub file_bytes: u64,
}

impl SegmentUse {
    /// The bytes that nothing refers to.
    pub fn dead_bytes(self) -> u64 {
        self.file_bytes.saturating_sub(self.live_bytes)
    }
}

/// The segments that a checkpoint refers to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SegmentTable(BTreeMap<SegmentId, SegmentUse>);

impl SegmentTable {
    /// Counts the page at `address` as live.
    pub fn retain(&mut self, address: PageAddress) {
        self.0.entry(address.segment).or_default().live_bytes += address.stored_bytes();
    }

    /// Counts `change` more bytes of segment `id` as live, or fewer if it is negative.
    pub fn adjust(&mut self, id: SegmentId, change: i64) {
        let live_bytes = &mut self.0.entry(id).or_default().live_bytes;
        *live_bytes = live_bytes.saturating_add_signed(change);
    }

    /// Counts nothing in segment `id` as live, whatever was retained.
    pub fn release_all(&mut self, id: SegmentId) {
        self.0.remove(&id);
    }

    /// The rows, oldest segment first.
    pub fn iter(&self) -> impl Iterator<Item = (SegmentId, SegmentUse)> {
        self.0.iter().map(|(&id, &used)| (id, used))
    }

    /// The row of segment `id`, which is all zeros if it has none.
    pub fn get(&self, id: SegmentId) -> SegmentUse {
        self.0.get(&id).copied().unwrap_or_default()
    }

    /// The table of the rows that `keep` accepts.
    pub fn filtered(&self, keep: impl Fn(SegmentId, SegmentUse) -> bool) -> Self {
        Self(self.iter().filter(|&(id, used)| keep(id, used)).collect())
    }

    /// The sum of the rows.
    pub fn total(&self) -> SegmentUse {
        SegmentUse {
            live_bytes: self.0.values().map(|used| used.live_bytes).sum(),
            file_bytes: self.0.values().map(|used| used.file_bytes).sum(),
        }
    }

    /// Chooses the cleaner's victims: the emptiest segments, once more than `1 / dead_divisor` of
    /// all bytes are dead, and the small segments if there are many. `segment_bytes` is the size of
    /// a full segment.
    pub fn worth_cleaning(&self, segment_bytes: u64, dead_divisor: u64) -> BTreeSet<SegmentId> {
        let is_small = |used: &SegmentUse| used.file_bytes < segment_bytes / 8;
        // A segment that was started since the last checkpoint has no length here yet.
        let sealed = || self.iter().filter(|(_, used)| used.file_bytes > 0);
        let mut chosen: BTreeSet<SegmentId> = sealed()
            .filter(|(_, used)| is_small(used))
            .map(|(id, _)| id)
            .collect();
        if chosen.len() <= SMALL_SEGMENTS_MAX {
            chosen.clear();
        }

        let total = self.total();
        let mut dead_bytes: u64 = sealed().map(|(_, used)| used.dead_bytes()).sum();
        let tolerated = total.file_bytes / dead_divisor + segment_bytes / 4;
        if dead_bytes <= tolerated {
            return chosen;
        }
        // Finding the pages costs a pass over the caller's whole directory of leaves. Cleaning to
        // somewhat below the threshold makes the passes rare enough to be worth their cost.
        let goal = tolerated - total.file_bytes / dead_divisor / 8;
        let mut emptiest: Vec<_> = sealed().collect();
        emptiest.sort_by_key(|(_, used)| (used.live_bytes << 16) / used.file_bytes.max(1));
        for (id, used) in emptiest {
            if dead_bytes <= goal {
                break;
            }
            chosen.insert(id);
            dead_bytes = dead_bytes.saturating_sub(used.dead_bytes());
        }
        chosen
    }

    /// Whether segment `id` has a row.
    pub fn contains(&self, id: SegmentId) -> bool {
        self.0.contains_key(&id)
    }

    /// Records the lengths of files that have grown, and drops the rows with nothing live.
    pub(super) fn record_file_lengths(&mut self, lengths: impl Iterator<Item = (SegmentId, u64)>) {
        for (id, file_bytes) in lengths {
            self.0.entry(id).or_default().file_bytes = file_bytes;
        }
        self.0.retain(|_, used| used.live_bytes > 0);
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(self.0.len() as u32);
        for (id, used) in self.iter() {
            out.put_u32(id.0);
            out.put_u32(used.live_bytes as u32);
            out.put_u32(used.file_bytes as u32);
        }
    }

    pub(crate) fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
        let rows = (0..fields.u32()?).map(|_| {
            let id = SegmentId(fields.u32()?);
            let (live_bytes, file_bytes) = (fields.u32()?.into(), fields.u32()?.into());
            Some((
                id,
                SegmentUse {
                    live_bytes,
                    file_bytes,
                },
            ))
        });
        rows.collect::<Option<_>>().map(Self)
    }
}
