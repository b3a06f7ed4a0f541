//! Turns document changes into merges on postings.

use chainleaf_bwtree::{Batch, Keyspace};
use chainleaf_vectorindex::DocumentId;

use super::posting;

/// The changes that one batch makes to postings. Each is a key, an offset in the key's bucket, and
/// whether the document is added or removed.
#[derive(Default)]
pub(crate) struct PostingUpdates(Vec<(Vec<u8>, u16, bool)>);

impl PostingUpdates {
    /// Notes that the terms of a document change from `old` to `new`. Both are sorted.
    pub fn replace(&mut self, number: DocumentId, mut old: Vec<Vec<u8>>, mut new: Vec<Vec<u8>>) {
        let kept: Vec<_> = old
            .extract_if(.., |term| new.binary_search(term).is_ok())
            .collect();
        new.retain(|term| kept.binary_search(term).is_err());
        let (bucket, offset) = posting::split(number.0);
        for (terms, added) in [(old, false), (new, true)] {
            self.0.extend(terms.into_iter().map(|mut key| {
                key.extend(bucket);
                (key, offset, added)
            }));
        }
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    /// Adds one merge for each posting.
    pub fn write(&mut self, postings: &Keyspace, batch: &mut Batch) {
        // The sort is stable, so the later of two changes to one document wins.
        self.0.sort_by(|a, b| (&a.0, a.1).cmp(&(&b.0, b.1)));
        for changes in self.0.chunk_by(|a, b| a.0 == b.0) {
            let latest = changes.chunk_by(|a, b| a.1 == b.1).filter_map(<[_]>::last);
            batch.merge(
                postings,
                &changes[0].0,
                posting::operand(latest.map(|change| (change.1, change.2))),
            );
        }
    }
}
