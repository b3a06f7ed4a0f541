//! The pages of a delta run: its blocks of operations, and an index of those blocks.
//!
//! ```text
//! block = a table of operations, none of which is a range tombstone
//! index = a table with a row for each block: its low fence, to its address and its Bloom filter
//! ```

use chainleaf_lss::codec::Decoder;
use chainleaf_lss::{PageAddress, SequenceNumber};

use crate::cache::Cached;
use crate::page::{KeyRange, Op, OwnedRange, Run, Seek, Table};

/// What the cache and the allocator add to a page's bytes.
const OVERHEAD_BYTES: usize = 192;

/// About 4 KiB of a run's operations. All of the run's operations on one key are in one block.
#[derive(Debug)]
pub(crate) struct Block {
    bytes: Box<[u8]>,
    /// The block's share of its run's range.
    pub range: OwnedRange,
}

impl Block {
    /// Checks a block of a run that has no operation after `through`.
    pub fn decode(bytes: &[u8], range: OwnedRange, through: SequenceNumber) -> Option<Self> {
        let is_sound = |op: Op<'_>| op.sequence <= through && !op.is_range_tombstone();
        let is_sound = Run::check(bytes, range.range())?.ops().all(is_sound);
        is_sound.then(|| Self {
            bytes: bytes.into(),
            range,
        })
    }

    pub fn ops_in<'a>(&'a self, range: KeyRange<'_>) -> impl Iterator<Item = Op<'a>> + use<'a> {
        Run::new(&self.bytes).ops_in(range)
    }
}

impl Cached for Block {
    fn memory_bytes(&self) -> u64 {
        (self.bytes.len() + 2 * self.range.low.len() + OVERHEAD_BYTES) as u64
    }
}

/// Says where each block of a run is, and which keys it may have.
#[derive(Debug)]
pub(crate) struct BlockIndex(pub(super) Box<[u8]>);

impl BlockIndex {
    /// Checks the index of a run that covers `range`.
    pub fn decode(bytes: &[u8], range: KeyRange<'_>) -> Option<Self> {
        let table = Table::check_fences(bytes, range)?;
        let has_addresses =
            (table.rows(0..table.len())).all(|row| row.value.len() >= PageAddress::BYTES);
        (has_addresses && table.search(range.low) == Ok(0)).then(|| Self(bytes.into()))
    }

    fn table(&self) -> Table<'_> {
        Table::new(&self.0)
    }

    pub fn memory_bytes(&self) -> u64 {
        (self.0.len() + OVERHEAD_BYTES) as u64
    }

    /// The numbers of the blocks that share a key with `range`, which overlaps the run.
    pub fn span(&self, range: KeyRange<'_>) -> std::ops::Range<usize> {
        let table = self.table();
        let first = table.count_reached(Seek::At(range.low)).saturating_sub(1);
        first..table.count_reached(range.high.map_or(Seek::End, Seek::Before))
    }

    pub fn address(&self, block: usize) -> PageAddress {
        let address = PageAddress::decode(&mut Decoder::new(self.table().row(block).value));
        address.expect("every row has been checked")
    }

    pub fn filter(&self, block: usize) -> &[u8] {
        &self.table().row(block).value[PageAddress::BYTES..]
    }

    /// The range of a block, in a run that covers `own`.
    pub fn range(&self, block: usize, own: KeyRange<'_>) -> OwnedRange {
        let table = self.table();
        OwnedRange {
            low: table.row(block).key.to_vec(),
            high: match block + 1 < table.len() {
                true => Some(table.row(block + 1).key.to_vec()),
                false => own.high.map(<[u8]>::to_vec),
            },
        }
    }
}
