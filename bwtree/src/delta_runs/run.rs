//! What a checkpoint records of one delta run.

use std::sync::{Arc, OnceLock};

use chainleaf_lss::codec::{Decoder, Encoder};
use chainleaf_lss::{PageAddress, SegmentId, SequenceNumber, WritePosition};

use super::BlockIndex;
use crate::page::{KeyRange, OwnedRange};

#[derive(Debug)]
pub(crate) struct DeltaRun {
    /// From its first key to just after its last.
    pub range: OwnedRange,
    /// It has no operation after this sequence number.
    pub through: SequenceNumber,
    /// How far leaves and chunks had been written when the run was.
    pub position: WritePosition,
    /// The two copies of its index. Without the index, every key in the range would have to count as
    /// lost, so the second is in another file.
    pub index_addresses: [PageAddress; 2],
    /// The size of its blocks and of the first copy of its index, which are in one segment.
    pub bytes: u32,
    /// Set from when the run is written or first read, if there is memory for it.
    pub(super) index: OnceLock<Arc<BlockIndex>>,
}

impl DeltaRun {
    pub(super) fn new(
        range: OwnedRange,
        through: SequenceNumber,
        position: WritePosition,
        index_addresses: [PageAddress; 2],
        bytes: u32,
    ) -> Self {
        Self {
            range,
            through,
            position,
            index_addresses,
            bytes,
            index: OnceLock::new(),
        }
    }

    /// The two segments that hold the run, each with the run's bytes in it.
    pub fn segments(&self) -> [(SegmentId, i64); 2] {
        let [first, spare] = self.index_addresses;
        [
            (first.segment(), self.bytes.into()),
            (spare.segment(), spare.stored_bytes().cast_signed()),
        ]
    }

    pub fn index(&self) -> Option<&Arc<BlockIndex>> {
        self.index.get()
    }

    /// Whether the run was written after `page`, a leaf's fragment or a directory chunk.
    pub fn is_newer_than(&self, page: PageAddress) -> bool {
        self.position.is_after(page)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_sized(&self.range.low);
        out.put_sized(self.range.range().high_fence());
        out.put_u64(self.through.0);
        self.position.encode(out);
        out.extend(
            self.index_addresses
                .map(PageAddress::to_bytes)
                .as_flattened(),
        );
        out.put_u32(self.bytes);
    }

    /// Decodes the fields that come after the run's `range`.
    pub fn decode(range: KeyRange<'_>, fields: &mut Decoder<'_>) -> Option<Self> {
        Some(Self::new(
            range.to_owned(),
            SequenceNumber(fields.u64()?),
            WritePosition::decode(fields)?,
            [PageAddress::decode(fields)?, PageAddress::decode(fields)?],
            fields.u32()?,
        ))
    }
}
