//! Merges small neighbouring pages, so that a shrinking tree gives its pages back.
//!
//! A merge replaces the parent, the leftmost page and the pages that it absorbs at one instant. So
//! it cannot race with a split of any of them, or with a write: whichever swaps first wins, and the
//! merge is simply not made. A page merges only with children of its own parent; parents merge in
//! turn, and a root with one inner child takes that child's place.
//!
//! Leaves split above their page size and merge up to half of it, so they do not flap.

use bumpalo::Bump;

use super::consolidate::draft_leaf;
use super::epoch::{self, Guard};
use super::fold::{Folded, Folder};
use super::mapping::Change;
use super::node::Draft;
use super::page::{Child, Frame};
use super::split::inner_pages_for;
use super::{Content, Place, Space, Tree};
use crate::page::{KeyRange, Seek};

/// What [`Tree::merge_children`] came to.
#[derive(Debug)]
pub(crate) enum Merging {
    /// It merged some pages. There may be more.
    Progress,
    /// The leaves with these low fences must be loaded first.
    NeedsLeaves(Vec<Vec<u8>>),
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
        let place = |&(_, id): &Child| {
            Some(Place {
                id,
                head: self.mapping.get(id, guard)?,
            })
        };
        let Some(places) = children.iter().map(place).collect::<Option<Vec<_>>>() else {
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
                return done;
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

fn change<'g>(place: Place<'g>, new: Option<Draft<'g>>) -> Change<'g> {
    Change {
        id: place.id,
        old: Some(place.head),
        new,
    }
}

/// How many pages from the front of `places` are neighbours that together fill half a page at most.
fn mergeable_len(space: &Space, places: &[Place<'_>]) -> usize {
    let (mut bytes, mut children, mut expected) = (0, Vec::new(), places.first().map(|p| p.id));
    let fits = |place: &&Place| {
        let page = place.head.page();
        // A page that is not its left neighbour's right link has an unposted split before it.
        let is_next = std::mem::replace(&mut expected, page.right) == Some(place.id);
        is_next
            && match page.content {
                Content::Directory => false,
                Content::Children => {
                    // Each twice, to ask whether they fit half a page.
                    children.extend([page.children(), page.children()].concat());
                    inner_pages_for(space, &children) == 1
                }
                Content::Rows | Content::Evicted => {
                    bytes += place.head.content_bytes();
                    bytes <= space.page_bytes() / 2
                }
            }
    };
    places.iter().take_while(fits).count()
}
