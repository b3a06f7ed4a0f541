//! Operations that have not been consolidated into a base page, and sorted runs of them.
//!
//! The *history* of a key is its operations in order of sequence number. Within one batch, range
//! tombstones come first, and the other operations keep the order in which they were given.

use std::cmp::Ordering;

use chainleaf_lss::SequenceNumber;

use super::table::Record;
use super::{KeyRange, PrefixedKey, Table};

/// The sequence number and the kind, before each value in a run.
const TAG_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OpKind {
    Put = 0,
    Delete = 1,
    Merge = 2,
    /// A range tombstone. The operation's key is the range's low fence, and its value is the high
    /// fence.
    DeleteRange = 3,
}

impl OpKind {
    #[inline]
    pub fn from_low_bits(bits: u8) -> Self {
        [Self::Put, Self::Delete, Self::Merge, Self::DeleteRange][usize::from(bits & 3)]
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Op<'a> {
    pub sequence: SequenceNumber,
    pub kind: OpKind,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Op<'a> {
    pub fn range_tombstone(sequence: SequenceNumber, range: KeyRange<'a>) -> Self {
        Self {
            sequence,
            kind: OpKind::DeleteRange,
            key: range.low,
            value: range.high_fence(),
        }
    }

    pub fn deleted_range(self) -> Option<KeyRange<'a>> {
        (self.kind == OpKind::DeleteRange).then(|| KeyRange::from_fences(self.key, self.value))
    }

    pub fn is_range_tombstone(&self) -> bool {
        self.kind == OpKind::DeleteRange
    }

    /// Whether a reader at sequence number `at` sees this operation hide everything older in a leaf
    /// that covers `range`.
    pub fn overwrites(self, range: KeyRange<'_>, at: SequenceNumber) -> bool {
        self.sequence <= at
            && match self.kind {
                OpKind::DeleteRange => self.deleted_range() == Some(range),
                OpKind::Put | OpKind::Delete => range.only_key().is_some(),
                OpKind::Merge => false,
            }
    }

    /// The part of the operation that falls in `range`.
    pub fn within(self, range: KeyRange<'a>) -> Option<Self> {
        match self.deleted_range().map(|deleted| deleted.intersect(range)) {
            Some(part) => (!part.is_empty()).then(|| Self::range_tombstone(self.sequence, part)),
            None => range.contains(self.key).then_some(self),
        }
    }

    /// The sort key of the operation within its key's history. The sort must be stable.
    #[inline]
    pub fn history_order(&self) -> (SequenceNumber, bool) {
        (self.sequence, self.kind != OpKind::DeleteRange)
    }
}

/// Sorts operations into the order of a run.
pub(crate) fn sort_ops(ops: &mut [Op<'_>]) {
    ops.sort_by(|a, b| {
        a.key
            .cmp(b.key)
            .then(a.history_order().cmp(&b.history_order()))
    });
}

impl Record for Op<'_> {
    const SHARES_PREFIX: bool = false;

    fn key(&self) -> PrefixedKey<'_> {
        self.key.into()
    }

    fn value_len(&self) -> usize {
        TAG_BYTES + self.value.len()
    }

    fn write_value(&self, out: &mut [u8]) {
        out[..TAG_BYTES].copy_from_slice(&(self.sequence.0 << 2 | self.kind as u64).to_le_bytes());
        out[TAG_BYTES..].copy_from_slice(self.value);
    }
}

/// A table of operations, sorted by key and then by [`Op::history_order`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run<'a>(Table<'a>);

impl<'a> Run<'a> {
    pub const EMPTY: Self = Self(Table::EMPTY);

    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(Table::new(bytes))
    }

    /// Validates untrusted bytes: they must be a run whose operations lie in `range`.
    pub fn check(bytes: &'a [u8], range: KeyRange<'a>) -> Option<Self> {
        let table = Table::check(bytes, range, Ordering::is_le)?;
        let mut rows = table.rows(0..table.len());
        let tagged = rows.all(|row| row.key.prefix.is_empty() && row.value.len() >= TAG_BYTES);
        let inside = |deleted: KeyRange<'a>| {
            deleted.intersect(range) == deleted
                && deleted.high_fence().len() <= crate::FENCE_BYTES_MAX
        };
        let run = Self(table);
        (tagged && run.ops().filter_map(Op::deleted_range).all(inside)).then_some(run)
    }

    #[inline]
    fn op(self, index: usize) -> Op<'a> {
        let row = self.0.row(index);
        let (tag, value) = row
            .value
            .split_first_chunk()
            .unwrap_or((&[0; TAG_BYTES], &[]));
        let sequence = SequenceNumber(u64::from_le_bytes(*tag) >> 2);
        Op {
            sequence,
            kind: OpKind::from_low_bits(tag[0]),
            key: row.key.suffix,
            value,
        }
    }

    pub fn ops(self) -> impl ExactSizeIterator<Item = Op<'a>> {
        (0..self.0.len()).map(move |index| self.op(index))
    }

    /// The operations whose keys are in `range`.
    pub fn ops_in(self, range: KeyRange<'_>) -> impl Iterator<Item = Op<'a>> + use<'a> {
        self.0.span(range).map(move |index| self.op(index))
    }

    /// The point operations on `key`. Range tombstones are left out.
    #[inline]
    pub fn ops_on(self, key: &[u8]) -> impl Iterator<Item = Op<'a>> {
        let ops =
            (self.0.search(key).unwrap_or(self.0.len())..self.0.len()).map(move |i| self.op(i));
        ops.take_while(move |op| op.key == key)
            .filter(|op| op.kind != OpKind::DeleteRange)
    }
}

/// A Bloom filter of the keys in a chain of deltas, so that most reads can skip the chain.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct KeyFilter([u64; 2]);

impl KeyFilter {
    pub const EVERYTHING: Self = Self([u64::MAX; 2]);

    #[inline]
    pub fn of(key: &[u8]) -> Self {
        const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
        let (front, back) = match (key.first_chunk(), key.last_chunk()) {
            (Some(front), Some(back)) => (u64::from_le_bytes(*front), u64::from_be_bytes(*back)),
            _ => (
                0,
                key.iter()
                    .fold(0, |word, &byte| word << 8 | u64::from(byte)),
            ),
        };
        let hash = (front.wrapping_mul(ODD).rotate_left(32) ^ back).wrapping_mul(ODD);
        Self([1 << (hash >> 58), 1 << (hash >> 52 & 63)])
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self([self.0[0] | other.0[0], self.0[1] | other.0[1]])
    }

    #[inline]
    pub fn may_hold(self, key: Self) -> bool {
        self.0[0] & key.0[0] != 0 && self.0[1] & key.0[1] != 0
    }
}
