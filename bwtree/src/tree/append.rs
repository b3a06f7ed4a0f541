//! Adds the stubs of a bulk load's leaves at the end of a tree.

use super::page::PageMeta;
use super::{Content, Space, Tree, epoch};
use crate::page::{KeyRange, OwnedRange, Seek, Stored};

impl Tree {
    /// Splits `leaves` off the last leaf of `space`. They must reach to the end of the keys, and that
    /// leaf must have no row in their range, have no deltas, and not be a range stub. Returns its new
    /// range and its copy on disk, if it has both.
    pub fn append_stubs(
        &self,
        space: &Space,
        leaves: &[(KeyRange<'_>, Stored)],
    ) -> Option<(OwnedRange, Stored)> {
        // An eviction can change the last leaf first.
        loop {
            let guard = &epoch::pin();
            let last = self.find_leaf(space, Seek::End, guard);
            let (page, whole) = (last.head.page(), last.head.page().meta());
            let rest = KeyRange {
                high: Some(leaves[0].0.low),
                ..whole.range
            };
            let kept = Some(rest).filter(|rest| !rest.is_empty());
            let ranges = kept.iter().chain(leaves.iter().map(|(range, _)| range));
            let lows: Vec<&[u8]> = ranges.map(|range| range.low).collect();
            let build = |index: usize, meta: PageMeta<'_>| match (
                index.checked_sub(kept.is_some().into()),
                page.stored(),
            ) {
                (Some(new), _) => PageMeta { lost: None, ..meta }
                    .into_stub(Content::Evicted, leaves[new].1.clone()),
                (None, Some(stored)) => meta.into_stub(Content::Evicted, stored),
                (None, None) => meta.with_table(page.table_bytes()),
            };
            let pieces = self.draft_pieces(Some(last), &whole, &lows, build);
            if self.commit_split(space, 0, pieces, guard) {
                return kept.map(KeyRange::to_owned).zip(page.stored());
            }
        }
    }
}
