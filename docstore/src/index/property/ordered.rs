//! Reads the values at one path in order, each with its documents.

use chainleaf_bwtree::{Entry, Iter};
use roaring::RoaringTreemap;

use super::lookup::{EVERYTHING, Lookup, Span, after, every_value};
use super::reader::{BYTES_PER_READ, Candidates, WIDE_READS};
use super::{posting, term};
use crate::Result;
use crate::partition::reader::PartitionReader;

/// The values in a span, each as the index encodes it.
pub(crate) struct Values<'a> {
    reader: &'a PartitionReader<'a>,
    postings: Iter,
    /// The length of what precedes the value in a key.
    prefix_bytes: usize,
    descending: bool,
    /// The first posting of the next value, if it has been read.
    ahead: Option<Entry>,
}

impl Values<'_> {
    fn next_posting(&mut self) -> Result<Option<Entry>> {
        let posting = match self.ahead.take() {
            Some(posting) => return Ok(Some(posting)),
            None if self.descending => self.postings.next_back().transpose()?,
            None => self.postings.next().transpose()?,
        };
        let reads = posting
            .as_ref()
            .map_or(0, |posting| 1 + posting.value().len() / BYTES_PER_READ);
        self.reader.stats().posting_reads += reads as u64;
        Ok(posting)
    }

    pub fn next_value(&mut self) -> Result<Option<(Vec<u8>, RoaringTreemap)>> {
        let mut value = None::<Vec<u8>>;
        let mut rows = posting::Union::default();
        while let Some(posting) = self.next_posting()? {
            let key = posting.key();
            let malformed = || {
                self.reader
                    .partition
                    .malformed(format_args!("the posting at key {key:02x?}"))
            };
            let own = posting::parse_key(key).and_then(|(term, _)| term.get(self.prefix_bytes..));
            let own = own.ok_or_else(malformed)?;
            if value.get_or_insert_with(|| own.to_vec()) != own {
                self.ahead = Some(posting);
                break;
            }
            rows.add(key, posting.value()).ok_or_else(malformed)?;
        }
        Ok(value.map(|value| (value, rows.finish())))
    }
}

impl PartitionReader<'_> {
    /// The values at `path` that are within `span`, starting at `from` if that is given.
    pub fn values(
        &self,
        path: &[u8],
        mut span: Span,
        from: Option<&[u8]>,
        descending: bool,
    ) -> Values<'_> {
        match from {
            Some(from) if descending => span.end = span.end.min(after(from)),
            Some(from) => span.start = span.start.max(from.to_vec()),
            None => {}
        }
        let keys = term::join(path, &span.start)..term::join(path, (&span.end).max(&span.start));
        Values {
            reader: self,
            postings: self.snapshot.range(&self.property_index().postings, keys),
            prefix_bytes: term::join(path, &[]).len(),
            descending,
            ahead: None,
        }
    }

    /// The documents that the index lists with no value at `path`. It reads every posting of the path.
    pub fn documents_without(&self, path: &[u8]) -> Result<RoaringTreemap> {
        let with_value = Lookup::Terms {
            path: path.to_vec(),
            spans: vec![every_value()],
        };
        let (Candidates { rows, .. }, _) = self.look_up(
            &Lookup::Difference([EVERYTHING, with_value].into()),
            u64::MAX,
        )?;
        Ok(rows.unwrap_or_default() - self.unindexed_documents()?)
    }

    /// The documents that have too many values to be indexed.
    pub fn unindexed_documents(&self) -> Result<RoaringTreemap> {
        let (Candidates { rows, .. }, _) = self.look_up(&Lookup::Union(Vec::new()), u64::MAX)?;
        Ok(rows.unwrap_or_default())
    }

    /// Whether `path` may have more than `count` postings. It may if they cannot be counted by the
    /// [deadline](super::wide_reads).
    pub fn may_have_more_postings(&self, path: &[u8], count: u64) -> Result<bool> {
        let mut values = self.values(path, every_value(), None, false);
        for seen in 1..=count.saturating_add(1) {
            if values.next_posting()?.is_none() {
                return Ok(false);
            }
            if seen.is_multiple_of(WIDE_READS) && self.wide_reads.borrow().must_stop() {
                break;
            }
        }
        Ok(true)
    }
}
