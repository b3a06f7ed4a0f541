//! Page merges: joins small neighbouring pages, so that a shrinking tree frees pages. This is
//! unrelated to merge operators.
//!
//! A page merge atomically replaces the parent, the leftmost page and the pages that it absorbs. So
//! it cannot race with a split of any of them, or with a write: if one of those swaps first, the
//! merge is simply not made. A page merges only with children of its own parent. Parents merge in
//! turn, and a root with a single inner child is replaced by that child's contents.
//!
//! Leaves split above their page size, but merge only up to 50% of it, so they do not alternate
//! between the two.

use bumpalo::Bump;
use chainleaf_lss::SequenceNumber;

use super::consolidate::draft_leaf;
use super::epoch::{self, Guard};
use super::fold::{Folded, Folder};
use super::mapping::Change;
use super::node::Draft;
use super::page::{Child, Frame};
use super::split::{fills_half_an_inner_page_at_most, overfill_half_an_inner_page};
use super::{Content, Node, Place, Space, Tree};
use crate::page::{KeyRange, Seek};

/// The outcome of [`Tree::merge_children`].
#[derive(Debug)]
pub(crate) enum Merging {
    /// It merged some pages. There may be more.
    Progress,
    /// The leaves with these low fences must be loaded first.
    NeedsLeaves(Vec<Vec<u8>>),
    /// A small leaf has a range stub beside it. The stub must first be expanded at this fence, so
    /// that the neighbouring leaf has a stub of its own.
    NeedsStub { fence: Vec<u8>, is_before: bool },
    /// There is nothing to merge here, or another thread got in the way. The next parent on the
    /// level starts at this key.
    Done(Option<Vec<u8>>),
}

impl Tree {
    /// Makes one merge among the children of the page on `level` that covers `key`.
    pub fn merge_children(&self, space: &Space, level: u8, key: &[u8]) -> Merging {
        let guard = &epoch::pin();
        let Some(parent) = self.find_inner(space, Seek::At(key), level, guard) else {
            return Merging::Done(None);
        };
        let done = Merging::Done(parent.head.page().range().high.map(<[u8]>::to_vec));
        let mut children = parent.head.page().children();
        let Some(places) = self.places_of(&children, guard) else {
            return done;
        };

        let (changes, absorbed_leaves) = if let [only] = places[..]
            && parent.id == space.root
            && level > 1
            && only.head.page().right.is_none()
        {
            let page = only.head.page();
            let root = page.frame().with_children(&page.children());
            (vec![change(only, None), change(parent, Some(root))], 0)
        } else {
            let run_at = |start| (start, mergeable_len(space, &places[start..]));
            let Some((start, len)) = (0..places.len()).map(run_at).find(|run| run.1 > 1) else {
                return hidden_neighbour(space, &places).unwrap_or(done);
            };
            let run = &places[start..start + len];
            let stubs = run
                .iter()
                .map(|p| p.head.page())
                .filter(|page| page.content == Content::Evicted);
            let lows: Vec<_> = stubs.map(|page| page.range().low.to_vec()).collect();
            if !lows.is_empty() {
                return Merging::NeedsLeaves(lows);
            }
            children.drain(start + 1..start + len);
            let mut changes = vec![change(
                parent,
                Some(parent.head.page().frame().with_children(&children)),
            )];
            changes.extend(run[1..].iter().map(|&place| change(place, None)));
            changes.push(change(run[0], Some(self.draft_union(space, run))));
            (changes, if level == 1 { len - 1 } else { 0 })
        };
        if self.commit_merge(space, changes, absorbed_leaves, guard) {
            Merging::Progress
        } else {
            done
        }
    }

