//! Postings, and the merge operator that updates them without a read. A posting lists the documents
//! of one bucket that have a term.
//!
//! A posting is the byte 0 followed by a list, or the byte 1 followed by a portable roaring bitmap
//! of the document numbers' low 32 bits. A list is the numbers' low 16 bits, little-endian. A merge
//! operand is a length-prefixed list of numbers to add, followed by a list of numbers to remove.

use std::collections::BTreeMap;

use chainleaf_bwtree::MergeOperator;
use chainleaf_lss::codec::{Decoder, Encoder};
use roaring::{RoaringBitmap, RoaringTreemap};

const LIST: u8 = 0;
const BITMAP: u8 = 1;
/// A posting of up to this many documents is stored as a list. Most terms belong to one document,
/// for which a bitmap's header would be most of the entry.
const LIST_MAX: u64 = 32;

/// Splits a document number into its bucket, encoded as the suffix of a key, and its offset in the
/// bucket.
pub(super) fn split(number: u64) -> ([u8; 4], u16) {
    (((number >> 16) as u32).to_be_bytes(), number as u16)
}

/// The term of `key`, and the first number of its bucket.
pub(super) fn parse_key(key: &[u8]) -> Option<(&[u8], u64)> {
    key.split_last_chunk()
        .map(|(term, bucket)| (term, u64::from(u32::from_be_bytes(*bucket)) << 16))
}

fn members(list: &[u8], first: u64) -> Option<impl Iterator<Item = u64>> {
    let (members, []) = list.as_chunks() else {
        return None;
    };
    Some(
        members
            .iter()
            .map(move |&member| first | u64::from(u16::from_le_bytes(member))),
    )
}

/// The union of any number of postings.
///
/// A range can have thousands of short postings, whose numbers come in no order. Each insertion
/// into a sparse roaring bitmap would move half of its contents, so the numbers are first marked in
/// a plain bit array for each bucket.
#[derive(Default)]
pub(super) struct Union {
    rows: RoaringTreemap,
    marks: BTreeMap<u64, Vec<u8>>,
    postings: usize,
}

impl Union {
    const BUCKET_BYTES: usize = 8192;
    /// The bit arrays do not pay off for the first `FEW_POSTINGS` postings, nor for a posting with
    /// more than `MANY_MEMBERS` documents.
    const FEW_POSTINGS: usize = 8;
    const MANY_MEMBERS: u64 = 2048;

    pub fn add(&mut self, key: &[u8], posting: &[u8]) -> Option<()> {
        let first = parse_key(key)?.1;
        self.postings += 1;
        let is_early = self.postings <= Self::FEW_POSTINGS;
        match posting.split_first()? {
            (&LIST, list) if is_early => self.rows.extend(members(list, first)?),
            (&LIST, list) => self.mark(first, members(list, 0)?.map(|offset| offset as u16)),
            (&BITMAP, bitmap) => match RoaringBitmap::deserialize_from(bitmap).ok()? {
                bitmap if is_early || bitmap.len() > Self::MANY_MEMBERS => self.join(first, bitmap),
                bitmap => self.mark(first, bitmap.iter().map(|number| number as u16)),
            },
            _ => return None,
        }
        Some(())
    }

    fn join(&mut self, first: u64, bitmap: RoaringBitmap) {
        self.rows |= RoaringTreemap::from_bitmaps([((first >> 32) as u32, bitmap)]);
    }

    fn mark(&mut self, first: u64, offsets: impl Iterator<Item = u16>) {
        let marks = self
            .marks
            .entry(first)
            .or_insert_with(|| vec![0; Self::BUCKET_BYTES]);
        offsets.for_each(|offset| marks[usize::from(offset / 8)] |= 1 << (offset % 8));
    }

    pub fn finish(mut self) -> RoaringTreemap {
        for (first, marks) in std::mem::take(&mut self.marks) {
            self.join(first, RoaringBitmap::from_lsb0_bytes(first as u32, &marks));
        }
        self.rows
    }
}

