//! A flat, sorted table of keys and values. Leaves, inner pages and deltas are all made of one.
//!
//! ```text
//! count: u32 | prefix length: u16 | prefix
//! count × (head: u32, end: u32)
//! count × (suffix length: u16 | suffix | value)
//! ```
//!
//! A key is the prefix and then its suffix. A slot's `head` is the suffix's first 4 bytes as a
//! number, so that a binary search rarely reads more than the slots. `end` is the offset at which
//! the entry ends, counted from the start of the first entry.

use std::cmp::Ordering;
use std::ops::Range;

use chainleaf_lss::codec::Decoder;

use super::{KeyRange, PrefixedKey, Seek};

const HEADER_BYTES: usize = 6;
const SLOT_BYTES: usize = 8;
const SUFFIX_LEN_BYTES: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Table<'a> {
    prefix: &'a [u8],
    slots: &'a [[u8; SLOT_BYTES]],
    entries: &'a [u8],
}

/// What a table is written from.
pub(crate) trait Record {
    /// Whether the keys' common prefix is stored once. If not, each key is one slice.
    const SHARES_PREFIX: bool;
    fn key(&self) -> PrefixedKey<'_>;
    fn value_len(&self) -> usize;
    fn write_value(&self, out: &mut [u8]);
}

/// A key and its value.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Row<'a> {
    pub key: PrefixedKey<'a>,
    pub value: &'a [u8],
}

impl Record for Row<'_> {
    const SHARES_PREFIX: bool = true;

    fn key(&self) -> PrefixedKey<'_> {
        self.key
    }

    fn value_len(&self) -> usize {
        self.value.len()
    }

    fn write_value(&self, out: &mut [u8]) {
        out.copy_from_slice(self.value);
    }
}

#[inline]
fn head_of(suffix: &[u8]) -> u32 {
    match *suffix {
        [a, b, c, d, ..] => u32::from_be_bytes([a, b, c, d]),
        [a, b, c] => u32::from_be_bytes([a, b, c, 0]),
        [a, b] => u32::from_be_bytes([a, b, 0, 0]),
        [a] => u32::from_be_bytes([a, 0, 0, 0]),
        [] => 0,
    }
}

#[inline]
fn slot_head(slot: &[u8; SLOT_BYTES]) -> u32 {
    u64::from_le_bytes(*slot) as u32
}

#[inline]
fn slot_end(slot: &[u8; SLOT_BYTES]) -> usize {
    (u64::from_le_bytes(*slot) >> 32) as usize
}

fn shared_len<R: Record>(records: &[R]) -> usize {
    match records {
        [first, .., last] if R::SHARES_PREFIX => first.key().shared_len(last.key()),
        _ => 0,
    }
}

impl<'a> Table<'a> {
    pub const EMPTY: Self = Self {
        prefix: &[],
        slots: &[],
        entries: &[],
    };

    /// The bytes that `record` adds to a table with no prefix.
    pub fn weight(record: &impl Record) -> usize {
        SLOT_BYTES + SUFFIX_LEN_BYTES + record.key().len() + record.value_len()
    }

    pub fn encoded_len<R: Record>(records: &[R]) -> usize {
        let prefix = shared_len(records);
        HEADER_BYTES
            + prefix
            + records
                .iter()
                .map(|r| Self::weight(r) - prefix)
                .sum::<usize>()
    }

    /// The length of the prefix that a table of `records` stores once.
    pub fn prefix_len<R: Record>(records: &[R]) -> usize {
        shared_len(records)
    }

    /// Writes sorted `records` into `out`, whose length is their [`Self::encoded_len`].
    pub fn encode<R: Record>(records: &[R], out: &mut [u8]) {
        assert!(
            u32::try_from(out.len()).is_ok(),
            "the limits on batches and the log bound a table"
        );
        crate::work::tick(records.len() + out.len() / 64);
        let prefix_len = shared_len(records);
        let (header, rest) = out.split_at_mut(HEADER_BYTES);
        header[..4].copy_from_slice(&(records.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&(prefix_len as u16).to_le_bytes());
        let (prefix, rest) = rest.split_at_mut(prefix_len);
        if let Some(first) = records.first() {
            first.key().truncated(prefix_len).copy_from(0, prefix);
        }
        let (slots, entries) = rest.split_at_mut(records.len() * SLOT_BYTES);
        let mut end = 0;
        for (record, slot) in records.iter().zip(slots.as_chunks_mut::<SLOT_BYTES>().0) {
            let suffix_len = record.key().len() - prefix_len;
            let start = end;
            end += SUFFIX_LEN_BYTES + suffix_len + record.value_len();
            let (len, rest) = entries[start..end].split_at_mut(SUFFIX_LEN_BYTES);
            let (suffix, value) = rest.split_at_mut(suffix_len);
            len.copy_from_slice(&(suffix_len as u16).to_le_bytes());
            record.key().copy_from(prefix_len, suffix);
            record.write_value(value);
            *slot = (u64::from(head_of(suffix)) | (end as u64) << 32).to_le_bytes();
        }
    }

    /// Views bytes that [`Self::encode`] wrote, or that [`Self::check`] has accepted.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self::parse(bytes).unwrap_or(Self::EMPTY)
    }

