//! Finds the page that covers a key.

use super::epoch::Guard;
use super::{Node, PageId, Space, Tree};
use crate::page::Seek;

/// Enough for a page's header, its fences and the slots of a typical table.
const SEARCHED_BYTES: usize = 640;

/// A page's id, and the head of its chain at the time when it was found.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PageRef<'g> {
    pub id: PageId,
    pub head: Node<'g>,
}

impl Tree {
    #[inline]
    pub fn find_leaf<'g>(&'g self, space: &Space, seek: Seek<'_>, guard: &'g Guard) -> PageRef<'g> {
        self.descend(space, seek, 0, true, guard)
    }

    /// The page on `level` that covers `seek`, if the tree is that tall.
    pub(super) fn find_inner<'g>(
        &'g self,
        space: &Space,
        seek: Seek<'_>,
        level: u8,
        guard: &'g Guard,
    ) -> Option<PageRef<'g>> {
        let page_ref = self.descend(space, seek, level, false, guard);
        (page_ref.head.page().level == level).then_some(page_ref)
    }

    /// The id of the leaf for `key` according to its parent, found without touching the leaf. It
    /// may be stale.
    pub(super) fn leaf_id_from_parent(
        &self,
        space: &Space,
        key: &[u8],
        guard: &Guard,
    ) -> Option<PageId> {
        let parent = self.find_inner(space, Seek::At(key), 1, guard)?;
        parent.head.page().child(Seek::At(key))
    }

    /// The leaf with `id`, if that is still a leaf of `space`. The id may predate `guard`, and so
    /// may have been reused.
    #[inline]
    pub fn leaf_at<'g>(
        &'g self,
        space: &Space,
        id: PageId,
        guard: &'g Guard,
    ) -> Option<PageRef<'g>> {
        let head = self.mapping.get(id, guard)?;
        let page = head.page();
        (page.space == space.id && page.level == 0).then_some(PageRef { id, head })
    }

    /// Whether the base page of `page_ref` is still in the tree, whatever deltas it has gained.
    pub fn has_page<'g>(&'g self, page_ref: PageRef<'g>, guard: &'g Guard) -> bool {
        let head = self.mapping.get(page_ref.id, guard);
        head.is_some_and(|head| head.has_page_of(page_ref.head))
    }

    #[inline]
    fn descend<'g>(
        &'g self,
        space: &Space,
        seek: Seek<'_>,
        level: u8,
        finish_splits: bool,
        guard: &'g Guard,
    ) -> PageRef<'g> {
        let mut id = space.root;
        loop {
            let Some(head) = self.mapping.get(id, guard) else {
                // The page was merged away after we read the link to it.
                id = space.root;
                continue;
            };
            head.prefetch_page(SEARCHED_BYTES);
            let page = head.page();
            id = match (page.range().high, page.right) {
                (Some(high), Some(right)) if seek.reaches(high) => {
                    if finish_splits {
                        self.post(space, page.level + 1, &[(high.to_vec(), right)], guard);
                    }
                    right
                }
                _ if page.level <= level => return PageRef { id, head },
                _ => page.child(seek).unwrap_or(space.root),
            };
        }
    }
}