/// Encodes a merge operand. Each of `changes` is an offset in the bucket, and whether that document
/// is added or removed.
pub(super) fn operand(changes: impl Iterator<Item = (u16, bool)> + Clone) -> Vec<u8> {
    let list = |added| {
        changes
            .clone()
            .filter(move |change| change.1 == added)
            .flat_map(|change| change.0.to_le_bytes())
    };
    let mut operand = Vec::new();
    operand.put_sized(&list(true).collect::<Vec<u8>>());
    operand.extend(list(false));
    operand
}

fn parse_operand(operand: &[u8], first: u64) -> Option<[impl Iterator<Item = u64>; 2]> {
    let mut fields = Decoder::new(operand);
    Some([
        members(fields.sized()?, first)?,
        members(fields.rest(), first)?,
    ])
}

pub(crate) struct Postings;

impl MergeOperator for Postings {
    fn name(&self) -> &str {
        "chainleaf.postings"
    }

    fn merge(&self, key: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        let first = parse_key(key).map_or(0, |(_, first)| first);
        let low = |number: u64| number as u32;
        let posting = existing.unwrap_or(&[LIST]);
        let rows = match posting.split_first() {
            Some((&BITMAP, bitmap)) => RoaringBitmap::deserialize_from(bitmap).ok(),
            Some((&LIST, list)) => members(list, first).map(|list| list.map(low).collect()),
            _ => None,
        };
        // A malformed posting is left as it is, so that a query reports it instead of missing its
        // rows.
        let Some(mut rows) = rows else {
            return posting.to_vec();
        };
        for [added, removed] in operands
            .iter()
            .filter_map(|operand| parse_operand(operand, first))
        {
            rows.extend(added.map(low));
            for number in removed {
                rows.remove(low(number));
            }
        }
        if rows.len() <= LIST_MAX {
            let list = rows.iter().flat_map(|number| (number as u16).to_le_bytes());
            return [LIST].into_iter().chain(list).collect();
        }
        let mut posting = Vec::with_capacity(1 + rows.serialized_size());
        posting.push(BITMAP);
        rows.serialize_into(&mut posting)
            .expect("writing to memory cannot fail");
        posting
    }

    fn accepts(&self, operand: &[u8]) -> bool {
        parse_operand(operand, 0).is_some()
    }

    /// An empty posting is deleted. Otherwise its key would keep a deleted document's value
    /// forever.
    fn deletes(&self, posting: &[u8]) -> bool {
        posting == [LIST]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_merge_leaves_a_malformed_posting_for_its_reader_to_report() {
        for posting in [&[BITMAP, 9][..], &[LIST, 9], &[7, 0, 0], &[]] {
            let added = operand([(1, true)].into_iter());
            assert_eq!(Postings.merge(b"term", Some(posting), &[&added]), posting);
        }
    }

    #[test]
    fn a_posting_follows_its_operands_through_every_size_and_in_any_bucket() {
        let mut random = fastrand::Rng::with_seed(1);
        for first in [0, 3 << 16, 5 << 32 | 7 << 16] {
            let key = [b"term", &split(first).0[..]].concat();
            let mut posting = None::<Vec<u8>>;
            let mut expected = RoaringTreemap::new();
            for (count, added) in [
                (3, true),
                (29, true),
                (9, true),
                (9000, true),
                (400_000, false),
            ] {
                let changes: Vec<_> = (0..count)
                    .map(|_| (random.u16(..20_000) * 3, added))
                    .collect();
                let changed: RoaringTreemap = changes
                    .iter()
                    .map(|change| first | u64::from(change.0))
                    .collect();
                expected = if added {
                    expected | changed
                } else {
                    expected - changed
                };
                let merged =
                    Postings.merge(&key, posting.as_deref(), &[&operand(changes.into_iter())]);
                for postings in [0, Union::FEW_POSTINGS] {
                    let mut union = Union {
                        postings,
                        ..Union::default()
                    };
                    union.add(&key, &merged).expect("it is well formed");
                    assert!(union.finish().iter().eq(&expected));
                }
                assert_eq!(Postings.deletes(&merged), !added);
                posting = Some(merged);
            }
        }
    }
}
