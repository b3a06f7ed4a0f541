//! Postings, and the merge operator that updates them without a read. A posting lists the documents of
//! one bucket that have a term.
//!
//! ```text
//! posting: the number of documents | blocks of 128 documents, of which only the last may be shorter
//! block:   greatest count | least length | width u8 | offsets u16 | counts | lengths, less the least
//! operand: for each document, in order: offset u16 | count | length, unless the count is 0
//! ```
//!
//! A block's arrays have 0, 1, 2 or 4 bytes for each document. `width` is that of the lengths, and the
//! greatest count decides that of the counts. Single numbers are LEB128. A count of 0 removes the document.
//!
//! Some documents have only one encoding. So a merge that adds at the end copies all but the last block, and
//! each block's bounds are exact after deletes.

use chainleaf_bwtree::MergeOperator;
use chainleaf_lss::codec::Decoder;

use crate::leb128;

pub(crate) const BUCKET_BITS: u32 = 16;
const BLOCK_DOCUMENTS: usize = 128;
/// The posting of no documents.
const EMPTY: [u8; 1] = [0];

/// One document's part of a posting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Occurrence {
    /// The document's position in the bucket.
    pub offset: u16,
    pub count: u32,
    /// The length of the document's text.
    pub length: u32,
}

/// A document number's bucket, and its offset in that bucket.
pub(crate) fn split(number: u64) -> (u32, u16) {
    (
        (number >> BUCKET_BITS) as u32,
        (number % (1 << BUCKET_BITS)) as u16,
    )
}

pub(crate) fn join(bucket: u32, offset: u16) -> u64 {
    u64::from(bucket) << BUCKET_BITS | u64::from(offset)
}

/// What the keys of `term` start with.
pub(super) fn prefix(term: &str) -> Vec<u8> {
    [term.as_bytes(), &[0]].concat()
}

pub(super) fn push_key(key: &mut Vec<u8>, term: &str, bucket: u32) {
    key.extend_from_slice(term.as_bytes());
    key.push(0);
    key.extend(bucket.to_be_bytes());
}

/// The term and the bucket of `key`.
pub(super) fn parse_key(key: &[u8]) -> Option<(&[u8], u32)> {
    let (prefix, bucket) = key.split_last_chunk()?;
    Some((prefix.strip_suffix(&[0])?, u32::from_be_bytes(*bucket)))
}

fn take_u32(fields: &mut Decoder<'_>) -> Option<u32> {
    leb128::take(fields)?.try_into().ok()
}

/// The bytes that a number up to `max` takes in an array.
fn width_of(max: u32) -> usize {
    match max {
        0 => 0,
        1..=0xFF => 1,
        0x100..=0xFFFF => 2,
        _ => 4,
    }
}

/// An array of numbers of one width, each stored as its difference from `base`.
#[derive(Clone, Copy)]
struct Packed<'a> {
    bytes: &'a [u8],
    width: usize,
    base: u32,
}

impl Packed<'_> {
    #[inline]
    fn get(self, at: usize) -> u32 {
        self.base.wrapping_add(match self.width {
            0 => 0,
            1 => self.bytes[at].into(),
            2 => u16::from_le_bytes(self.bytes.as_chunks().0[at]).into(),
            _ => u32::from_le_bytes(self.bytes.as_chunks().0[at]),
        })
    }

    fn push(out: &mut Vec<u8>, width: usize, differences: impl Iterator<Item = u32>) {
        match width {
            0 => {}
            1 => out.extend(differences.map(|difference| difference as u8)),
            2 => out.extend(differences.flat_map(|difference| (difference as u16).to_le_bytes())),
            _ => out.extend(differences.flat_map(u32::to_le_bytes)),
        }
    }
}

/// From 1 to 128 documents, in order.
#[derive(Clone, Copy)]
pub(crate) struct Block<'a> {
    pub count_max: u32,
    offsets: &'a [[u8; 2]],
    counts: Packed<'a>,
    lengths: Packed<'a>,
}

impl<'a> Block<'a> {
    fn parse(fields: &mut Decoder<'a>, documents: usize) -> Option<Self> {
        let count_max = take_u32(fields)?;
        let length_min = take_u32(fields)?;
        let length_width = fields.u8().filter(|width| [0, 1, 2, 4].contains(width))?;
        let offsets = fields.bytes(2 * documents)?.as_chunks().0;
        let mut array = |width: usize, base| {
            let bytes = fields.bytes(width * documents)?;
            Some(Packed { bytes, width, base })
        };
        Some(Self {
            count_max,
            offsets,
            counts: array(width_of(count_max.checked_sub(1)?), 1)?,
            lengths: array(length_width.into(), length_min)?,
        })
    }

