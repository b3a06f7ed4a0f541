//! Keeps stubs and inner pages within their share of memory, by collapsing adjacent stubs into
//! range stubs.
//!
//! A clock hand moves over the leaves' parents, keyspace by keyspace. This needs the flusher lock,
//! because only its holder may remove pages, but it does no I/O.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::Ordering::Relaxed;

use super::Engine;
use super::flusher::{Flusher, Position};
use crate::tree::{KeepVacant, MergeOutcome, Node, Space};

impl Engine {
    #[inline]
    pub(super) fn is_index_too_large(&self) -> bool {
        let bytes_max = self.tree_index_bytes_max();
        // If the last full turn could not shrink the index enough, try again only once the index
        // has grown.
        let stuck = self.stuck_index_bytes.get();
        self.memory().index.get() > bytes_max.max(stuck + stuck / 16 + bytes_max / 8)
    }

    /// Collapses stubs until the index is at 7/8 of its share, or for one full turn of the hand.
    pub(super) fn evict_index(&self, flusher: &mut Flusher) {
        if !self.is_index_too_large() {
            return;
        }
        let (index, bytes_max) = (&self.memory().index, self.tree_index_bytes_max());
        let (start, mut has_wrapped) = (flusher.index_hand.clone(), false);
        self.stuck_index_bytes.set(0);
        while index.get() > bytes_max / 8 * 7 {
            if has_wrapped && flusher.index_hand > start {
                self.stuck_index_bytes.set(index.get());
                return;
            }
            let Position { space: id, key } = std::mem::take(&mut flusher.index_hand);
            let Some(space) = self.first_space_from(id) else {
                if std::mem::replace(&mut has_wrapped, true) {
                    self.stuck_index_bytes.set(index.get());
                    return;
                }
                continue;
            };
            // A vacant range stub lets scans skip its tombstones, so it is collapsed into its
            // neighbours only as a last resort.
            let keep = match index.get() < bytes_max / 4 * 5 {
                true => KeepVacant::All,
                false => KeepVacant::Outermost,
            };
            let key = if space.id == id { key } else { Vec::new() };
            let next = self.collapse_at(flusher, &space, &key, keep, |_| true);
            flusher.index_hand = Position::at_or_after(space.id, next);
        }
    }

    /// Collapses the stubs that `wanted` accepts under the parent that covers `key`, and merges that
    /// parent if it can. Returns where the next parent starts.
    pub(super) fn collapse_at(
        &self,
        flusher: &Flusher,
        space: &Space,
        key: &[u8],
        keep: KeepVacant,
        wanted: impl Fn(Node<'_>) -> bool,
    ) -> Option<Vec<u8>> {
        let page_merges_are_due = self.log.is_some() && self.tree.has_shrunk.load(Relaxed);
        let next = self
            .tree
            .collapse_children(space, key, keep, |head, neighbours| {
                let is_small = |head: Node<'_>| {
                    head.is_small_leaf(space) && !head.page().is_vacant_at(SequenceNumber::MAX)
                };
                let awaits_page_merge = page_merges_are_due
                    && is_small(head)
                    && neighbours.into_iter().flatten().any(is_small);
                wanted(head)
                    && !awaits_page_merge
                    && !flusher.updates.has_leaf_in(space.id, head.page().range())
            });
        for level in 2..=self.tree.height(space) {
            let merge = || {
                matches!(
                    self.tree.merge_children(space, level, key),
                    MergeOutcome::Progress
                )
            };
            if std::iter::repeat_with(merge)
                .take_while(|&merged| merged)
                .count()
                == 0
            {
                break;
            }
        }
        next
    }
}
