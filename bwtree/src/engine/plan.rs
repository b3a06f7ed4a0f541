//! Decides how a leaf is brought up to date on disk.

use chainleaf_lss::SequenceNumber;

use super::flush::{Flush, Purpose};
use crate::page::{FRAGMENTS_USUAL_MAX, Op, OpKind, Stored, Table};
use crate::tree::{Content, Node, Space};

/// A leaf is rewritten whole once later fragments overwrite or delete more than 1/5 of its rows.
pub(super) const HIDDEN_ROWS_DIVISOR: usize = 5;

pub(super) enum Plan<'g> {
    /// Write nothing.
    Keep,
    /// Append a fragment of these operations, if there are any, to this copy on disk. The cleaner
    /// also moves the copy's fragments out of its victim segments.
    Extend(Stored, Vec<Op<'g>>),
    /// Add these operations, which are on a stub, to the flush's delta run.
    AddToRun(Vec<Op<'g>>),
    /// Write the whole leaf, which must be loaded first. A range stub must be expanded first.
    Rewrite,
}

impl Flush<'_> {
    pub fn plan<'g>(&self, space: &Space, head: Node<'g>) -> Plan<'g> {
        let (page, is_cleaning) = (head.page(), matches!(self.purpose, Purpose::Cleaning));
        match self.purpose {
            Purpose::PushDown { .. } => return Plan::Rewrite,
            Purpose::FreeingStubs if page.content == Content::Rows => return Plan::Keep,
            _ => {}
        }
        let Some(mut stored) = page.stored() else {
            // The checkpoint that follows the cleaner writes this leaf in any case.
            return if is_cleaning {
                Plan::Keep
            } else {
                Plan::Rewrite
            };
        };
        let is_due = |sequence| stored.through < sequence && sequence <= self.through;
        let has_changes = head.top().is_some() && head.ops().any(|op| is_due(op.sequence));
        if !has_changes && !is_cleaning {
            return Plan::Keep;
        }
        let live_snapshots = self.engine.tree.live_snapshots();
        if head.is_overwritten(&live_snapshots) {
            return Plan::Rewrite;
        }
        if let Some(ops) = self.ops_for_run(space, head, &stored) {
            return Plan::AddToRun(ops);
        }
        if page.content == Content::Range {
            return Plan::Rewrite;
        }
        // While the disk is short of space, a leaf is written whole only to free a segment.
        let is_short_of_space = self.engine.disk_space.is_short();
        let is_victim = self.flusher.cleaner.is_moving(&stored.fragments);
        let has_obsolete_versions =
            stored.has_old_versions && stored.through <= live_snapshots.oldest();
        if (is_victim || has_obsolete_versions) && !is_short_of_space && !is_cleaning {
            return Plan::Rewrite;
        }
        if is_cleaning && !self.flusher.cleaner.moves_only_fragments_of(&stored) {
            return match is_victim || has_obsolete_versions && !is_short_of_space {
                true => Plan::Rewrite,
                false => Plan::Keep,
            };
        }

        let ops = head.sorted_ops(is_due);
        stored.through = self.through;
        if ops.is_empty() {
            return Plan::Extend(stored, ops);
        }
        let first_bytes = stored.fragments[0].stored_bytes() as usize;
        let later_bytes = stored.bytes() as usize - first_bytes + Table::encoded_len(&ops);
        let hiding = ops.iter().filter(|op| op.kind != OpKind::Merge).count();
        let newest_range_tombstone = ops
            .iter()
            .filter(|op| op.is_range_tombstone())
            .map(|op| op.sequence)
            .max();
        let is_worth_rewriting = stored.fragments.len() >= FRAGMENTS_USUAL_MAX
            || hiding > stored.overwrite_budget.into()
            || later_bytes > first_bytes.max(space.page_bytes()) / 2;
        let extends = match newest_range_tombstone {
            _ if is_short_of_space => !stored.fragments.is_full(),
            // A snapshot still sees the rows under the range tombstone, so a rewrite would only
            // copy them.
            Some(sequence) if sequence > live_snapshots.oldest() => {
                stored.fragments.len() < FRAGMENTS_USUAL_MAX
            }
            Some(_) => false,
            None => !is_worth_rewriting,
        };
        if !extends {
            return Plan::Rewrite;
        }
        stored.has_old_versions |= is_worth_rewriting || newest_range_tombstone.is_some();
        stored.overwrite_budget = stored
            .overwrite_budget
            .saturating_sub(hiding.try_into().unwrap_or(u16::MAX));
        stored.is_vacant = leaves_nothing(head, &ops);
        Plan::Extend(stored, ops)
    }
}

/// Whether `ops` delete every row that the leaf had, and add none afterwards.
fn leaves_nothing(head: Node<'_>, ops: &[Op<'_>]) -> bool {
    let hides_all = |op: &&Op| op.overwrites(head.page().range(), SequenceNumber::MAX);
    let adds = |op: &&Op| matches!(op.kind, OpKind::Put | OpKind::Merge);
    let cleared_at = ops.iter().filter(hides_all).map(|op| op.sequence).max();
    cleared_at > ops.iter().filter(adds).map(|op| op.sequence).max()
}

/// The [`Stored::overwrite_budget`] and [`Stored::has_old_versions`] of a copy on disk that has
/// `ops` over the rows of `table`.
pub(super) fn assess_hidden_rows(table: Table<'_>, ops: &[Op<'_>]) -> (u16, bool) {
    let (mut keys, mut hidden) = (table.len(), 0);
    for versions in ops.chunk_by(|a, b| a.key == b.key) {
        let overwrites = versions.iter().filter(|op| op.kind != OpKind::Merge);
        let is_new = table.get(versions[0].key).is_none() && versions[0].kind != OpKind::Delete;
        keys += usize::from(is_new);
        hidden += overwrites.count().saturating_sub(is_new.into());
    }
    let overwrite_budget = (keys / HIDDEN_ROWS_DIVISOR).checked_sub(hidden);
    let has_old_versions = overwrite_budget.is_none() || ops.iter().any(Op::is_range_tombstone);
    (
        overwrite_budget.unwrap_or(0).try_into().unwrap_or(u16::MAX),
        has_old_versions,
    )
}