    #[inline]
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        let (count, prefix_len) = (fields.u32()? as usize, fields.u16()?);
        let prefix = fields.bytes(prefix_len.into())?;
        let slots = fields.bytes(count.checked_mul(SLOT_BYTES)?)?.as_chunks().0;
        Some(Self {
            prefix,
            slots,
            entries: fields.rest(),
        })
    }

    /// Where the slots are in the table `bytes`. It reads only the header.
    pub fn slot_span(bytes: &[u8]) -> Option<Range<usize>> {
        let table = Table::parse(bytes)?;
        let start = HEADER_BYTES + table.prefix.len();
        Some(start..start + table.slots.as_flattened().len())
    }

    /// Validates untrusted bytes: they must be a table whose keys lie in `range`, and `ordered`
    /// must accept the comparison of each key with the next.
    pub fn check(
        bytes: &'a [u8],
        range: KeyRange<'_>,
        ordered: fn(Ordering) -> bool,
    ) -> Option<Self> {
        Self::check_keys(bytes, range, ordered, crate::KEY_BYTES_MAX)
    }

    /// Like [`Self::check`], for a table whose keys are distinct fences.
    pub fn check_fences(bytes: &'a [u8], range: KeyRange<'_>) -> Option<Self> {
        Self::check_keys(bytes, range, Ordering::is_lt, crate::FENCE_BYTES_MAX)
    }

    #[inline]
    fn check_keys(
        bytes: &'a [u8],
        range: KeyRange<'_>,
        ordered: fn(Ordering) -> bool,
        key_bytes_max: usize,
    ) -> Option<Self> {
        let table = Self::parse(bytes)?;
        let (mut start, mut previous) = (0, None::<(u32, &[u8])>);
        for slot in table.slots {
            let mut entry = Decoder::new(table.entries.get(start..slot_end(slot))?);
            let suffix_len = entry.u16()?.into();
            let key = (slot_head(slot), entry.bytes(suffix_len)?);
            if key.0 != head_of(key.1)
                || table.prefix.len() + suffix_len > key_bytes_max
                || previous.is_some_and(|previous| !ordered(previous.cmp(&key)))
            {
                return None;
            }
            (start, previous) = (slot_end(slot), Some(key));
        }
        (start == table.entries.len() && table.span(range) == (0..table.len())).then_some(table)
    }

    #[inline]
    pub fn len(self) -> usize {
        self.slots.len()
    }

    #[inline]
    fn start_of(self, index: usize) -> usize {
        index
            .checked_sub(1)
            .map_or(0, |before| slot_end(&self.slots[before]))
    }

    #[inline]
    fn entry_bytes(self, index: usize) -> &'a [u8] {
        crate::work::tick(1);
        &self.entries[self.start_of(index)..slot_end(&self.slots[index])]
    }

    /// The bytes of the entries in `span`.
    #[inline]
    pub fn entry_span(self, span: Range<usize>) -> &'a [u8] {
        &self.entries[self.start_of(span.start)..self.start_of(span.end)]
    }

    /// The suffix and value at `index`.
    #[inline]
    fn entry(self, index: usize) -> (&'a [u8], &'a [u8]) {
        let entry = self.entry_bytes(index);
        entry[SUFFIX_LEN_BYTES..].split_at(u16::from_le_bytes([entry[0], entry[1]]).into())
    }

    /// The value at `index`, whose key is known to have `key_len` bytes. It reads only the slots.
    #[inline]
    pub fn value_after(self, index: usize, key_len: usize) -> &'a [u8] {
        &self.entry_bytes(index)[SUFFIX_LEN_BYTES + key_len - self.prefix.len()..]
    }

    #[inline]
    pub fn row(self, index: usize) -> Row<'a> {
        let (suffix, value) = self.entry(index);
        Row {
            key: PrefixedKey {
                prefix: self.prefix,
                suffix,
            },
            value,
        }
    }

    #[inline]
    pub fn prefix(self) -> &'a [u8] {
        self.prefix
    }

    /// The suffix and the value at `index` as one slice, and the suffix's length.
    #[inline]
    pub fn suffix_and_value(self, index: usize) -> (&'a [u8], usize) {
        let entry = self.entry_bytes(index);
        (
            &entry[SUFFIX_LEN_BYTES..],
            u16::from_le_bytes([entry[0], entry[1]]).into(),
        )
    }

    pub fn rows(self, span: Range<usize>) -> impl DoubleEndedIterator<Item = Row<'a>> {
        span.map(move |index| self.row(index))
    }

    /// The first index that has `key`, or else the index at which it would go.
    #[inline]
    pub fn search(self, key: &[u8]) -> Result<usize, usize> {
        let Some(suffix) = key.strip_prefix(self.prefix) else {
            return Err(if key < self.prefix { 0 } else { self.len() });
        };
        let head = head_of(suffix);
        let ties = |slot: &[u8; SLOT_BYTES]| slot_head(slot) == head;
        let mut low = self.slots.partition_point(|slot| slot_head(slot) < head);
        let mut high = match &self.slots[low..] {
            [_, second, rest @ ..] if ties(second) => low + 2 + rest.partition_point(ties),
            [first, ..] if ties(first) => low + 1,
            _ => low,
        };
        let mut found = false;
        while low < high {
            let middle = low.midpoint(high);
            match self.entry(middle).0.cmp(suffix) {
                Ordering::Less => low = middle + 1,
                order => (high, found) = (middle, order.is_eq()),
            }
        }
        if found { Ok(low) } else { Err(low) }
    }

    #[inline]
    pub fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        Some(self.entry(self.search(key).ok()?).1)
    }

    /// How many keys are below `key`.
    #[inline]
    pub fn rank(self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|index| index)
    }

    /// How many keys are at or before `seek`, in a table of distinct keys.
    #[inline]
    pub fn count_reached(self, seek: Seek<'_>) -> usize {
        match seek {
            Seek::At(key) => self
                .search(key)
                .map_or_else(|index| index, |index| index + 1),
            Seek::Before(key) => self.rank(key),
            Seek::End => self.len(),
        }
    }

    /// The indices of the keys in `range`.
    pub fn span(self, range: KeyRange<'_>) -> Range<usize> {
        let start = self.rank(range.low);
        start
            ..range
                .high
                .map_or(self.len(), |high| self.rank(high))
                .max(start)
    }

    /// If all keys have one length and all values do too, returns the offset of the first value and
    /// the distance from each value to the next. `total_len` is the length of the table's bytes.
    pub fn stride(self, total_len: usize) -> Option<(usize, usize)> {
        let stride = slot_end(self.slots.first()?);
        let uniform = (1..)
            .zip(self.slots)
            .all(|(count, slot)| slot_end(slot) == count * stride);
        let first = total_len - self.entries.len() + SUFFIX_LEN_BYTES + self.entry(0).0.len();
        uniform.then_some((first, stride))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(keys: &[Vec<u8>]) -> Vec<u8> {
        let rows: Vec<Row> = keys
            .iter()
            .map(|key| Row {
                key: key[..].into(),
                value: key,
            })
            .collect();
        let mut bytes = vec![0; Table::encoded_len(&rows)];
        Table::encode(&rows, &mut bytes);
        bytes
    }

    fn random_key(random: &mut fastrand::Rng, prefix: &[u8]) -> Vec<u8> {
        let tail = (0..random.usize(..7)).map(|_| [0, 0, 1, 255][random.usize(..4)]);
        prefix.iter().copied().chain(tail).collect()
    }

    #[test]
    fn search_finds_the_first_match_or_the_place_for_one() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let prefix = random_key(&mut random, &[]);
            let count = random.usize(..40);
            let mut keys: Vec<_> = (0..count)
                .map(|_| random_key(&mut random, &prefix))
                .collect();
            keys.sort();
            let bytes = encode(&keys);
            let table = Table::check(&bytes, KeyRange::ALL, Ordering::is_le).unwrap();
            for cut in 0..50 {
                let key = random_key(&mut random, &prefix[..cut.min(prefix.len())]);
                let rank = keys.partition_point(|other| *other < key);
                let found = keys.contains(&key);
                assert_eq!(table.search(&key), if found { Ok(rank) } else { Err(rank) });
                assert_eq!(table.get(&key), found.then_some(&key[..]));
            }
        }
    }

    #[test]
    fn a_common_prefix_is_stored_once() {
        let keys: Vec<_> = (0..10)
            .map(|last| [&[7; 100][..], &[last]].concat())
            .collect();
        let values_bytes = 10 * 101;
        assert_eq!(
            encode(&keys).len() - values_bytes,
            6 + 100 + 10 * (8 + 2 + 1)
        );
    }
}
