//! Page splits, in two steps.
//!
//! First a page is replaced by its pieces, linked left to right. Every key is reachable from then
//! on. Second, the new pieces are *posted* (inserted) into the parent, by the splitting thread or
//! by any thread that had to follow a right link to reach one. Posting can split the parent in
//! turn. The root keeps its id and grows a level.

use super::epoch::Guard;
use super::mapping::Change;
use super::node::Draft;
use super::page::{Child, PageMeta};
use super::{PageRef, Space, Tree};
use crate::page::{KeyRange, PrefixedKey, Row, Seek};

/// Inner pages are copied at every change, so they stay small whatever the size of the leaves.
const INNER_BYTES_MAX: usize = 4096;
/// The fewest children of a full inner page. It keeps the tree's height logarithmic however long
/// the keys are.
const CHILDREN_MIN: usize = 4;
/// What a child adds to its parent, besides its fence.
const CHILD_BYTES: usize = 14;
/// A page stores its fences' common prefix once, but a page merge or a split copies every fence in
/// full. This bounds that copy.
const FENCE_BYTES_PER_PAGE_MAX: usize = 256 << 10;

/// How many inner pages are needed for `copies` times these children: one for each of the sorted
/// `fences`, and a first child, whose fence a page does not store.
fn inner_pages_for<'k>(
    space: &Space,
    fences: impl DoubleEndedIterator<Item = PrefixedKey<'k>> + ExactSizeIterator + Clone,
    copies: usize,
) -> usize {
    let ends = fences.clone().next().zip(fences.clone().next_back());
    let prefix = ends.map_or(0, |(first, last)| first.shared_len(last));
    let count = fences.len();
    let fence_bytes: usize = fences.map(PrefixedKey::len).sum();
    let bytes = fence_bytes - count * prefix + (count + 1) * CHILD_BYTES;
    let by_size = (copies * bytes).div_ceil(space.page_bytes().min(INNER_BYTES_MAX));
    let by_fences = (copies * fence_bytes).div_ceil(FENCE_BYTES_PER_PAGE_MAX);
    let by_count = (copies * (count + 1)).div_ceil(CHILDREN_MIN);
    by_size.max(by_fences).min(by_count).max(1)
}

/// Whether `count` fences fill more than half of an inner page, however short they are.
pub(super) fn overfill_half_an_inner_page(space: &Space, count: usize) -> bool {
    2 * (count + 1) > CHILDREN_MIN
        && 2 * count * CHILD_BYTES > space.page_bytes().min(INNER_BYTES_MAX)
}

