//! Shortens a leaf's delta chain. Usually the chain is consolidated into a new base page, which may
//! split. If the rows are on disk, or too large to copy often, several deltas are joined into one
//! instead.
//!
//! Copying a large chain takes much memory, and long enough for writers to add to the chain. So one
//! thread at a time claims it, and carries the deltas that arrived meanwhile over to its copy. A
//! thread that finds the chain claimed leaves it as it is, and never waits.

use bumpalo::Bump;
use chainleaf_lss::SequenceNumber;

use super::consolidator::{Consolidated, Consolidator};
use super::delta::Origin;
use super::epoch::Guard;
use super::mapping::Change;
use super::memory::Charge;
use super::node::{Delta, Draft, Page};
use super::page::PageMeta;
use super::pieces::Pieces;
use super::separators::choose_separators;
use super::{Content, Node, PageRef, Space, Tree};
use crate::page::{KeyRange, Op, OpKind, Table, sort_ops};
use crate::time::LiveSnapshots;

/// Visiting a delta costs a reader about as much as copying this many bytes of a page.
const BYTES_PER_VISIT: usize = 128;

const PREFETCH_BYTES_MAX: usize = 16 << 10;
/// A typical delta of one operation, with its header.
const DELTA_BYTES: usize = 256;
/// A chain with this many pages' worth of content is large.
const LARGE_CHAIN_PAGES: usize = 16;
/// A consolidation holds the merged values, the arena's copy of them, and the new page.
const COPIES_PER_CONSOLIDATION: u64 = 3;
/// Large consolidations may together take 1/8 of the memory limit. A single one may take any
/// amount.
const COPY_BUFFERS_DIVISOR: u64 = 8;
const CATCH_UPS_MAX: usize = 4;
const WRITERS_MERGE_BYTES_MAX: usize = 1 << 20;

/// The right to copy a large chain, and the memory for it.
pub(super) struct Claim<'g> {
    page: Option<Page<'g>>,
    _copies: Option<Charge<'g>>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.page.inspect(|page| page.drop_claim());
    }
}

fn is_large(space: &Space, head: Node<'_>) -> bool {
    head.content_bytes() > LARGE_CHAIN_PAGES * space.page_bytes()
}

impl Tree {
    /// Whether a writer that made this chain should call [`Self::shorten`].
    pub(super) fn is_chain_too_long(space: &Space, top: Delta<'_>) -> bool {
        let settings = space.settings();
        top.joinable_length() > settings.chain_length_max
            || top.fresh_bytes > settings.page_bytes / 2
            || top.has_range_tombstone
    }

