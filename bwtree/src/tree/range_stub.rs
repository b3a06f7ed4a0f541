//! Expands a range stub into smaller stubs, and collapses adjacent stubs into one range stub again.
//!
//! Collapsing is how the index is evicted. The stubs go, their parents shrink, and the parents then
//! merge. A collapse is a page merge like any other, so it changes the parent and the children
//! atomically.

use chainleaf_lss::{PageAddress, SequenceNumber};

use super::delta::Origin;
use super::epoch::{self, Guard};
use super::node::Draft;
use super::page::PageMeta;
use super::page_merge::change;
use super::pieces::Pieces;
use super::{Content, Node, PageRef, Space, Tree};
use crate::page::{KeyRange, Op, Seek, Stored, sort_ops};

/// A run of this many vacant stubs is worth collapsing. A shorter one may be spread over parents that
/// cannot merge.
const VACANT_RUN_STUBS: usize = 8;

/// Which runs of vacant stubs a collapse keeps apart from their neighbours. The directory does not
/// record that a leaf is vacant, so a run that is collapsed together with other leaves has to be
/// read again by the next scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeepVacant {
    All,
    /// The first and the last run under each parent, which is where a queue is drained.
    Outermost,
}

/// What a part of a range stub becomes.
#[derive(Debug)]
pub(crate) enum Piece<'a> {
    /// A smaller range stub.
    Range,
    /// The stub of one leaf, which may lack the rows of a damaged page.
    Leaf(Stored, Option<PageAddress>),
    /// A leaf that has lost all its rows because of this damaged page, and the operations on it that
    /// were written later.
    Lost(PageAddress, Vec<Op<'a>>),
}

impl Tree {
    /// Splits the range stub at `page_ref` into `pieces`, each with its low fence, unless it has changed.
    pub fn expand<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        pieces: &[(Vec<u8>, Piece<'_>)],
        guard: &'g Guard,
    ) {
        let _claim = self.claim(space, page_ref, true);
        let whole = page_ref.head.page().meta();
        let summary = whole.stored.clone().unwrap_or_default();
        let lows: Vec<&[u8]> = pieces.iter().map(|(low, _)| &low[..]).collect();
        let ops = page_ref.head.sorted_ops(|_| true);
        let shares = Pieces::new(&ops);
        let build = |index: usize, mut meta: PageMeta<'_>| {
            let mut ops = shares.within(meta.range);
            let page = match &pieces[index].1 {
                Piece::Range => meta.into_stub(Content::Range, summary.clone()),
                Piece::Leaf(listed, lost) => {
                    meta.lost = *lost;
                    let stored = Stored {
                        through: summary.through,
                        is_vacant: summary.is_vacant,
                        ..listed.clone()
                    };
                    meta.into_stub(Content::Evicted, stored)
                }
                Piece::Lost(page, later) => {
                    ops.extend(later);
                    sort_ops(&mut ops);
                    meta.lost = Some(*page);
                    meta.with_rows(&[])
                }
            };
            page.with_ops(&ops, Origin::Moved(page_ref.head.floor()))
        };
        let (mut changes, children) = self.draft_pieces(Some(page_ref), &whole, &lows, build);
        self.catch_up(space, &mut changes, SequenceNumber::ZERO, guard);
        self.commit_split(space, 0, (changes, children), guard);
    }

    /// Reports the stub at `page_ref` if it starts a long run of vacant ones, so that they are collapsed.
    pub(super) fn report_vacant_run(&self, space: &Space, page_ref: PageRef<'_>, guard: &Guard) {
        let right = |page_ref: &PageRef| self.leaf_at(space, page_ref.head.page().right?, guard);
        let run = std::iter::successors(Some(page_ref), right)
            .take(VACANT_RUN_STUBS)
            .take_while(|page_ref| page_ref.head.is_vacant_stub(SequenceNumber::MAX));
        if run.count() == VACANT_RUN_STUBS {
            self.report_shrunken(page_ref.id);
        }
    }

