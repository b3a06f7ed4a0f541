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
use super::consolidator::{Consolidated, Consolidator};
use super::epoch::{self, Guard};
use super::mapping::Change;
use super::node::Draft;
use super::page::{Child, PageMeta};
use super::split::{fills_half_an_inner_page_at_most, overfill_half_an_inner_page};
use super::{Content, Node, PageRef, Space, Tree};
use crate::page::{KeyRange, Seek};

/// The outcome of [`Tree::merge_children`] or of [`Tree::remove_fence`].
#[derive(Debug)]
pub(crate) enum MergeOutcome {
    /// There may be more to merge.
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
    pub fn merge_children(&self, space: &Space, level: u8, key: &[u8]) -> MergeOutcome {
        let guard = &epoch::pin();
        let Some(parent) = self.find_inner(space, Seek::At(key), level, guard) else {
            return MergeOutcome::Done(None);
        };
        let done = MergeOutcome::Done(parent.head.page().range().high.map(<[u8]>::to_vec));
        let children = parent.head.page().children();
        let Some(page_refs) = self.page_refs_of(&children, guard) else {
            return done;
        };
        if let [only] = page_refs[..]
            && parent.id == space.root
            && level > 1
            && only.head.page().right.is_none()
        {
            let page = only.head.page();
            let root = page.meta().with_children(&page.children());
            let changes = vec![change(only, None), change(parent, Some(root))];
            return match self.commit_page_merge(space, changes, 0, guard) {
                true => MergeOutcome::Progress,
                false => done,
            };
        }
        let run_at = |start| (start, mergeable_len(space, &page_refs[start..]));
        let Some((start, len)) = (0..page_refs.len()).map(run_at).find(|run| run.1 > 1) else {
            return hidden_neighbour(space, &page_refs).unwrap_or(done);
        };
        let run = &page_refs[start..start + len];
        self.merge_run(space, parent, children, run, guard)
            .unwrap_or(done)
    }

    /// Takes one step towards removing the boundary at `fence`, whatever the sizes of the pages beside it.
    /// Those are merged from the top level down. The last step splits them again wherever they are too large,
    /// at keys that exist now. A fence beside a damaged leaf or a vacant stub stays.
    pub fn remove_fence(&self, space: &Space, fence: &[u8]) -> MergeOutcome {
        let guard = &epoch::pin();
        // Finding the leaves also posts any splits on the way to them.
        let leaves =
            [Seek::Before(fence), Seek::At(fence)].map(|seek| self.find_leaf(space, seek, guard));
        for (leaf, is_before) in leaves.iter().zip([true, false]) {
            let page = leaf.head.page();
            match page.content {
                _ if page.lost().is_some() => return MergeOutcome::Done(None),
                Content::Range if page.is_vacant_at(SequenceNumber::MAX) => {
                    return MergeOutcome::Done(None);
                }
                Content::Range => {
                    let fence = fence.to_vec();
                    return MergeOutcome::NeedsStub { fence, is_before };
                }
                _ => {}
            }
        }
        if leaves[1].head.page().range().low != fence {
            return MergeOutcome::Done(None);
        }
        // Load the leaves first, so that inner pages are not left too large if that fails.
        if let Some(needed) = needed_leaves(&leaves) {
            return needed;
        }
        let parents =
            (1..=u8::MAX).map_while(|level| self.find_inner(space, Seek::At(fence), level, guard));
        let mut parents = parents.filter(|parent| parent.head.page().range().low != fence);
        if let Some(parent) = parents.next()
            && let children = parent.head.page().children()
            && let Some(at @ 1..) = children.iter().position(|(low, _)| low == fence)
            && let Some(pair) = self.page_refs_of(&children[at - 1..=at], guard)
            && pair[0].head.page().right == Some(pair[1].id)
            && pair.iter().all(|one| {
                one.head.page().content != Content::Range && one.head.page().lost().is_none()
            })
            && let Some(outcome) = self.merge_run(space, parent, children, &pair, guard)
        {
            if !matches!(outcome, MergeOutcome::Progress) || parent.head.page().level > 1 {
                return outcome;
            }
            self.consolidate(space, self.find_leaf(space, Seek::At(fence), guard), guard);
            self.split_parents(space, fence, guard);
            return MergeOutcome::Done(None);
        }
        // Another thread got in the way.
        MergeOutcome::Progress
    }

    /// Merges `run`, which are neighbours among the `children` of `parent`. Returns `None` if another thread
    /// changes one of those pages first.
    fn merge_run<'g>(
        &'g self,
        space: &Space,
        parent: PageRef<'g>,
        mut children: Vec<Child>,
        run: &[PageRef<'g>],
        guard: &'g Guard,
    ) -> Option<MergeOutcome> {
        if let Some(needed) = needed_leaves(run) {
            return Some(needed);
        }
        let start = children.iter().position(|&(_, id)| id == run[0].id)?;
        children.drain(start + 1..start + run.len());
        let page = parent.head.page();
        let mut changes = vec![change(parent, Some(page.meta().with_children(&children)))];
        changes.extend(run[1..].iter().map(|&page_ref| change(page_ref, None)));
        changes.push(change(run[0], Some(self.draft_union(space, run))));
        let absorbed_leaves = if page.level == 1 { run.len() - 1 } else { 0 };
        (self.commit_page_merge(space, changes, absorbed_leaves, guard))
            .then_some(MergeOutcome::Progress)
    }

