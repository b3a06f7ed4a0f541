//! Turns the changes of one batch into one merge for each posting.

use chainleaf_bwtree::Batch;

use super::posting::{self, Occurrence};
use super::{TOTALS_KEY, TextIndex};
use crate::Result;
use crate::index::{Cause, Entry, Mutation, Staged, Stager, unpack};
use crate::metering::stats::Writes;
use crate::partition::reader::PartitionReader;
use crate::text::terms::Terms;

pub(super) struct TextStager<'a> {
    index: &'a TextIndex,
    reader: &'a PartitionReader<'a>,
    /// In the order of the writes.
    texts: Vec<Text>,
}

/// A document's text that is added to the index, or removed from it.
struct Text {
    number: u64,
    terms: Terms,
    is_added: bool,
}

/// One term of a [`Text`].
struct Change<'a> {
    /// The term's first bytes, which settle most comparisons.
    head: u64,
    term: &'a str,
    /// The position of the text in the batch.
    text: u32,
    count: u32,
}

fn head_of(term: &str) -> u64 {
    let mut head = [0; 8];
    let length = term.len().min(head.len());
    head[..length].copy_from_slice(&term.as_bytes()[..length]);
    u64::from_be_bytes(head)
}

impl<'a> TextStager<'a> {
    pub fn new(index: &'a TextIndex, reader: &'a PartitionReader<'a>) -> Self {
        Self {
            index,
            reader,
            texts: Vec::new(),
        }
    }

    fn write_totals(&self, batch: &mut Batch) -> Result<()> {
        let mut totals = self.index.totals(self.reader)?;
        for text in &self.texts {
            let sign = if text.is_added { 1 } else { -1 };
            totals.documents = totals.documents.saturating_add_signed(sign);
            totals.words = totals
                .words
                .saturating_add_signed(sign * i64::from(text.terms.length));
        }
        let fields = [totals.documents, totals.words].map(u64::to_le_bytes);
        batch.put(&self.index.keys, TOTALS_KEY, fields.as_flattened());
        Ok(())
    }

    /// Returns how many terms of documents changed.
    fn write_postings(&mut self, batch: &mut Batch) -> u64 {
        // Both sorts keep the changes to one document in the order of the writes.
        self.texts.sort_by_key(|text| text.number);
        let texts = &self.texts;
        let mut changes =
            Vec::with_capacity(texts.iter().map(|text| text.terms.iter().len()).sum());
        for (text, position) in texts.iter().zip(0..) {
            changes.extend(text.terms.iter().map(|(term, count)| Change {
                head: head_of(term),
                term,
                text: position,
                count: if text.is_added { count } else { 0 },
            }));
        }
        changes.sort_unstable_by_key(|change| (change.head, change.text));
        for same_head in changes.chunk_by_mut(|a, b| a.head == b.head) {
            if same_head[0].term.len() >= size_of::<u64>() {
                same_head.sort_by_key(|change| change.term);
            }
        }

        let text_of = |change: &Change<'_>| &texts[change.text as usize];
        let bucket_of = |change: &Change<'_>| posting::split(text_of(change).number).0;
        let is_same_key = |a: &Change<'_>, b: &Change<'_>| {
            a.head == b.head && a.term == b.term && bucket_of(a) == bucket_of(b)
        };
        let (mut key, mut operand) = (Vec::new(), Vec::new());
        let mut changed = 0;
        for of_key in changes.chunk_by(is_same_key) {
            key.clear();
            operand.clear();
            posting::push_key(&mut key, of_key[0].term, bucket_of(&of_key[0]));
            let of_documents = of_key.chunk_by(|a, b| text_of(a).number == text_of(b).number);
            for last in of_documents.filter_map(<[_]>::last) {
                let change = Occurrence {
                    offset: posting::split(text_of(last).number).1,
                    count: last.count,
                    length: text_of(last).terms.length,
                };
                posting::push_change(&mut operand, change);
                changed += 1;
            }
            batch.merge(&self.index.keys, &key, &operand);
        }
        changed
    }
}

impl Stager for TextStager<'_> {
    fn stage(
        &mut self,
        mutation: &Mutation<'_>,
        entry: Option<Entry>,
        _: &mut Batch,
    ) -> Result<()> {
        let index = self.index;
        let number = mutation.number.0;
        let is_backfill = matches!(mutation.cause, Cause::Backfill) && mutation.old.is_none();
        let [old_text, new_text] =
            [mutation.old, mutation.new].map(|document| index.path.get(&document?.body));
        if old_text == new_text || !is_backfill && !self.reader.indexes.covers(index, number) {
            return Ok(());
        }
        let old = mutation.old.and_then(|old| index.terms_of(&old.body));
        for (terms, is_added) in [(old, false), (entry.map(unpack), true)] {
            self.texts.extend(terms.map(|terms| Text {
                number,
                terms,
                is_added,
            }));
        }
        Ok(())
    }

    fn finish(&mut self, batch: &mut Batch, work: &mut Writes) -> Result<Staged> {
        if !self.texts.is_empty() {
            self.write_totals(batch)?;
            work.terms += self.write_postings(batch);
            self.texts = Vec::new();
        }
        Ok(Staged::default())
    }
}