pub(super) fn fills_half_an_inner_page_at_most(space: &Space, fences: &[PrefixedKey<'_>]) -> bool {
    inner_pages_for(space, fences.iter().copied(), 2) == 1
}

impl Tree {
    /// Drafts pages that start at `lows` and together cover the range of `whole`. The first
    /// replaces `old`, if there is one. `build` gets each page's index and metadata.
    pub(super) fn draft_pieces<'g, 'a>(
        &self,
        old: Option<PageRef<'g>>,
        whole: &PageMeta<'a>,
        lows: &[&'a [u8]],
        mut build: impl FnMut(usize, PageMeta<'a>) -> Draft<'g>,
    ) -> (Vec<Change<'g>>, Vec<Child>) {
        let (mut changes, mut children) = (Vec::new(), Vec::new());
        let (mut high, mut right) = (whole.range.high, whole.right);
        // Right to left, so that the one slot that other threads use is the last to be swapped.
        for (index, &low) in lows.iter().enumerate().rev() {
            let old = old.filter(|_| index == 0);
            let id = old.map_or_else(|| self.mapping.allocate(), |old| old.id);
            let meta = PageMeta {
                range: KeyRange { low, high },
                right,
                stored: None,
                ..*whole
            };
            changes.push(Change {
                id,
                old: old.map(|old| old.head),
                new: Some(build(index, meta)),
            });
            children.push((low.to_vec(), id));
            (high, right) = (Some(low), Some(id));
        }
        children.reverse();
        (changes, children)
    }

    /// Publishes the drafted pieces of a page on `level`, unless that page has changed.
    pub(super) fn commit_split<'g>(
        &'g self,
        space: &Space,
        level: u8,
        (changes, children): (Vec<Change<'g>>, Vec<Child>),
        guard: &'g Guard,
    ) -> bool {
        if !self.mapping.replace_all(changes, guard) {
            return false;
        }
        let added = &children[1..];
        if level == 0 {
            space.leaves.add(added.len() as u64);
        }
        self.counters.splits.add(added.len() as u64);
        self.post(space, level + 1, added, guard);
        true
    }

    /// Drafts a root on `level` or above for `children`, adding any levels between to `changes`.
    pub(super) fn draft_root<'g>(
        &self,
        space: &Space,
        level: u8,
        children: Vec<Child>,
        changes: &mut Vec<Change<'g>>,
    ) -> Draft<'g> {
        let whole = PageMeta::whole(space.id, level);
        let (groups, lows) = group(space, &children);
        if groups.len() == 1 {
            return whole.with_children(&children);
        }
        let build = |index: usize, meta: PageMeta<'_>| meta.with_children(groups[index]);
        let (pieces, parents) = self.draft_pieces(None, &whole, &lows, build);
        changes.extend(pieces);
        self.draft_root(space, level + 1, parents, changes)
    }

    /// Makes sure that the pages on `level` have `children`, which are in order.
    pub(super) fn post(&self, space: &Space, level: u8, mut children: &[Child], guard: &Guard) {
        while let Some((low, _)) = children.first() {
            // If the level is gone, these children were posted and have been merged away since.
            let Some(parent) = self.find_inner(space, Seek::At(low), level, guard) else {
                return;
            };
            let range = parent.head.page().range();
            let (ours, rest) =
                children.split_at(children.partition_point(|c| range.ends_after(&c.0)));
            if self.insert_children(space, parent, ours, guard) {
                children = rest;
            }
        }
    }

    fn insert_children<'g>(
        &'g self,
        space: &Space,
        parent: PageRef<'g>,
        new: &[Child],
        guard: &'g Guard,
    ) -> bool {
        let page = parent.head.page();
        // A page merge that removes a child also replaces its parent. So a child that still exists
        // after the parent has been read also exists when our compare-and-swap of the parent
        // succeeds.
        let is_missing = |(low, id): &&Child| {
            page.child(Seek::At(low)) != Some(*id) && self.mapping.get(*id, guard).is_some()
        };
        let missing: Vec<&Child> = new.iter().filter(is_missing).collect();
        if missing.is_empty() {
            return true;
        }
        let fits =
            |rows: &[Row<'_>]| inner_pages_for(space, rows.iter().map(|row| row.key), 1) == 1;
        if let Some(new) = page.with_more_children(&missing, fits) {
            return self
                .mapping
                .replace(parent.id, parent.head, new, guard)
                .is_some();
        }
        let mut children: Vec<Child> = missing
            .into_iter()
            .cloned()
            .chain(page.children())
            .collect();
        children.sort_by(|left, right| left.0.cmp(&right.0));
        self.replace_children(space, parent, children, guard)
    }

    /// Splits each inner page above `key` that has too many children.
    pub(super) fn split_parents(&self, space: &Space, key: &[u8], guard: &Guard) {
        let parents =
            (1..=u8::MAX).map_while(|level| self.find_inner(space, Seek::At(key), level, guard));
        for parent in parents {
            let children = parent.head.page().children();
            // If this loses a race, the page splits when it next gains a child.
            if group(space, &children).0.len() > 1 {
                self.replace_children(space, parent, children, guard);
            }
        }
    }

    /// Gives `parent` these `children`, and splits it as needed. Returns false if it has changed.
    fn replace_children<'g>(
        &'g self,
        space: &Space,
        parent: PageRef<'g>,
        children: Vec<Child>,
        guard: &'g Guard,
    ) -> bool {
        let page = parent.head.page();
        let (groups, lows) = group(space, &children);
        if parent.id == space.root {
            let mut changes = Vec::new();
            let new = Some(self.draft_root(space, page.level, children, &mut changes));
            changes.push(Change {
                id: parent.id,
                old: Some(parent.head),
                new,
            });
            self.mapping.replace_all(changes, guard)
        } else {
            let build = |index: usize, meta: PageMeta<'_>| meta.with_children(groups[index]);
            let pieces = self.draft_pieces(Some(parent), &page.meta(), &lows, build);
            self.commit_split(space, page.level, pieces, guard)
        }
    }
}

/// Divides `children` among inner pages. Returns each page's children, and each page's low fence.
fn group<'c>(space: &Space, children: &'c [Child]) -> (Vec<&'c [Child]>, Vec<&'c [u8]>) {
    let fences = children[1..]
        .iter()
        .map(|(low, _)| PrefixedKey::from(&low[..]));
    let per_page = children.len().div_ceil(inner_pages_for(space, fences, 1));
    children
        .chunks(per_page)
        .map(|group| (group, &group[0].0[..]))
        .unzip()
}
