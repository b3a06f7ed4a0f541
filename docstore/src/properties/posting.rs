//! The documents of one bucket that have a term, and the merge that changes them without a read.
//!
//! A posting is 0 and a list, or 1 and a roaring bitmap of the numbers' low 32 bits, in the portable
//! format. A list is the numbers' low 16 bits, little-endian. An operand is a sized list of numbers
//! to add, and then a list of numbers to remove.

use chainleaf_bwtree::MergeOperator;
use chainleaf_lss::codec::{Decoder, Encoder};
use roaring::{RoaringBitmap, RoaringTreemap};

const LIST: u8 = 0;
const BITMAP: u8 = 1;
/// Most terms belong to one document, for which a bitmap's header would be most of the entry.
const LIST_MAX: u64 = 32;

/// A number's bucket, as it ends a key, and its place in the bucket.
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

/// Adds the documents of a posting to `rows`.
pub(super) fn add_to(rows: &mut RoaringTreemap, key: &[u8], posting: &[u8]) -> Option<()> {
    let first = parse_key(key)?.1;
    match posting.split_first()? {
        (&LIST, list) => rows.extend(members(list, first)?),
        (&BITMAP, bitmap) => {
            let bitmap = RoaringBitmap::deserialize_from(bitmap).ok()?;
            *rows |= RoaringTreemap::from_bitmaps([((first >> 32) as u32, bitmap)]);
        }
        _ => return None,
    }
    Some(())
}

/// `changes` says of each place in a bucket whether it is added or removed.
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
        let mut rows = match existing.and_then(<[u8]>::split_first) {
            Some((&BITMAP, bitmap)) => RoaringBitmap::deserialize_from(bitmap).unwrap_or_default(),
            Some((_, list)) => members(list, first)
                .into_iter()
                .flatten()
                .map(low)
                .collect(),
            None => RoaringBitmap::new(),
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

    /// Otherwise the key would keep a deleted document's value for ever.
    fn deletes(&self, posting: &[u8]) -> bool {
        posting == [LIST]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_posting_follows_its_operands_through_every_size_and_in_any_bucket() {
        let mut random = fastrand::Rng::with_seed(1);
        for first in [0, 3 << 16, 5 << 32 | 7 << 16] {
            let key = [b"term", &split(first).0[..]].concat();
            let (mut posting, mut expected) = (None::<Vec<u8>>, RoaringTreemap::new());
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
                let mut found = RoaringTreemap::new();
                add_to(&mut found, &key, &merged).expect("it is well formed");
                assert_eq!((&found, Postings.deletes(&merged)), (&expected, !added));
                posting = Some(merged);
            }
        }
    }
}
