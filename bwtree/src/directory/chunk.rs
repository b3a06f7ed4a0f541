//! A chunk is one node of the directory's B-tree. It has one layout in memory, and two on disk:
//!
//! ```text
//! format 1, level 0 only: for each entry: low fence length u16 | low fence | location
//! format 2:               0xFFFF | level u8 | first entry's location | table of the other entries
//! ```
//!
//! The table stores the common prefix of its fence keys once. The first entry's fence is the
//! chunk's own low fence, which the parent already stores. It is left out, because it could shorten
//! that prefix.

use chainleaf_lss::codec::{Decoder, Encoder};
use chainleaf_lss::{Format, PageAddress};

use crate::FENCE_BYTES_MAX;
use crate::cache::Cached;
use crate::page::{
    EncodedLocation, FRAGMENTS_USUAL_MAX, KeyRange, OwnedRange, Row, Seek, Stored, Table,
};

/// No fence is this long, so it cannot start a chunk of format 1.
const FORMAT_2_MARK: u16 = u16::MAX;
/// A chunk needs format 2 if format 1 would take more than this many times the space.
const FORMAT_1_WASTE_MAX: usize = 4;
/// What the cache and the allocator add to a chunk's bytes.
const OVERHEAD_BYTES: usize = 160;

/// Points to a leaf on level 0, and to a child chunk on higher levels. Its key range runs from
/// `low` to the next entry's `low`.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub low: Vec<u8>,
    /// A child chunk is encoded like a leaf with one fragment. Its `has_old_versions` flag is set
    /// if that of any leaf below it is.
    pub location: EncodedLocation,
}

#[derive(Debug)]
pub(crate) struct Chunk {
    pub level: u8,
    /// The first entry's location, and then the table of the other entries.
    bytes: Box<[u8]>,
    table_at: usize,
}

impl Entry {
    pub fn new(low: &[u8], stored: &Stored) -> Self {
        Self {
            low: low.to_vec(),
            location: stored.encode_location(),
        }
    }

    pub fn stored(&self) -> Stored {
        decode_whole_location(&self.location).unwrap_or_default()
    }
}

fn decode_whole_location(bytes: &[u8]) -> Option<Stored> {
    let mut fields = Decoder::new(bytes);
    Stored::decode_location(&mut fields).filter(|_| fields.is_empty())
}

impl Cached for Chunk {
    fn memory_bytes(&self) -> u64 {
        (self.bytes.len() + OVERHEAD_BYTES) as u64
    }
}

impl Chunk {
    /// The chunk of `entries`, of which there is at least one.
    pub fn new(level: u8, entries: &[Entry]) -> Self {
        let rows = entries[1..].iter().map(|entry| Row {
            key: entry.low[..].into(),
            value: &entry.location,
        });
        Self::from_rows(level, &entries[0].location, &rows.collect::<Vec<_>>())
    }

    fn from_rows(level: u8, first: &[u8], rest: &[Row<'_>]) -> Self {
        let mut bytes = vec![0; first.len() + Table::encoded_len(rest)];
        bytes[..first.len()].copy_from_slice(first);
        Table::encode(rest, &mut bytes[first.len()..]);
        Self {
            level,
            bytes: bytes.into(),
            table_at: first.len(),
        }
    }

    fn table(&self) -> Table<'_> {
        Table::new(&self.bytes[self.table_at..])
    }

    pub fn len(&self) -> usize {
        self.table().len() + 1
    }

    /// The index of the entry whose range contains `seek`, or of the nearest entry if `seek` is
    /// outside the chunk.
    pub fn find(&self, seek: Seek<'_>) -> usize {
        self.table().count_reached(seek)
    }

    /// The indices of the entries that share a key with `range`.
    pub fn span(&self, range: KeyRange<'_>) -> std::ops::RangeInclusive<usize> {
        self.find(Seek::At(range.low))..=self.find(range.high.map_or(Seek::End, Seek::Before))
    }

    pub fn location(&self, index: usize) -> &[u8] {
        match index.checked_sub(1) {
            Some(row) => self.table().row(row).value,
            None => &self.bytes[..self.table_at],
        }
    }

    pub fn stored(&self, index: usize) -> Stored {
        decode_whole_location(self.location(index)).unwrap_or_default()
    }

    /// The address of a child, in a chunk above level 0.
    pub fn child(&self, index: usize) -> PageAddress {
        self.stored(index).fragments[0]
    }

