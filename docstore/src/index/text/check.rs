//! Compares a text index with the documents.

use super::posting::{self, Blocks};
use super::{TOTALS_KEY, TextIndex};
use crate::index::Checker;
use crate::index::digest::Digest;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::text::bm25::Totals;
use crate::{Checked, Result};

pub(super) struct TextChecker<'a> {
    /// `None` if it is being built or dropped.
    index: Option<&'a TextIndex>,
    reader: &'a PartitionReader<'a>,
    /// What the documents visited so far should have in the index.
    digest: Digest,
    totals: Totals,
}

impl<'a> TextChecker<'a> {
    pub fn new(index: &'a TextIndex, reader: &'a PartitionReader<'a>) -> Self {
        Self {
            index: Some(index).filter(|&index| reader.indexes.is_ready(index)),
            reader,
            digest: Digest::default(),
            totals: Totals::default(),
        }
    }
}

/// `None` unless `value` is exactly what a merge would have written for its documents.
fn add_posting(digest: &mut Digest, key: &[u8], value: &[u8]) -> Option<()> {
    let (term, bucket) = posting::parse_key(key)?;
    let documents = Blocks::of(value)?.decode()?;
    for document in &documents {
        let number = posting::join(bucket, document.offset);
        digest.add((term, number, document.count, document.length));
    }
    let is_ordered = documents.is_sorted_by(|a, b| a.offset < b.offset);
    (is_ordered && !documents.is_empty() && posting::encode(&documents) == value).then_some(())
}

impl Checker for TextChecker<'_> {
    fn visit(&mut self, document: &StoredDocument, _: &mut Checked) -> Result<()> {
        if let Some(terms) = self.index.and_then(|index| index.terms_of(&document.body)) {
            self.totals.documents += 1;
            self.totals.words += u64::from(terms.length);
            for (term, count) in terms.iter() {
                (self.digest).add((term.as_bytes(), document.number.0, count, terms.length));
            }
        }
        Ok(())
    }

    fn finish(&mut self, checked: &mut Checked) -> Result<()> {
        let Some(index) = self.index else {
            return Ok(());
        };
        let path = &index.path;
        let mut stored = Digest::default();
        for entry in self.reader.snapshot.iter(&index.keys) {
            let entry = entry?;
            let key = entry.key();
            if key != TOTALS_KEY && add_posting(&mut stored, key, entry.value()).is_none() {
                checked.report(format!(
                    "the text index on {path} has a malformed posting at key {key:02x?}"
                ));
            }
        }
        if stored != self.digest {
            checked.report(format!(
                "the text index on {path} differs from the documents: it lists {} terms, and they have {}",
                stored.items, self.digest.items
            ));
        }
        let totals = index.totals(self.reader)?;
        if totals != self.totals {
            checked.report(format!(
                "the text index on {path} counts {} words in {} documents, and there are {} in {}",
                totals.words, totals.documents, self.totals.words, self.totals.documents
            ));
        }
        Ok(())
    }
}
