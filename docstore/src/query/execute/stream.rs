//! A query with no order, whose rows come in the order of their documents' insertion.

use chainleaf_vectorindex::DocumentId;

use super::statement::{Execution, Place};
use crate::Result;
use crate::document::memory_bytes;
use crate::document::order::Ordered;
use crate::partition::ordinals::Run;

impl Execution<'_> {
    /// Up to `count` results from the place `from` on, and fewer once they take `bytes_max`.
    pub fn stream(
        mut self,
        from: &Place,
        count: usize,
        bytes_max: usize,
    ) -> Result<Run<Ordered, Place>> {
        let mut start = Place {
            document: self.reader.number_from(from.document)?,
            joined: Vec::new(),
        };
        if !from.joined.is_empty()
            && let Some(document) = self.reader.number_with(from.document)?
        {
            start = Place {
                document,
                joined: from.joined.clone(),
            };
        }
        let candidates = self.take_candidates()?;
        let mut items = Vec::new();
        let mut bytes = 0;
        let mut next = self.rows_of(&candidates, &start, &mut |row, document, joined| {
            if let Some(result) = row.owned(&self.statement.result) {
                bytes += memory_bytes(&result);
                let joined = joined.to_vec();
                items.push((Place { document, joined }, Ordered(result)));
            }
            items.len() >= count || bytes >= bytes_max
        })?;
        self.cache.candidates = Some(candidates);
        if let Some(next) = &mut next {
            next.document = self.reader.ordinals(&[DocumentId(next.document)])?[0];
        }
        Ok(Run { items, next })
    }
}