    fn push(out: &mut Vec<u8>, documents: &[Occurrence]) {
        let counts = || documents.iter().map(|document| document.count);
        let lengths = || documents.iter().map(|document| document.length);
        let count_max = counts().fold(1, u32::max);
        let length_min = lengths().fold(u32::MAX, u32::min);
        let length_width = width_of(lengths().fold(0, u32::max) - length_min);
        leb128::push(out, count_max.into());
        leb128::push(out, length_min.into());
        out.push(length_width as u8);
        Packed::push(
            out,
            2,
            documents.iter().map(|document| document.offset.into()),
        );
        Packed::push(
            out,
            width_of(count_max - 1),
            counts().map(|count| count.wrapping_sub(1)),
        );
        Packed::push(
            out,
            length_width,
            lengths().map(|length| length - length_min),
        );
    }

    #[inline]
    pub fn length_min(&self) -> u32 {
        self.lengths.base
    }

    #[inline]
    pub fn last_offset(&self) -> u16 {
        u16::from_le_bytes(self.offsets[self.offsets.len() - 1])
    }

    #[inline]
    fn get(&self, at: usize) -> Occurrence {
        Occurrence {
            offset: u16::from_le_bytes(self.offsets[at]),
            count: self.counts.get(at),
            length: self.lengths.get(at),
        }
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = Occurrence> {
        (0..self.offsets.len()).map(move |at| self.get(at))
    }

    #[inline]
    pub fn find(&self, offset: u16) -> Option<Occurrence> {
        let at = self
            .offsets
            .binary_search_by_key(&offset, |&own| u16::from_le_bytes(own));
        Some(self.get(at.ok()?))
    }
}

/// The blocks of a posting that have not been read. An item is `None` if the posting is malformed.
#[derive(Clone)]
pub(crate) struct Blocks<'a> {
    bytes: &'a [u8],
    pub documents: usize,
}

impl<'a> Blocks<'a> {
    pub fn of(posting: &'a [u8]) -> Option<Self> {
        let mut fields = Decoder::new(posting);
        let documents = take_u32(&mut fields).filter(|&documents| documents <= 1 << BUCKET_BITS)?;
        Some(Self {
            bytes: fields.rest(),
            documents: documents as usize,
        })
    }

    pub fn decode(self) -> Option<Vec<Occurrence>> {
        let mut documents = Vec::with_capacity(self.documents);
        for block in self {
            documents.extend(block?.iter());
        }
        Some(documents)
    }
}

impl<'a> Iterator for Blocks<'a> {
    type Item = Option<Block<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let documents = Some(self.documents.min(BLOCK_DOCUMENTS)).filter(|&count| count > 0)?;
        let mut fields = Decoder::new(self.bytes);
        let block = Block::parse(&mut fields, documents);
        (self.bytes, self.documents) = (fields.rest(), self.documents - documents);
        Some(block)
    }
}

/// The posting of `documents`, which are in order.
pub(crate) fn encode(documents: &[Occurrence]) -> Vec<u8> {
    encode_after(&[], 0, documents)
}

/// The posting that has the full blocks `kept`, of `kept_documents` documents, and then `documents`.
fn encode_after(kept: &[u8], kept_documents: usize, documents: &[Occurrence]) -> Vec<u8> {
    let mut posting = Vec::with_capacity(kept.len() + 8 + 5 * documents.len());
    leb128::push(&mut posting, (kept_documents + documents.len()) as u64);
    posting.extend_from_slice(kept);
    for block in documents.chunks(BLOCK_DOCUMENTS) {
        Block::push(&mut posting, block);
    }
    posting
}

/// Adds one document's change to an operand.
pub(super) fn push_change(operand: &mut Vec<u8>, change: Occurrence) {
    operand.extend(change.offset.to_le_bytes());
    leb128::push(operand, change.count.into());
    if change.count > 0 {
        leb128::push(operand, change.length.into());
    }
}

/// `None` if `operand` is malformed.
fn for_each_change(operand: &[u8], mut visit: impl FnMut(Occurrence)) -> Option<()> {
    let mut fields = Decoder::new(operand);
    while !fields.is_empty() {
        let (offset, count) = (fields.u16()?, take_u32(&mut fields)?);
        let length = if count > 0 { take_u32(&mut fields)? } else { 0 };
        visit(Occurrence {
            offset,
            count,
            length,
        });
    }
    Some(())
}

