//! Shortens a leaf's chain: by folding it into a new page, which may split, or, where the rows are
//! on disk or too large to copy often, by joining deltas.

use bumpalo::Bump;

use super::cuts::choose_cuts;
use super::delta::Origin;
use super::epoch::Guard;
use super::fold::{Folded, Folder};
use super::node::{Delta, Draft};
use super::page::Frame;
use super::{Content, Node, Place, Space, Tree};
use crate::page::{KeyRange, Op, OpKind, Table, sort_ops};
use crate::time::Horizon;

/// Visiting a delta costs a reader about as much as copying this many bytes of a page.
const BYTES_PER_VISIT: usize = 128;

const PREFETCH_BYTES_MAX: usize = 16 << 10;
/// A typical delta of one operation, with its header.
const DELTA_BYTES: usize = 256;

impl Tree {
    /// Whether a writer that made this chain should call [`Self::shorten`].
    pub(super) fn is_overgrown(space: &Space, top: Delta<'_>) -> bool {
        let settings = space.settings();
        top.length > settings.chain_length_max
            || top.fresh_bytes > settings.page_bytes / 2
            || top.erases
    }

    /// Brings a chain back within its keyspace's limits, unless another thread changes it first.
    pub(super) fn shorten<'g>(&'g self, space: &Space, place: Place<'g>, guard: &'g Guard) {
        let Some(top) = place
            .head
            .top()
            .filter(|&top| Self::is_overgrown(space, top))
        else {
            return;
        };
        // Folding only once the deltas are a fair share of the whole keeps appends to one large
        // value linear in time. Before it is given its own leaf, a large value is all fresh.
        let worth_folding = top.erases
            || place.head.content_bytes() <= 4 * space.page_bytes()
            || top.fresh_bytes as usize >= place.head.content_bytes() / 4;
        if !(worth_folding && self.consolidate(space, place, guard))
            && top.length > space.settings().chain_length_max
        {
            self.join_deltas(place, top, guard);
        }
    }

    /// Charges a reader's visits to deltas to the chain, and consolidates it once they have cost
    /// as much as that would.
    #[inline]
    pub(super) fn charge_read<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        visits: usize,
        guard: &'g Guard,
    ) {
        let Some(top) = place.head.top() else { return };
        let bytes = place.head.page().table_bytes().len() + top.run_bytes as usize;
        if top.charge_read(visits as u32) as usize > bytes / BYTES_PER_VISIT + 8 {
            top.forgive_reads();
            if top.length > 1 || top.oldest <= self.horizon().oldest() {
                self.consolidate(space, place, guard);
            }
        }
    }

    /// Folds a leaf's deltas into its page. It fails if that needs rows that are on disk, or if
    /// another thread changes the leaf first.
    pub fn consolidate<'g>(&'g self, space: &Space, place: Place<'g>, guard: &'g Guard) -> bool {
        let (page, horizon) = (place.head.page(), self.horizon());
        let mut frame = page.frame();
        if page.content != Content::Rows {
            if !place.head.is_overwritten(&horizon) {
                return false;
            }
            frame.stored = None;
        }
        // The page arrives while the chain is followed, one miss at a time.
        place
            .head
            .prefetch_page(page.table_bytes().len().min(PREFETCH_BYTES_MAX));
        let mut ops = Vec::with_capacity(place.head.top().map_or(0, |top| 2 * top.length as usize));
        for delta in place.head.deltas() {
            delta.next().prefetch(DELTA_BYTES);
            ops.extend(delta.run().ops());
        }
        self.rebuild(space, place, frame, (page.table(), ops), &horizon, guard)
    }

    /// Replaces the chain at `place` by one or more resident leaves that hold `ops` over `base`.
    pub(super) fn rebuild<'g, 'a>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        mut frame: Frame<'a>,
        (base, ops): (Table<'a>, Vec<Op<'a>>),
        horizon: &Horizon,
        guard: &'g Guard,
    ) -> bool {
        let appends = ops.iter().all(|op| base.rank(op.key) == base.len());
        let removes = ops
            .iter()
            .any(|op| matches!(op.kind, OpKind::Delete | OpKind::Erase));
        let arena = &Bump::new();
        let folder = Folder {
            operator: space.operator(),
            horizon,
            arena,
        };
        let folded = folder.fold(base, KeyRange::ALL, ops);
        frame.floor = frame.floor.max(place.head.floor()).max(horizon.visible());
        frame
            .stored
            .take_if(|stored| stored.through < folded.newest_folded);

        let cuts = choose_cuts(space, frame.range, &folded, appends);
        let rebuilt = if cuts.is_empty() {
            let new = draft_leaf(&frame, &folded);
            let is_small = new.head().content_bytes() < space.page_bytes() / 4;
            let rebuilt = self
                .mapping
                .replace(place.id, place.head, new, guard)
                .is_some();
            if rebuilt && is_small && (removes || folded.rows.len() < base.len()) {
                let _ = self.shrunken.push(place.id);
            }
            rebuilt
        } else {
            let lows: Vec<&[u8]> = [frame.range.low]
                .into_iter()
                .chain(cuts.iter().map(|cut| &cut[..]))
                .collect();
            let pieces = Pieces::new(&folded.unsettled);
            let build = |_, frame: Frame<'_>| {
                let rank = |key| {
                    folded
                        .rows
                        .partition_point(|row| row.key.compare(key).is_lt())
                };
                let end = frame.range.high.map_or(folded.rows.len(), rank);
                let page = frame.with_rows(&folded.rows[rank(frame.range.low)..end]);
                page.with_ops(&pieces.within(frame.range), Origin::Unsettled(frame.floor))
            };
            self.split(space, place, &frame, &lows, build, guard)
        };
        self.counters.consolidations.add(rebuilt.into());
        rebuilt
    }

    /// Joins the top deltas, as far down as each is no more than twice the size of those above it.
    /// So sizes grow geometrically, and an operation is copied a logarithmic number of times.
    pub(super) fn join_deltas<'g>(&'g self, place: Place<'g>, top: Delta<'g>, guard: &'g Guard) {
        let mut ops: Vec<Op> = top.run().ops().collect();
        let (mut joined, mut bytes, mut below) = (1, top.bytes.len(), top.next());
        while let Some(delta) = below.top()
            && (joined < 2 || delta.bytes.len() <= 2 * bytes)
        {
            ops.extend(delta.run().ops());
            (joined, bytes, below) = (joined + 1, bytes + delta.bytes.len(), delta.next());
        }
        sort_ops(&mut ops);
        let new = Draft::over(below).with_ops(&ops, Origin::Moved(place.head.floor()));
        self.mapping.replace(place.id, place.head, new, guard);
    }
}

