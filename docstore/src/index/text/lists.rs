//! The postings of a term or a phrase, bucket by bucket.
//!
//! A ranking reads each list twice: to count its documents, and then to score them. So short lists are kept
//! in between.

use std::collections::BTreeMap;
use std::sync::Arc;

use chainleaf_bwtree::Entry;
use chainleaf_vectorindex::DocumentId;

use super::TextIndex;
use super::posting::{self, Blocks, Occurrence};
use crate::index::property::reader::BYTES_PER_READ;
use crate::partition::reader::PartitionReader;
use crate::text::clause::Clause;
use crate::text::matcher::Matcher;
use crate::{Error, Result};

/// The lists of terms are kept until they take this much. Those of phrases are always kept.
const KEPT_BYTES_MAX: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Posting {
    pub bucket: u32,
    bytes: Bytes,
}

#[derive(Clone, Debug)]
enum Bytes {
    Stored(Entry),
    /// The index has no positions, so a phrase's posting is made from the documents.
    Made(Arc<[u8]>),
}

impl Posting {
    fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Stored(entry) => entry.value(),
            Bytes::Made(bytes) => bytes,
        }
    }

    pub fn blocks(&self, reader: &PartitionReader<'_>) -> Result<Blocks<'_>> {
        Blocks::of(self.bytes()).ok_or_else(|| Self::malformed(reader))
    }

    pub fn malformed(reader: &PartitionReader<'_>) -> Error {
        reader.partition.malformed("a posting of a text index")
    }
}

/// Postings, in order of bucket.
pub(crate) type List<'a> = Box<dyn Iterator<Item = Result<Posting>> + 'a>;

/// The lists that one query has read from one snapshot, by the number of their index and their clause.
#[derive(Debug, Default)]
pub(crate) struct KeptLists {
    lists: BTreeMap<u32, BTreeMap<Clause, Vec<Posting>>>,
    bytes: usize,
}

impl KeptLists {
    fn get(&self, index: &TextIndex, clause: &Clause) -> Option<&[Posting]> {
        Some(self.lists.get(&index.number)?.get(clause)?)
    }
}

impl TextIndex {
    pub(super) fn postings<'a>(
        &self,
        reader: &'a PartitionReader<'a>,
        term: &str,
    ) -> impl Iterator<Item = Result<Posting>> + use<'a> {
        reader
            .snapshot
            .prefix(&self.keys, posting::prefix(term))
            .map(|entry| {
                let entry = entry?;
                reader.stats().posting_reads += 1 + (entry.value().len() / BYTES_PER_READ) as u64;
                let (_, bucket) =
                    posting::parse_key(entry.key()).ok_or_else(|| Posting::malformed(reader))?;
                let bytes = Bytes::Stored(entry);
                Ok(Posting { bucket, bytes })
            })
    }

    /// The list of a term or a phrase.
    pub fn list<'a>(
        &self,
        reader: &'a PartitionReader<'a>,
        clause: &Clause,
        kept: &'a KeptLists,
    ) -> Result<List<'a>> {
        Ok(match (kept.get(self, clause), clause) {
            (Some(postings), _) => Box::new(postings.iter().cloned().map(Ok)),
            (None, Clause::Term(term)) => Box::new(self.postings(reader, term)),
            (None, _) => Box::new(self.make_postings(reader, clause)?.into_iter().map(Ok)),
        })
    }

    /// How many documents have a term or a phrase.
    pub fn frequency(
        &self,
        reader: &PartitionReader<'_>,
        clause: &Clause,
        kept: &mut KeptLists,
    ) -> Result<u64> {
        let is_term = matches!(clause, Clause::Term(_));
        let mut documents = 0;
        let mut bytes = kept.bytes;
        let mut postings = Some(Vec::new());
        for posting in self.list(reader, clause, kept)? {
            let posting = posting?;
            documents += posting.blocks(reader)?.documents as u64;
            bytes += size_of::<Posting>() + posting.bytes().len();
            postings.take_if(|_| is_term && bytes > KEPT_BYTES_MAX);
            if let Some(postings) = &mut postings {
                postings.push(posting);
            }
        }
        if let Some(postings) = postings {
            kept.bytes = bytes;
            kept.lists
                .entry(self.number)
                .or_default()
                .insert(clause.clone(), postings);
        }
        Ok(documents)
    }

    /// Analyses each document that has all the terms of `phrase`.
    fn make_postings(&self, reader: &PartitionReader<'_>, phrase: &Clause) -> Result<Vec<Posting>> {
        let matcher = Matcher::new(self.language, [phrase]);
        let candidates = self.candidates(reader, phrase)?;
        let mut numbers = candidates.iter().peekable();
        let mut postings = Vec::new();
        while let Some((bucket, _)) = numbers.peek().copied().map(posting::split) {
            let in_bucket = std::iter::from_fn(|| {
                numbers.next_if(|&number| posting::split(number).0 == bucket)
            });
            let mut documents = Vec::new();
            for document in reader.in_groups(in_bucket.map(DocumentId)) {
                let document = document?;
                let found = self
                    .path
                    .get(&document.body)
                    .and_then(|text| matcher.count(text));
                documents.extend(found.filter(|found| found.counts[0] > 0).map(|found| {
                    Occurrence {
                        offset: posting::split(document.number.0).1,
                        count: found.counts[0],
                        length: found.length,
                    }
                }));
            }
            let bytes = Bytes::Made(posting::encode(&documents).into());
            postings.push(Posting { bucket, bytes });
        }
        Ok(postings)
    }
}
