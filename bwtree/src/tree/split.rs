//! Splits, in two steps.
//!
//! First a page becomes its pieces, linked left to right. The tree is whole from then on. Second,
//! the new pieces are posted to the parent, by the splitter or by any thread that had to move right
//! to reach one. Posting can split the parent in turn. The root keeps its id and grows a level.

use super::epoch::Guard;
use super::mapping::Change;
use super::node::Draft;
use super::page::{Child, Frame};
use super::{Place, Space, Tree};
use crate::page::{KeyRange, Seek};

/// Inner pages are copied at every change, so they stay small whatever the size of the leaves.
const INNER_BYTES_MAX: usize = 4096;
/// Enough that the tree's height is logarithmic however long the keys are.
const CHILDREN_MIN: usize = 4;
/// What a child adds to its parent, besides its fence.
const CHILD_BYTES: usize = 14;

fn inner_bytes_max(space: &Space) -> usize {
    space.page_bytes().min(INNER_BYTES_MAX)
}

/// How many inner pages `children` need.
pub(super) fn inner_pages_for(space: &Space, children: &[Child]) -> usize {
    let bytes: usize = children
        .iter()
        .map(|(low, _)| low.len() + CHILD_BYTES)
        .sum();
    let by_size = bytes.div_ceil(inner_bytes_max(space));
    by_size.min(children.len().div_ceil(CHILDREN_MIN)).max(1)
}

impl Tree {
    /// Drafts the pages that start at `lows` and tile `whole`. The first takes the place of `old`,
    /// if there is one. `build` gets each one's position and frame.
    pub(super) fn draft_pieces<'g, 'a>(
        &self,
        old: Option<Place<'g>>,
        whole: &Frame<'a>,
        lows: &[&'a [u8]],
        mut build: impl FnMut(usize, Frame<'a>) -> Draft<'g>,
    ) -> (Vec<Change<'g>>, Vec<Child>) {
        let (mut changes, mut children) = (Vec::new(), Vec::new());
        let (mut high, mut right) = (whole.range.high, whole.right);
        // Right to left, so that the one slot that other threads use is the last to be swapped.
        for (index, &low) in lows.iter().enumerate().rev() {
            let old = old.filter(|_| index == 0);
            let id = old.map_or_else(|| self.mapping.allocate(), |old| old.id);
            let frame = Frame {
                range: KeyRange { low, high },
                right,
                stored: None,
                ..*whole
            };
            changes.push(Change {
                id,
                old: old.map(|old| old.head),
                new: Some(build(index, frame)),
            });
            children.push((low.to_vec(), id));
            (high, right) = (Some(low), Some(id));
        }
        children.reverse();
        (changes, children)
    }

    /// Replaces the page at `place` by its pieces, unless it has changed. See `draft_pieces`.
    pub(super) fn split<'g, 'a>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        whole: &Frame<'a>,
        lows: &[&'a [u8]],
        build: impl FnMut(usize, Frame<'a>) -> Draft<'g>,
        guard: &'g Guard,
    ) -> bool {
        let (changes, children) = self.draft_pieces(Some(place), whole, lows, build);
        if !self.mapping.replace_all(changes, guard) {
            return false;
        }
        let added = &children[1..];
        if whole.level == 0 {
            space.leaves.add(added.len() as u64);
        }
        self.counters.splits.add(added.len() as u64);
        self.post(space, whole.level + 1, added, guard);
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
        let whole = Frame::whole(space.id, level);
        let (groups, lows) = group(space, &children);
        if groups.len() == 1 {
            return whole.with_children(&children);
        }
        let build = |index: usize, frame: Frame<'_>| frame.with_children(groups[index]);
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
            if self.adopt(space, parent, ours, guard) {
                children = rest;
            }
        }
    }

    fn adopt<'g>(
        &'g self,
        space: &Space,
        parent: Place<'g>,
        new: &[Child],
        guard: &'g Guard,
    ) -> bool {
        let page = parent.head.page();
        // A merge that removes a child also replaces its parent. So a child that is still there,
        // now that the parent has been read, is there when our swap of the parent succeeds.
        let is_missing = |(low, id): &&Child| {
            page.child(Seek::At(low)) != Some(*id) && self.mapping.get(*id, guard).is_some()
        };
        let mut children: Vec<Child> = new.iter().filter(is_missing).cloned().collect();
        if children.is_empty() {
            return true;
        }
        if let [child] = &children[..]
            && let Some(new) = page.with_child(child, inner_bytes_max(space))
        {
            return self
                .mapping
                .replace(parent.id, parent.head, new, guard)
                .is_some();
        }
        children.extend(page.children());
        children.sort_by(|left, right| left.0.cmp(&right.0));

        let (groups, lows) = group(space, &children);
        if groups.len() == 1 {
            let new = page.frame().with_children(&children);
            self.mapping
                .replace(parent.id, parent.head, new, guard)
                .is_some()
        } else if parent.id == space.root {
            let mut changes = Vec::new();
            let new = Some(self.draft_root(space, page.level, children, &mut changes));
            changes.push(Change {
                id: parent.id,
                old: Some(parent.head),
                new,
            });
            self.mapping.replace_all(changes, guard)
        } else {
            let build = |index: usize, frame: Frame<'_>| frame.with_children(groups[index]);
            self.split(space, parent, &page.frame(), &lows, build, guard)
        }
    }
}

/// Shares `children` out among inner pages, and gives each page's low fence.
fn group<'c>(space: &Space, children: &'c [Child]) -> (Vec<&'c [Child]>, Vec<&'c [u8]>) {
    let per_page = children.len().div_ceil(inner_pages_for(space, children));
    children
        .chunks(per_page)
        .map(|group| (group, &group[0].0[..]))
        .unzip()
}