impl Node<'_> {
    /// Whether an operation that every reader sees has made the rows under this chain irrelevant.
    pub fn is_overwritten(self, horizon: &Horizon) -> bool {
        let range = self.page().range();
        let may_be = range.only_key().is_some() || self.deltas().any(|delta| delta.erases);
        may_be
            && self
                .ops()
                .filter(|op| op.sequence <= horizon.oldest())
                .any(|op| match op.kind {
                    OpKind::Erase => op.erased_range() == Some(range),
                    OpKind::Put | OpKind::Delete => range.only_key().is_some(),
                    OpKind::Merge => false,
                })
    }
}

pub(super) fn draft_leaf<'g>(frame: &Frame<'_>, folded: &Folded<'_>) -> Draft<'g> {
    frame
        .with_rows(&folded.rows)
        .with_ops(&folded.unsettled, Origin::Unsettled(frame.floor))
}

/// Shares out the operations of a run among the pieces of a split.
pub(super) struct Pieces<'r, 'a> {
    ops: &'r [Op<'a>],
    erasures: Vec<Op<'a>>,
}

impl<'r, 'a> Pieces<'r, 'a> {
    pub fn new(ops: &'r [Op<'a>]) -> Self {
        let erasures = ops
            .iter()
            .copied()
            .filter(|op| op.kind == OpKind::Erase)
            .collect();
        Self { ops, erasures }
    }

    pub fn within(&self, range: KeyRange<'a>) -> Vec<Op<'a>> {
        let start = self.ops.partition_point(|op| op.key < range.low);
        let inside = self.ops[start..]
            .iter()
            .take_while(|op| range.ends_after(op.key));
        let reaching_in = self.erasures.iter().take_while(|op| op.key < range.low);
        let mut ops: Vec<Op> = reaching_in
            .chain(inside)
            .filter_map(|op| op.within(range))
            .collect();
        sort_ops(&mut ops);
        ops
    }
}
