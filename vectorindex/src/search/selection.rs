//! Filtered search: restricting a query to some of a shard's rows.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use crate::DocumentId;

/// The set of rows that pass a filter, for example a bitmap. See
/// [`Query::among`](crate::Query::among).
pub trait Selection: Sync {
    /// The number of selected rows.
    fn count(&self) -> u64;

    /// Whether `id` is selected. A beam search calls this for every row that it visits.
    fn contains(&self, id: DocumentId) -> bool;

    /// The ids of all selected rows. Reads are fastest if they are sorted.
    fn ids(&self) -> Box<dyn Iterator<Item = DocumentId> + Send + '_>;

    /// [`Self::ids`], in groups of any size. A selection that can list many ids at once should override it.
    #[doc(hidden)]
    fn id_groups(&self) -> Box<dyn Iterator<Item = Vec<DocumentId>> + Send + '_> {
        let mut ids = self.ids();
        let group = move || Vec::from_iter(ids.by_ref().take(4096));
        Box::new(std::iter::repeat_with(group).take_while(|group| !group.is_empty()))
    }

    /// A range that contains every selected id. A scan of the shard reads nothing outside it.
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
/// A beam search that finds too few selected rows is repeated with a longer candidate list. Before
/// that list reaches 25% of the shard, the search falls back to a scan. So every method returns `k`
/// rows if the shard has that many selected rows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum FilterMethod {
    /// Uses [`Self::Inline`] as long as that is expected to be faster, and otherwise
    /// [`Self::Scan`].
    #[default]
    Auto,
    /// Compares the code of every selected row, or of every row if there is no selection.
    Scan,
    /// Runs a beam search through selected and unselected rows alike, and keeps every selected row
    /// that it visits. The fewer rows near the query are selected, the longer its candidate list
    /// is.
    Inline,
    /// Like [`Self::Inline`], but the distances of selected rows are multiplied by this factor,
    /// which steers the search towards them. The factor is clamped to the range 0.01 to 1. For inner
    /// products, it applies to how far a row falls short of the best so far. A search with a factor
    /// below 1 reads the compact layout, even if the index is packed.
    Beta(f32),
    /// Runs an unfiltered beam search, and keeps the selected rows of its final candidate list. The
    /// list size doubles until the list holds as many selected rows as are to be reranked.
    PostFilter,
}