    /// The chains of `children`, unless one of them is gone.
    pub(super) fn page_refs_of<'g>(
        &'g self,
        children: &[Child],
        guard: &'g Guard,
    ) -> Option<Vec<PageRef<'g>>> {
        let page_ref = |&(_, id): &Child| {
            let head = self.mapping.get(id, guard)?;
            Some(PageRef { id, head })
        };
        children.iter().map(page_ref).collect()
    }

    fn commit_page_merge<'g>(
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
            self.counters.page_merges.add(removed as u64);
        }
        merged
    }

    fn draft_union<'g>(&self, space: &Space, run: &[PageRef<'g>]) -> Draft<'g> {
        let (first, last) = (run[0].head.page(), run[run.len() - 1].head.page());
        let range = KeyRange {
            low: first.range().low,
            high: last.range().high,
        };
        let mut meta = PageMeta {
            range,
            right: last.right,
            stored: None,
            ..first.meta()
        };
        if first.level > 0 {
            let children: Vec<_> = run.iter().flat_map(|p| p.head.page().children()).collect();
            return meta.with_children(&children);
        }
        let (live_snapshots, arena) = (&self.live_snapshots(), &Bump::new());
        let consolidator = Consolidator {
            operator: space.operator(),
            live_snapshots,
            arena,
            is_lost: false,
        };
        let mut union = Consolidated::default();
        for PageRef { head, .. } in run {
            let part =
                consolidator.consolidate(head.page().table(), KeyRange::ALL, head.ops().collect());
            union.rows.extend(part.rows);
            union.retained.extend(part.retained);
            meta.floor = meta.floor.max(head.floor()).max(live_snapshots.visible());
        }
        draft_leaf(&meta, &union)
    }
}

pub(super) fn change<'g>(page_ref: PageRef<'g>, new: Option<Draft<'g>>) -> Change<'g> {
    Change {
        id: page_ref.id,
        old: Some(page_ref.head),
        new,
    }
}

impl Node<'_> {
    /// Whether this is a leaf that could be merged with another like it.
    pub fn is_small_leaf(self, space: &Space) -> bool {
        matches!(self.page().content, Content::Rows | Content::Evicted)
            && self.page().lost().is_none()
            && self.likely_bytes(space) <= space.page_bytes() / 4
    }

    /// [`Self::content_bytes`], with a guess at what a compressed copy on disk expands to.
    fn likely_bytes(self, space: &Space) -> usize {
        match self.page().content {
            Content::Evicted => space.features.likely_expanded_bytes(self.content_bytes()),
            _ => self.content_bytes(),
        }
    }
}

/// Asks for those of `page_refs` that are evicted, if there are any.
fn needed_leaves(page_refs: &[PageRef<'_>]) -> Option<MergeOutcome> {
    let pages = page_refs.iter().map(|page_ref| page_ref.head.page());
    let stubs = pages.filter(|page| page.content == Content::Evicted);
    let lows = Vec::from_iter(stubs.map(|page| page.range().low.to_vec()));
    (!lows.is_empty()).then_some(MergeOutcome::NeedsLeaves(lows))
}

/// Finds the first range stub in `page_refs` that is next to a small leaf, and asks for it to be
/// expanded. A vacant range stub is skipped: it keeps old versions, and is freed as a whole.
fn hidden_neighbour(space: &Space, page_refs: &[PageRef<'_>]) -> Option<MergeOutcome> {
    let hides = |page_ref: &PageRef| {
        let page = page_ref.head.page();
        page.content == Content::Range && !page.is_vacant_at(SequenceNumber::MAX)
    };
    page_refs.windows(2).find_map(|pair| {
        let is_before = hides(&pair[0]) && pair[1].head.is_small_leaf(space);
        let is_after = hides(&pair[1]) && pair[0].head.is_small_leaf(space);
        let is_linked = pair[0].head.page().right == Some(pair[1].id);
        (is_linked && (is_before || is_after)).then(|| MergeOutcome::NeedsStub {
            fence: pair[1].head.page().range().low.to_vec(),
            is_before,
        })
    })
}

/// How many pages from the front of `page_refs` are neighbours that together fill half a page at most.
fn mergeable_len<'g>(space: &Space, page_refs: &[PageRef<'g>]) -> usize {
    // Most pairs of inner pages are ruled out by their counts, without reading a fence.
    if let [left, right, ..] = page_refs
        && left.head.page().content == Content::Children
        && overfill_half_an_inner_page(
            space,
            left.head.page().table().len() + right.head.page().table().len() + 1,
        )
    {
        return 0;
    }
    let (mut bytes, mut fences, mut expected) = (0, Vec::new(), page_refs.first().map(|p| p.id));
    let fits = |page_ref: &&PageRef<'g>| {
        let page = page_ref.head.page();
        // If the left neighbour's right link is not this page, a split between them has not been
        // posted to the parent yet.
        let is_next = std::mem::replace(&mut expected, page.right) == Some(page_ref.id);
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
                    bytes += page_ref.head.likely_bytes(space);
                    bytes <= space.page_bytes() / 2
                }
            }
    };
    page_refs.iter().take_while(fits).count()
}