fn merge(posting: &[u8], operands: &[&[u8]]) -> Option<Vec<u8>> {
    let mut changes = Vec::with_capacity(operands.iter().map(|operand| operand.len() / 3).sum());
    for operand in operands {
        for_each_change(operand, |change| changes.push(change))?;
    }
    let first_change = changes.iter().map(|change| change.offset).min()?;
    let all = Blocks::of(posting)?;
    let mut rest = all.clone();
    while rest.documents >= BLOCK_DOCUMENTS
        && let mut later = rest.clone()
        && later.next()??.last_offset() < first_change
    {
        rest = later;
    }
    let kept = &all.bytes[..all.bytes.len() - rest.bytes.len()];
    let kept_documents = all.documents - rest.documents;

    let mut documents = rest.decode()?;
    documents.append(&mut changes);
    // The sort is stable, so the last change to a document wins.
    documents.sort_by_key(|document| document.offset);
    documents.dedup_by(|later, kept| {
        let is_same = later.offset == kept.offset;
        if is_same {
            *kept = *later;
        }
        is_same
    });
    documents.retain(|document| document.count > 0);
    Some(encode_after(kept, kept_documents, &documents))
}

pub(crate) struct TextPostings;

impl MergeOperator for TextPostings {
    fn name(&self) -> &str {
        "chainleaf.text"
    }

    /// A malformed posting is left as it is, so that a query reports it instead of missing its rows.
    fn merge(&self, _: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        let posting = existing.unwrap_or(&EMPTY);
        merge(posting, operands).unwrap_or_else(|| posting.to_vec())
    }

    fn accepts(&self, operand: &[u8]) -> bool {
        for_each_change(operand, drop).is_some()
    }

    /// An empty posting is deleted. Otherwise its key would keep a deleted document's word forever.
    fn deletes(&self, posting: &[u8]) -> bool {
        posting == EMPTY
    }
}

/// Reads `bytes` as a posting and as an operand, and checks that a merge of the two can be read.
#[cfg(any(test, fuzzing))]
pub fn fuzz_posting(bytes: &[u8]) {
    let (posting, operand) = bytes.split_at(bytes.len() * 3 / 4);
    let is_readable = |posting| Blocks::of(posting).and_then(Blocks::decode).is_some();
    let merged = TextPostings.merge(&[], Some(posting), &[operand]);
    let is_small = Blocks::of(posting).is_some_and(|blocks| blocks.documents < 1 << 14);
    assert!(!is_small || !is_readable(posting) || is_readable(&merged));
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn merges_give_the_one_encoding_of_their_documents_however_the_operands_are_grouped() {
        let mut random = fastrand::Rng::with_seed(1);
        for (span, number_max) in [
            (3, 2),
            (400, 200),
            (3000, 300),
            (u16::MAX, 70_000),
            (300, u32::MAX),
        ] {
            let mut model = BTreeMap::new();
            let mut posting = EMPTY.to_vec();
            for round in 0..60 {
                let mut operands = vec![Vec::new(); random.usize(1..4)];
                for operand in &mut operands {
                    let from = random.u16(..span);
                    for _ in 0..random.usize(1..80) {
                        let is_removal = random.u32(..60) < round;
                        let change = Occurrence {
                            offset: random.u16(from..=span),
                            count: if is_removal {
                                0
                            } else {
                                random.u32(1..number_max)
                            },
                            length: random.u32(..number_max),
                        };
                        push_change(operand, change);
                        model.insert(change.offset, change);
                    }
                }
                model.retain(|_, document| document.count > 0);
                let expected = Vec::from_iter(model.values().copied());
                let operands = Vec::from_iter(operands.iter().map(Vec::as_slice));
                let together = TextPostings.merge(&[], Some(&posting), &operands);
                for operand in operands {
                    assert!(TextPostings.accepts(operand));
                    posting = TextPostings.merge(&[], Some(&posting), &[operand]);
                }
                assert_eq!((&posting, &together), (&encode(&expected), &posting));
                assert_eq!(Blocks::of(&posting).unwrap().decode().unwrap(), expected);
                assert_eq!(TextPostings.deletes(&posting), expected.is_empty());
            }
        }
    }

    #[test]
    fn a_merge_leaves_a_malformed_posting_for_its_reader_to_report() {
        let operand = [1, 0, 1, 1];
        for posting in [
            &[][..],
            &[1],
            &[1, 0, 0, 0, 0, 0],
            &[1, 1, 1, 3, 0, 0, 0, 0, 0],
        ] {
            assert_eq!(TextPostings.merge(&[], Some(posting), &[&operand]), posting);
        }
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            fuzz_posting(&Vec::from_iter(
                (0..random.usize(..40)).map(|_| random.u8(..5)),
            ));
        }
    }
}
