//! Sets of documents, as the vector index takes them.

use std::ops::{Range, RangeInclusive};

use chainleaf_vectorindex::{DocumentId, Selection};
use roaring::{RoaringBitmap, RoaringTreemap};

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

/// The ids of `bitmap`, whose upper halves are `high`. A loop inside the bitmap is several times as fast as one call
/// for each id, so they are copied out in groups.
fn groups_of(high: u32, bitmap: &RoaringBitmap) -> impl Iterator<Item = Vec<DocumentId>> {
    const GROUP_SPAN: u32 = 4096;
    let mut from = Some(0);
    std::iter::from_fn(move || {
        let first = bitmap.range(from?..).next()?;
        let last = first | (GROUP_SPAN - 1);
        from = last.checked_add(1);
        let mut ids = Vec::with_capacity(GROUP_SPAN as usize);
        bitmap
            .range(first..=last)
            .for_each(|low| ids.push(DocumentId(u64::from(high) << 32 | u64::from(low))));
        Some(ids)
    })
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

    fn id_groups(&self) -> Box<dyn Iterator<Item = Vec<DocumentId>> + Send + '_> {
        Box::new(
            self.rows
                .bitmaps()
                .flat_map(|(high, bitmap)| groups_of(high, bitmap)),
        )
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subset_lists_its_ids_in_order() {
        let edges = [u32::MAX.into(), 1 << 32, u64::MAX];
        let rows =
            RoaringTreemap::from_iter((0..9000).chain((9000..200_000).step_by(7)).chain(edges));
        assert!(
            Subset::new(&rows)
                .id_groups()
                .flatten()
                .eq(rows.iter().map(DocumentId))
        );
    }
}
