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

/// The segments that a checkpoint refers to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SegmentTable(BTreeMap<SegmentId, SegmentUse>);

impl SegmentTable {
    /// Counts the page at `address` as live.
    pub fn retain(&mut self, address: PageAddress) {
        self.0.entry(address.segment).or_default().live_bytes += address.stored_bytes();
    }

    /// Undoes [`Self::retain`].
    pub fn release(&mut self, address: PageAddress) {
        if let Some(segment) = self.0.get_mut(&address.segment) {
            segment.live_bytes = segment.live_bytes.saturating_sub(address.stored_bytes());
        }
    }

    /// The rows, oldest segment first.
    pub fn iter(&self) -> impl Iterator<Item = (SegmentId, SegmentUse)> {
        self.0.iter().map(|(&id, &used)| (id, used))
    }

    /// The sum of the rows.
    pub fn total(&self) -> SegmentUse {
        SegmentUse {
            live_bytes: self.0.values().map(|used| used.live_bytes).sum(),
            file_bytes: self.0.values().map(|used| used.file_bytes).sum(),
        }
    }

    /// The segments whose pages should move, so that their files can go: the emptiest, until about one
    /// byte in `dead_share` is dead, and the small ones if there are many. `segment_bytes` is the
    /// size of a full one.
    pub fn worth_cleaning(&self, segment_bytes: u64, dead_share: u64) -> BTreeSet<SegmentId> {
        let is_small = |used: &SegmentUse| used.file_bytes < segment_bytes / 8;
        let mut chosen: BTreeSet<SegmentId> = self
            .iter()
            .filter(|(_, used)| is_small(used))
            .map(|(id, _)| id)
            .collect();
        if chosen.len() <= SMALL_SEGMENTS_MAX {
            chosen.clear();
        }

        let mut emptiest: Vec<_> = self.iter().collect();
        emptiest.sort_by_key(|(_, used)| (used.live_bytes << 16) / used.file_bytes.max(1));
        let SegmentUse {
            live_bytes,
            mut file_bytes,
        } = self.total();
        for (id, used) in emptiest {
            if file_bytes.saturating_sub(live_bytes) <= file_bytes / dead_share + segment_bytes / 4
            {
                break;
            }
            chosen.insert(id);
            file_bytes -= used.file_bytes.saturating_sub(used.live_bytes);
        }
        chosen
    }

    pub(crate) fn contains(&self, id: SegmentId) -> bool {
        self.0.contains_key(&id)
    }

    /// Records the lengths of files that have grown, and drops the rows with nothing live.
    pub(super) fn settle(&mut self, lengths: impl Iterator<Item = (SegmentId, u64)>) {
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