    /// Brings a chain back within its keyspace's limits, unless another thread changes it first.
    pub(super) fn shorten<'g>(&'g self, space: &Space, page_ref: PageRef<'g>, guard: &'g Guard) {
        let Some(top) = page_ref
            .head
            .top()
            .filter(|&top| Self::is_chain_too_long(space, top))
        else {
            return;
        };
        // Consolidating only once the new deltas are 25% of the content keeps appends to one large
        // value linear in time. A large value that has no leaf of its own yet counts wholly as new.
        let page = page_ref.head.page();
        let is_worth_consolidating = match page.content {
            // A merge operator copies the value using the caller's allocator, which keeps memory
            // that each thread has used. So the merge operands of a very large value are left for
            // readers and flushes to apply.
            Content::Rows
                if page_ref.head.content_bytes() > WRITERS_MERGE_BYTES_MAX
                    && page.range().only_key().is_some()
                    && has_only_merge_operands(top) =>
            {
                false
            }
            Content::Rows => {
                top.has_range_tombstone
                    || page_ref.head.content_bytes() <= 4 * space.page_bytes()
                    || top.fresh_bytes as usize >= page_ref.head.content_bytes() / 4
            }
            // A stub can be consolidated only if its rows on disk are all overwritten, and only the
            // newest delta can have just done that.
            _ => (top.run().ops()).any(|op| op.overwrites(page.range(), SequenceNumber::MAX)),
        };
        if !(is_worth_consolidating && self.consolidate(space, page_ref, guard))
            && top.joinable_length() > space.settings().chain_length_max
            && !page.is_claimed()
        {
            self.join_deltas(page_ref, top, guard);
        }
    }

    /// Adds a reader's `visits` of deltas to the chain's read cost. Once reads have cost as much as
    /// a consolidation would, it consolidates the chain.
    #[inline]
    pub(super) fn charge_read<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        visits: usize,
        guard: &'g Guard,
    ) {
        let Some(top) = page_ref.head.top() else {
            return;
        };
        let bytes = page_ref.head.page().table_bytes().len() + top.run_bytes as usize;
        if top.charge_read(visits as u32) as usize > bytes / BYTES_PER_VISIT + 8 {
            top.reset_read_cost();
            if top.length > 1 || top.oldest <= self.live_snapshots().oldest() {
                self.consolidate(space, page_ref, guard);
            }
        }
    }

    /// Claims the chain at `page_ref` if it is large. Returns `None` if another thread has the
    /// claim or memory is short, unless `is_needed` forces the copy to go ahead.
    pub(super) fn claim<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        is_needed: bool,
    ) -> Option<Claim<'g>> {
        let mut claim = Claim {
            page: None,
            _copies: None,
        };
        if !is_large(space, page_ref.head) {
            return Some(claim);
        }
        claim.page = Some(page_ref.head.page()).filter(|page| page.try_claim());
        let memory = self.mapping.memory();
        let bytes_max = match is_needed {
            true => u64::MAX,
            false => claim
                .page
                .map(|_| memory.limit.get() / COPY_BUFFERS_DIVISOR)?,
        };
        let bytes = COPIES_PER_CONSOLIDATION * page_ref.head.content_bytes() as u64;
        claim._copies = Some(Charge::within(&memory.copy_buffers, bytes, bytes_max)?);
        Some(claim)
    }

    /// Consolidates a leaf's deltas into its base page. Returns false if that needs rows that are
    /// on disk, or if another thread changes the leaf first or is consolidating it.
    pub fn consolidate<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        guard: &'g Guard,
    ) -> bool {
        let (page, live_snapshots) = (page_ref.head.page(), self.live_snapshots());
        let mut meta = page.meta();
        if page.content != Content::Rows {
            if !page_ref.head.is_overwritten(&live_snapshots) {
                return false;
            }
            (meta.stored, meta.lost) = (None, None);
        }
        let Some(_claim) = self.claim(space, page_ref, false) else {
            return false;
        };
        let page_ref = self.newest_if_large(space, page_ref, guard);
        // Prefetch the base page, so that it loads while the chain is followed, one CPU cache miss
        // at a time.
        page_ref
            .head
            .prefetch_page(page.table_bytes().len().min(PREFETCH_BYTES_MAX));
        let mut ops =
            Vec::with_capacity(page_ref.head.top().map_or(0, |top| 2 * top.length as usize));
        for delta in page_ref.head.deltas() {
            delta.next().prefetch(DELTA_BYTES);
            ops.extend(delta.run().ops());
        }
        self.rebuild(
            space,
            page_ref,
            meta,
            (page.table(), ops),
            &live_snapshots,
            guard,
        )
    }

    /// Reloads a large leaf's chain, if that still has the same base page. Call it after collecting
    /// the live snapshots: the chain then has every batch up to their watermark, so only later
    /// batches can be left to carry over.
    pub(super) fn newest_if_large<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        guard: &'g Guard,
    ) -> PageRef<'g> {
        let newest = is_large(space, page_ref.head).then(|| self.mapping.get(page_ref.id, guard));
        match newest.flatten() {
            Some(head) if head.has_page_of(page_ref.head) => PageRef { head, ..page_ref },
            _ => page_ref,
        }
    }

    /// Replaces the chain at `page_ref` by one or more resident leaves that hold `ops` over `base`.
    pub(super) fn rebuild<'g, 'a>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        mut meta: PageMeta<'a>,
        (base, mut ops): (Table<'a>, Vec<Op<'a>>),
        live_snapshots: &LiveSnapshots,
        guard: &'g Guard,
    ) -> bool {
        let appends = ops.iter().all(|op| base.rank(op.key) == base.len());
        let removes = ops
            .iter()
            .any(|op| matches!(op.kind, OpKind::Delete | OpKind::DeleteRange));
        // Each further range tombstone would have to process these point tombstones, for as long as
        // a snapshot keeps them.
        let is_range_deleted_again = ops.iter().any(Op::is_range_tombstone)
            && ops.iter().filter(|op| op.kind == OpKind::Delete).count() >= base.len().max(1);
        if meta.lost.is_some()
            && ops
                .iter()
                .any(|op| op.overwrites(meta.range, live_snapshots.oldest()))
        {
            (meta.stored, meta.lost) = (None, None);
        }
        let arena = &Bump::new();
        let (mut consolidated, mut separators) =
            if meta.lost.is_some() && ops.iter().any(Op::is_range_tombstone) {
                // In a damaged leaf, a range tombstone also hides keys that are not known, so it cannot
                // be turned into point deletes. The range that it covers is split off instead, as a
                // leaf that is wholly overwritten.
                sort_ops(&mut ops);
                let separators = range_tombstone_fences(&ops, meta.range);
                (Consolidated::verbatim(base, ops), separators)
            } else {
                let consolidator = Consolidator {
                    operator: space.operator(),
                    live_snapshots,
                    arena,
                    is_lost: meta.lost.is_some(),
                };
                (
                    consolidator.consolidate(base, KeyRange::ALL, ops),
                    Vec::new(),
                )
            };
        // In a damaged leaf, a key without a row would read as lost.
        if self.filters(space)
            && meta.lost.is_none()
            && space.features.filter_rows(&mut consolidated.rows, arena)
        {
            meta.stored = None;
            meta.filterings = meta.filterings.wrapping_add(1);
            self.counters.filterings.add(1);
        }
        meta.floor = meta
            .floor
            .max(page_ref.head.floor())
            .max(live_snapshots.visible());
        meta.stored
            .take_if(|stored| stored.through < consolidated.newest_applied);
        // A split would have to be written, so a leaf that is only being read stays in one piece.
        if separators.is_empty() && (page_ref.head.top().is_some() || meta.stored.is_none()) {
            separators = choose_separators(space, meta.range, &consolidated, appends);
        }

        let rebuilt = if separators.is_empty() {
            let new = draft_leaf(&meta, &consolidated);
            let is_small = new.head().content_bytes() < space.page_bytes() / 4;
            let mut change = [Change {
                id: page_ref.id,
                old: Some(page_ref.head),
                new: Some(new),
            }];
            self.catch_up(space, &mut change, live_snapshots.visible(), guard);
            let [Change { old, new, .. }] = change;
            let replace = |(old, new)| self.mapping.replace(page_ref.id, old, new, guard);
            let rebuilt = old.zip(new).and_then(replace).is_some();
            let has_shrunk = removes || consolidated.rows.len() < base.len().max(1);
            if rebuilt && (is_small && has_shrunk || is_range_deleted_again) {
                self.report_shrunken(page_ref.id);
            }
            rebuilt
        } else {
            let lows: Vec<&[u8]> = [meta.range.low]
                .into_iter()
                .chain(separators.iter().map(|separator| &separator[..]))
                .collect();
            let pieces = Pieces::new(&consolidated.retained);
            let build = |_, meta: PageMeta<'_>| {
                let rank = |key| {
                    consolidated
                        .rows
                        .partition_point(|row| row.key.compare(key).is_lt())
                };
                let end = meta.range.high.map_or(consolidated.rows.len(), rank);
                let page = meta.with_rows(&consolidated.rows[rank(meta.range.low)..end]);
                page.with_ops(&pieces.within(meta.range), Origin::Retained(meta.floor))
            };
            let (mut changes, children) = self.draft_pieces(Some(page_ref), &meta, &lows, build);
            self.catch_up(space, &mut changes, live_snapshots.visible(), guard);
            self.commit_split(space, 0, (changes, children), guard)
        };
        self.counters.consolidations.add(rebuilt.into());
        rebuilt
    }

    /// Adds to the drafts in `changes` the deltas that writers have meanwhile put on the large
    /// chain which the last change replaces, so that the compare-and-swap can succeed. The drafts
    /// have consolidated nothing after `consolidated_through`. If the chain has changed in any
    /// other way, the compare-and-swap is left to fail.
    pub(super) fn catch_up<'g>(
        &'g self,
        space: &Space,
        changes: &mut [Change<'g>],
        consolidated_through: SequenceNumber,
        guard: &'g Guard,
    ) {
        let last = changes.len() - 1;
        for _ in 0..CATCH_UPS_MAX {
            let Some(seen) = changes[last].old.filter(|&seen| is_large(space, seen)) else {
                return;
            };
            let head = self.mapping.get(changes[last].id, guard);
            let Some(head) = head.filter(|&head| head != seen && head.reaches(seen)) else {
                return;
            };
            let late = head.deltas_above(seen).flat_map(|delta| delta.run().ops());
            let mut late: Vec<Op> = late.collect();
            if late.iter().any(|op| op.sequence <= consolidated_through) {
                return;
            }
            sort_ops(&mut late);
            let pieces = Pieces::new(&late);
            for change in &mut *changes {
                change.new = change.new.take().map(|draft| {
                    let range = draft.head().page().range().to_owned();
                    draft.with_ops(&pieces.within(range.range()), Origin::Commit)
                });
            }
            changes[last].old = Some(head);
        }
    }

    /// Joins the top deltas into one. It continues down the chain while the next delta is at most
    /// twice the size of those joined so far. So sizes grow geometrically, and an operation is
    /// copied a logarithmic number of times.
    pub(super) fn join_deltas<'g>(
        &'g self,
        page_ref: PageRef<'g>,
        top: Delta<'g>,
        guard: &'g Guard,
    ) {
        let mut ops: Vec<Op> = top.run().ops().collect();
        let (mut joined, mut bytes, mut below) = (1, top.bytes.len(), top.next());
        while let Some(delta) = below.top()
            && delta.joinable_length() > 0
            && (joined < 2 || delta.bytes.len() <= 2 * bytes)
        {
            ops.extend(delta.run().ops());
            (joined, bytes, below) = (joined + 1, bytes + delta.bytes.len(), delta.next());
        }
        sort_ops(&mut ops);
        let new = Draft::over(below).with_ops(&ops, Origin::Moved(page_ref.head.floor()));
        self.mapping.replace(page_ref.id, page_ref.head, new, guard);
    }
}

