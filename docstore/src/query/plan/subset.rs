//! Sets of documents, as the vector index takes them.

use std::ops::{Range, RangeInclusive};

use chainleaf_vectorindex::{DocumentId, Selection};
use roaring::RoaringTreemap;

pub(crate) struct Subset<'a> {
    rows: &'a RoaringTreemap,
    count: u64,
}

impl<'a> Subset<'a> {
    pub fn new(rows: &'a RoaringTreemap) -> Self {
        Self {
            rows,
            count: rows.len(),
        }
    }
}

impl Selection for Subset<'_> {
    fn count(&self) -> u64 {
        self.count
    }

    fn contains(&self, id: DocumentId) -> bool {
        self.rows.contains(id.0)
    }

    fn ids(&self) -> Box<dyn Iterator<Item = DocumentId> + Send + '_> {
        Box::new(self.rows.iter().map(DocumentId))
    }
}

/// A non-empty range of document numbers.
pub(crate) struct Window(pub Range<u64>);

impl Selection for Window {
    fn count(&self) -> u64 {
        self.0.end - self.0.start
    }

    fn contains(&self, id: DocumentId) -> bool {
        self.0.contains(&id.0)
    }

    fn ids(&self) -> Box<dyn Iterator<Item = DocumentId> + Send + '_> {
        Box::new(self.0.clone().map(DocumentId))
    }

    fn bounds(&self) -> RangeInclusive<DocumentId> {
        DocumentId(self.0.start)..=DocumentId(self.0.end - 1)
    }
}
