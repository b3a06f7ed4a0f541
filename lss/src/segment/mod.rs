//! Append-only files of pages.
//!
//! A page is stored as a CRC and then its bytes. The CRC also covers the page's address, so a read
//! from the wrong place is caught like a flipped bit.

mod open_files;
mod reader;
mod shared_read;
mod started_write;
mod table;
mod writer;

pub(crate) use open_files::descriptors_max;
pub use reader::{ReadMode, SegmentReader};
pub use shared_read::{PageBytes, PageRead};
pub use table::{SegmentTable, SegmentUse};
pub use writer::{Lane, SegmentWriter, UnsyncedSegments};

use crate::codec::{Decoder, Encoder};
use crate::file_kind::FileKind;

const CRC_BYTES: usize = 4;

/// The number of a segment file. Numbers only grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(pub(crate) u32);

impl SegmentId {
    pub(crate) fn file_name(self) -> String {
        FileKind::Segment.name(self.0.into())
    }
}

/// Where a page is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageAddress {
    segment: SegmentId,
    offset: u32,
    len: u32,
}

/// A point in the order in which [`SegmentWriter::append`] has placed pages. Segments are numbered
/// in order and only appended to, so a page's address says whether it was written before this point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WritePosition {
    segment: SegmentId,
    offset: u32,
}

impl WritePosition {
    /// Whether `page` had been appended by this point.
    pub fn is_after(self, page: PageAddress) -> bool {
        (page.segment, page.offset) < (self.segment, self.offset)
    }

    /// Adds the position to `out`, as it is stored.
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_u32(self.segment.0);
        out.put_u32(self.offset);
    }

    /// Takes a position off the front of `fields`.
    pub fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
        Some(Self {
            segment: SegmentId(fields.u32()?),
            offset: fields.u32()?,
        })
    }
}

impl PageAddress {
    /// The length of [`Self::to_bytes`].
    pub const BYTES: usize = 12;

    /// The segment that holds the page.
    pub fn segment(self) -> SegmentId {
        self.segment
    }

    /// The bytes that the page takes on disk.
    pub fn stored_bytes(self) -> u64 {
        u64::from(self.len) + CRC_BYTES as u64
    }

    /// The address as it is stored.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&self.segment.0.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.offset.to_le_bytes());
        bytes[8..].copy_from_slice(&self.len.to_le_bytes());
        bytes
    }

    /// Takes an address off the front of `fields`.
    pub fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
        Some(Self {
            segment: SegmentId(fields.u32()?),
            offset: fields.u32()?,
            len: fields.u32()?,
        })
    }

    /// The offset just after the page.
    fn end(self) -> u64 {
        u64::from(self.offset) + self.stored_bytes()
    }

    fn checksum(self, page: &[u8]) -> [u8; CRC_BYTES] {
        crate::checksum::of(&[&self.to_bytes(), page]).to_le_bytes()
    }
}