fn has_only_merge_operands(delta: Delta<'_>) -> bool {
    delta.run().ops().all(|op| op.kind == OpKind::Merge)
}

/// The fences of the range tombstones in `ops` that lie inside `range`, in order.
fn range_tombstone_fences(ops: &[Op<'_>], range: KeyRange<'_>) -> Vec<Vec<u8>> {
    let deleted = ops.iter().filter_map(|op| op.deleted_range());
    let fences = deleted
        .flat_map(|deleted| [Some(deleted.low), deleted.high])
        .flatten();
    let inside = fences.filter(|&fence| range.low < fence && range.ends_after(fence));
    let mut separators: Vec<Vec<u8>> = inside.map(<[u8]>::to_vec).collect();
    separators.sort_unstable();
    separators.dedup();
    separators
}

impl Node<'_> {
    /// Whether no reader can see the rows of this chain's base page any more.
    pub fn is_overwritten(self, live_snapshots: &LiveSnapshots) -> bool {
        let (range, oldest) = (self.page().range(), live_snapshots.oldest());
        self.page().is_vacant_at(oldest)
            || self.is_range_deleted_at(range, oldest)
            || range.only_key().is_some()
                && self.top().is_some_and(|top| top.oldest <= oldest)
                && self.ops().any(|op| op.overwrites(range, oldest))
    }
}

pub(super) fn draft_leaf<'g>(meta: &PageMeta<'_>, consolidated: &Consolidated<'_>) -> Draft<'g> {
    meta.with_rows(&consolidated.rows)
        .with_ops(&consolidated.retained, Origin::Retained(meta.floor))
}
