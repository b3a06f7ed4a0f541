//! Searching some of a shard's rows.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use crate::DocumentId;

/// The rows that pass a filter, such as a bitmap of them.
pub trait Selection: Sync {
    /// How many there are.
    fn count(&self) -> u64;

    /// Whether `id` is one. A beam search asks this of every row that it passes.
    fn contains(&self, id: DocumentId) -> bool;

    /// All of them. Reads are fastest if they are in order.
    fn ids(&self) -> Box<dyn Iterator<Item = DocumentId> + Send + '_>;

    /// A range that holds them all. A scan of the shard reads nothing outside it.
    fn bounds(&self) -> RangeInclusive<DocumentId> {
        DocumentId(0)..=DocumentId(u64::MAX)
    }
}

impl std::fmt::Debug for dyn Selection + '_ {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} rows", self.count())
    }
}

impl Selection for BTreeSet<DocumentId> {
    fn count(&self) -> u64 {
        self.len() as u64
    }

    fn contains(&self, id: DocumentId) -> bool {
        self.contains(&id)
    }

    fn ids(&self) -> Box<dyn Iterator<Item = DocumentId> + Send + '_> {
        Box::new(self.iter().copied())
    }
}

/// How the nearest rows of a [`Selection`] are found.
///
/// A beam search that meets too few of them is made again with a longer list, and gives way to a scan
/// before its list is a quarter of the shard. So every method returns as many rows as it should.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum FilterMethod {
    /// [`Self::Inline`] for as long as it promises to be quicker than [`Self::Scan`].
    #[default]
    Auto,
    /// Compares the code of every selected row, or of every row if there is no selection.
    Scan,
    /// Walks the whole graph, and keeps every selected row that it passes. The list's length
    /// follows the share of rows that are selected near the query.
    Inline,
    /// Likewise, but the distances of selected rows count as this many times as great, which draws
    /// the beam search to them. It is taken to be from 0.01 to 1.
    Beta(f32),
    /// Walks as if there were no filter, and keeps the selected rows of the final list. That
    /// doubles until it has as many as are to be scored.
    PostFilter,
}