    /// The chains of `children`, unless one of them is gone.
    pub(super) fn places_of<'g>(
        &'g self,
        children: &[Child],
        guard: &'g Guard,
    ) -> Option<Vec<Place<'g>>> {
        let place = |&(_, id): &Child| {
            let head = self.mapping.get(id, guard)?;
            Some(Place { id, head })
        };
        children.iter().map(place).collect()
    }

    fn commit_merge<'g>(
        &'g self,
        space: &Space,
        changes: Vec<Change<'g>>,
        leaves: usize,
        guard: &'g Guard,
    ) -> bool {
        let removed = changes.iter().filter(|change| change.new.is_none()).count();
        let merged = self.mapping.replace_all(changes, guard);
        if merged {
            space.leaves.subtract(leaves as u64);
            self.counters.merges.add(removed as u64);
        }
        merged
    }

    fn draft_union<'g>(&self, space: &Space, run: &[Place<'g>]) -> Draft<'g> {
        let (first, last) = (run[0].head.page(), run[run.len() - 1].head.page());
        let range = KeyRange {
            low: first.range().low,
            high: last.range().high,
        };
        let mut frame = Frame {
            range,
            right: last.right,
            stored: None,
            ..first.frame()
        };
        if first.level > 0 {
            let children: Vec<_> = run.iter().flat_map(|p| p.head.page().children()).collect();
            return frame.with_children(&children);
        }
        let (horizon, arena) = (&self.horizon(), &Bump::new());
        let folder = Folder {
            operator: space.operator(),
            horizon,
            arena,
            is_lost: false,
        };
        let mut union = Folded::default();
        for Place { head, .. } in run {
            let part = folder.fold(head.page().table(), KeyRange::ALL, head.ops().collect());
            union.rows.extend(part.rows);
            union.unsettled.extend(part.unsettled);
            frame.floor = frame.floor.max(head.floor()).max(horizon.visible());
        }
        draft_leaf(&frame, &union)
    }
}

pub(super) fn change<'g>(place: Place<'g>, new: Option<Draft<'g>>) -> Change<'g> {
    Change {
        id: place.id,
        old: Some(place.head),
        new,
    }
}

impl Node<'_> {
    /// Whether this is a leaf that could be merged with another like it.
    pub fn is_small_leaf(self, space: &Space) -> bool {
        matches!(self.page().content, Content::Rows | Content::Evicted)
            && self.page().lost().is_none()
            && self.content_bytes() <= space.page_bytes() / 4
    }
}

/// Finds the first range stub in `page_refs` that is next to a small leaf, and asks for it to be
/// expanded. A vacant range stub is skipped: it keeps old versions, and is freed as a whole.
fn hidden_neighbour(space: &Space, places: &[Place<'_>]) -> Option<Merging> {
    let hides = |place: &Place| {
        let page = place.head.page();
        page.content == Content::Range && !page.is_vacant_at(SequenceNumber::MAX)
    };
    places.windows(2).find_map(|pair| {
        let is_before = hides(&pair[0]) && pair[1].head.is_small_leaf(space);
        let is_after = hides(&pair[1]) && pair[0].head.is_small_leaf(space);
        let is_linked = pair[0].head.page().right == Some(pair[1].id);
        (is_linked && (is_before || is_after)).then(|| Merging::NeedsStub {
            fence: pair[1].head.page().range().low.to_vec(),
            is_before,
        })
    })
}

/// How many pages from the front of `places` are neighbours that together fill half a page at most.
fn mergeable_len<'g>(space: &Space, places: &[Place<'g>]) -> usize {
    // Most pairs of inner pages are ruled out by their counts, without reading a fence.
    if let [left, right, ..] = places
        && left.head.page().content == Content::Children
        && overfill_half_an_inner_page(
            space,
            left.head.page().table().len() + right.head.page().table().len() + 1,
        )
    {
        return 0;
    }
    let (mut bytes, mut fences, mut expected) = (0, Vec::new(), places.first().map(|p| p.id));
    let fits = |place: &&Place<'g>| {
        let page = place.head.page();
        // If the left neighbour's right link is not this page, a split between them has not been
        // posted to the parent yet.
        let is_next = std::mem::replace(&mut expected, page.right) == Some(place.id);
        is_next
            && match page.content {
                Content::Range => false,
                _ if page.lost().is_some() => false,
                Content::Children => {
                    let own = page.table().rows(0..page.table().len()).map(|row| row.key);
                    fences.extend([page.range().low.into()].into_iter().chain(own));
                    fills_half_an_inner_page_at_most(space, &fences[1..])
                }
                Content::Rows | Content::Evicted => {
                    bytes += place.head.content_bytes();
                    bytes <= space.page_bytes() / 2
                }
            }
    };
    places.iter().take_while(fits).count()
}