    /// The low fence of an entry. `own` is the chunk's range.
    pub fn low(&self, index: usize, own: KeyRange<'_>) -> Vec<u8> {
        match index.checked_sub(1) {
            Some(row) => self.table().row(row).key.to_vec(),
            None => own.low.to_vec(),
        }
    }

    /// The key range of an entry. `own` is the chunk's range.
    pub fn range(&self, index: usize, own: KeyRange<'_>) -> OwnedRange {
        OwnedRange {
            low: self.low(index, own),
            high: match index + 1 < self.len() {
                true => Some(self.low(index + 1, own)),
                false => own.high.map(<[u8]>::to_vec),
            },
        }
    }

    pub fn has_old_versions(&self) -> bool {
        (0..self.len()).any(|index| self.stored(index).has_old_versions)
    }

    /// Whether format 1, which stores every fence in full, would waste much space on the chunk.
    pub fn has_long_prefix(&self, own_low: &[u8]) -> bool {
        let rows = self.table().rows(0..self.len() - 1);
        let uncompressed_bytes: usize = rows.map(|row| row.key.len() + row.value.len()).sum();
        uncompressed_bytes > FORMAT_1_WASTE_MAX * (self.bytes.len() + own_low.len())
    }

    /// The earliest format that can hold the chunk without great waste.
    pub fn format_needed(&self, own_low: &[u8]) -> Format {
        let is_usual = |index| self.stored(index).fragments.len() <= FRAGMENTS_USUAL_MAX;
        let fits =
            self.level == 0 && !self.has_long_prefix(own_low) && (0..self.len()).all(is_usual);
        if fits { Format::V1 } else { Format::V2 }
    }

    pub fn encode(&self, format: Format, own_low: &[u8], out: &mut Vec<u8>) {
        out.clear();
        if format > Format::V1 {
            out.put_u16(FORMAT_2_MARK);
            out.push(self.level);
            out.extend_from_slice(&self.bytes);
            return;
        }
        let first = Row {
            key: own_low.into(),
            value: self.location(0),
        };
        for Row { key, value } in [first]
            .into_iter()
            .chain(self.table().rows(0..self.len() - 1))
        {
            out.put_u16(key.len() as u16);
            for part in [key.prefix, key.suffix, value] {
                out.extend_from_slice(part);
            }
        }
    }

    /// Decodes a chunk, and checks it against the `level` and the key range `own` that its parent
    /// gives it.
    pub fn decode(bytes: &[u8], level: u8, own: KeyRange<'_>) -> Option<Self> {
        let chunk = match bytes.strip_prefix(&FORMAT_2_MARK.to_le_bytes()) {
            Some(rest) => Self::decode_format_2(rest, own)?,
            None => Self::decode_format_1(bytes, own)?,
        };
        let is_sound = |index| {
            let stored = decode_whole_location(chunk.location(index));
            stored.is_some_and(|stored| level == 0 || stored.fragments.len() == 1)
        };
        let starts_above_own = chunk.find(Seek::At(own.low)) == 0;
        (chunk.level == level && starts_above_own && (0..chunk.len()).all(is_sound))
            .then_some(chunk)
    }

    fn decode_format_2(bytes: &[u8], own: KeyRange<'_>) -> Option<Self> {
        let (&level, bytes) = bytes.split_first()?;
        let mut fields = Decoder::new(bytes);
        Stored::decode_location(&mut fields)?;
        Table::check_fences(fields.rest(), own)?;
        Some(Self {
            level,
            bytes: bytes.into(),
            table_at: bytes.len() - fields.rest().len(),
        })
    }

    fn decode_format_1(bytes: &[u8], own: KeyRange<'_>) -> Option<Self> {
        let (mut fields, mut rows) = (Decoder::new(bytes), Vec::new());
        while !fields.is_empty() {
            let low_len = Some(fields.u16()?.into()).filter(|&len| len <= FENCE_BYTES_MAX)?;
            let key = fields.bytes(low_len)?.into();
            let rest = fields.rest();
            Stored::decode_location(&mut fields)?;
            let value = &rest[..rest.len() - fields.rest().len()];
            rows.push(Row { key, value });
        }
        let covers_range = rows.first()?.key.suffix == own.low
            && own.ends_after(rows.last()?.key.suffix)
            && rows.is_sorted_by(|left, right| left.key.suffix < right.key.suffix);
        covers_range.then(|| Self::from_rows(0, rows[0].value, &rows[1..]))
    }
}