    /// Collapses each run of stubs under the parent that covers `key`. `may_collapse` is given each
    /// stub with its neighbours, and must accept only those that the directory describes exactly.
    /// Returns where the next parent starts.
    pub fn collapse_children(
        &self,
        space: &Space,
        key: &[u8],
        keep: KeepVacant,
        may_collapse: impl Fn(Node<'_>, [Option<Node<'_>>; 2]) -> bool,
    ) -> Option<Vec<u8>> {
        let guard = &epoch::pin();
        let parent = self.find_inner(space, Seek::At(key), 1, guard)?;
        let next = parent.head.page().range().high.map(<[u8]>::to_vec);
        let mut children = parent.head.page().children();
        let Some(page_refs) = self.page_refs_of(&children, guard) else {
            return next;
        };
        let head_at = |index: usize| page_refs.get(index).map(|page_ref| page_ref.head);
        let is_eligible = |index: usize| {
            let head = page_refs[index].head;
            head.page().content != Content::Rows
                && !head.deltas().any(|delta| delta.has_range_tombstone)
                && may_collapse(head, [head_at(index.wrapping_sub(1)), head_at(index + 1)])
        };

        let is_kept = kept_vacant(&page_refs, keep);
        let (mut changes, mut absorbed, mut start) = (Vec::new(), vec![false; page_refs.len()], 0);
        while start < page_refs.len() {
            let mut run = Run::default();
            let admitted = (start..page_refs.len()).take_while(|&index| {
                let is_next = index == start
                    || page_refs[index - 1].head.page().right == Some(page_refs[index].id);
                is_next
                    && is_kept[index] == is_kept[start]
                    && is_eligible(index)
                    && run.admit(space, page_refs[index].head)
            });
            let end = start + admitted.count();
            if end > start + 1 {
                absorbed[start + 1..end].fill(true);
                changes.extend(
                    page_refs[start + 1..end]
                        .iter()
                        .map(|&page_ref| change(page_ref, None)),
                );
                changes.push(change(
                    page_refs[start],
                    Some(run.draft(&page_refs[start..end])),
                ));
            }
            start = end.max(start + 1);
        }
        if changes.is_empty() {
            return next;
        }
        let mut absorbed = absorbed.into_iter();
        children.retain(|_| absorbed.next() == Some(false));
        let shrunk = parent.head.page().meta().with_children(&children);
        changes.push(change(parent, Some(shrunk)));
        if self.mapping.replace_all(changes, guard) {
            let removed = (page_refs.len() - children.len()) as u64;
            space.leaves.subtract(removed);
            self.counters.collapsed_stubs.add(removed);
        }
        next
    }
}

impl Node<'_> {
    /// Whether this is a stub with no deltas, and with no rows from sequence number `at` on.
    pub fn is_vacant_stub(self, at: SequenceNumber) -> bool {
        self.is_bare_index_page() && self.page().is_vacant_at(at)
    }
}

/// For each of `page_refs`, whether it is in a vacant run that `keep` covers.
fn kept_vacant(page_refs: &[PageRef<'_>], keep: KeepVacant) -> Vec<bool> {
    let is_vacant = |page_ref: &PageRef| page_ref.head.page().is_vacant_at(SequenceNumber::MAX);
    let mut is_kept: Vec<bool> = page_refs.iter().map(is_vacant).collect();
    if keep == KeepVacant::Outermost {
        let mut runs = is_kept.chunk_by_mut(|a, b| a == b).filter(|run| run[0]);
        let _outermost = (runs.next(), runs.next_back());
        runs.for_each(|run| run.fill(false));
    }
    is_kept
}

/// Neighbouring stubs that one range stub can stand for.
struct Run {
    /// The greatest [`Stored::through`] of the stubs.
    through: SequenceNumber,
    /// The sequence number of the oldest operation in any of the stubs' deltas.
    oldest: SequenceNumber,
    delta_bytes: usize,
}

impl Default for Run {
    fn default() -> Self {
        Self {
            through: SequenceNumber::ZERO,
            oldest: SequenceNumber::MAX,
            delta_bytes: 0,
        }
    }
}

impl Run {
    /// Adds a stub to the run if it can, and returns whether it did. A range stub has a single
    /// `through` for all of its leaves, so every delta must be newer than every copy on disk. The
    /// deltas must also stay small enough to distribute cheaply at the next expansion.
    fn admit(&mut self, space: &Space, head: Node<'_>) -> bool {
        let through = head
            .page()
            .stored()
            .map_or(SequenceNumber::MAX, |stored| stored.through);
        let grown = Self {
            through: self.through.max(through),
            oldest: head
                .top()
                .map_or(self.oldest, |top| self.oldest.min(top.oldest)),
            delta_bytes: self.delta_bytes + head.top().map_or(0, |top| top.run_bytes as usize),
        };
        let is_admitted = grown.through < grown.oldest && grown.delta_bytes <= space.page_bytes();
        if is_admitted {
            *self = grown;
        }
        is_admitted
    }

    fn draft<'g>(&self, stubs: &[PageRef<'g>]) -> Draft<'g> {
        let heads = || stubs.iter().map(|stub| stub.head);
        let (first, last) = (stubs[0].head.page(), stubs[stubs.len() - 1].head.page());
        let floor = heads().map(Node::floor).max().unwrap_or_default();
        let meta = PageMeta {
            range: KeyRange {
                low: first.range().low,
                high: last.range().high,
            },
            right: last.right,
            floor,
            lost: None,
            ..first.meta()
        };
        let summary = Stored {
            through: self.through,
            is_vacant: heads().all(|head| head.page().is_vacant_at(self.through)),
            ..Stored::default()
        };
        let mut ops: Vec<Op> = heads().flat_map(Node::ops).collect();
        sort_ops(&mut ops);
        let stub = meta.into_stub(Content::Range, summary);
        stub.with_ops(&ops, Origin::Moved(floor))
    }
}
