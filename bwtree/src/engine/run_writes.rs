//! Decides which deltas go to [delta runs](crate::delta_runs), and writes those runs.

use std::sync::Arc;

use chainleaf_lss::Format;

use super::Engine;
use super::flush::{Flush, Purpose};
use super::flusher::{Flusher, Position};
use crate::Result;
use crate::delta_runs::RunBuilder;
use crate::page::{KeyRange, Op, Stored};
use crate::tree::{Content, Node, PageId, PageRef, Space, SpaceId};

const BLOCK_BYTES_MAX: usize = 4 << 10;
/// A run takes at most this much from one stub, or 4 pages' worth if that is less. A range stub with
/// more is expanded first. With [`DEPTH_MAX`], this bounds what loading one leaf reads from runs.
const STUB_BYTES_MAX: usize = 32 << 10;
/// No key has more runs over it than this.
const DEPTH_MAX: usize = 64;
/// What a stub takes in a [`PendingRun`].
const PENDING_STUB_BYTES: usize = 64;

/// The delta run that a flush is collecting.
#[derive(Default)]
pub(super) struct PendingRun {
    space: SpaceId,
    page_bytes: usize,
    row_bytes: Option<usize>,
    is_too_deep: bool,
    builder: RunBuilder,
    /// The id and the high fence of each stub whose deltas are in `builder`.
    stubs: Vec<(PageId, Option<Vec<u8>>)>,
}

impl PendingRun {
    pub fn memory_bytes(&self) -> usize {
        self.builder.memory_bytes() + self.stubs.len() * PENDING_STUB_BYTES
    }
}

impl Engine {
    /// Whether a flush of the deltas on stubs should write delta runs. Runs cost readers something,
    /// so they are only for a heavy load of blind writes to data that does not fit in memory. They
    /// also take disk space that only the push-down frees, so the disk must have plenty.
    pub(super) fn should_write_runs(&self, flusher: &Flusher) -> bool {
        let limit = self.memory().limit.get();
        flusher.allows_runs
            && self.memory().blind.get() >= (limit / 16).min(self.log_bytes_max() / 8)
            && self.leaf_bytes_on_disk() > limit
            && !self.is_push_down_far_behind()
            && !self.disk_space.is_short()
            && self.has_space_for_a_copy()
    }

    /// Frees about `bytes` of the deltas on stubs, or all of them. It takes the stubs in order of key,
    /// from where it last stopped, so that each run is dense and the fullest stubs go first.
    pub(super) fn free_stub_deltas(&self, flusher: &mut Flusher, bytes: u64) -> Result<()> {
        let (start, snapshot) = (flusher.run_hand.clone(), self.tree.hold_snapshot());
        let mut flush = Flush::new(self, flusher, snapshot.sequence(), Purpose::FreeingStubs);
        flush.run = Some(PendingRun::default());
        let (mut hand, mut has_wrapped) = (start.clone(), false);
        while flush.written_bytes < bytes && !(has_wrapped && hand >= start) {
            let Some(space) = self.first_space_from(hand.space) else {
                flush.finish()?;
                if std::mem::replace(&mut has_wrapped, true) {
                    break;
                }
                hand = Position::default();
                continue;
            };
            let key = if space.id == hand.space {
                &hand.key[..]
            } else {
                &[]
            };
            hand = Position::at_or_after(space.id, flush.one_leaf(&space, key)?);
        }
        flush.finish()?;
        flush.flusher.run_hand = hand;
        Ok(())
    }
}

impl Flush<'_> {
    /// Prepares for the leaves of `space`. A run has the keys of only one keyspace.
    pub(super) fn start_run_in(&mut self, space: &Space) -> Result<()> {
        let is_started = |run: &PendingRun| run.space == space.id && run.page_bytes > 0;
        if self.run.as_ref().is_none_or(is_started) {
            return Ok(());
        }
        if self.run.as_ref().is_some_and(|run| !run.stubs.is_empty()) {
            self.finish()?;
        }
        self.run = Some(PendingRun {
            space: space.id,
            page_bytes: space.page_bytes(),
            row_bytes: space.row_bytes(),
            is_too_deep: self.engine.runs.depth(space.id) >= DEPTH_MAX,
            ..PendingRun::default()
        });
        Ok(())
    }

    /// The operations to write from the chain `head`, whose copy on disk is `stored`, if they should
    /// go to the run. That is if they are a few small writes to a stub.
    pub(super) fn ops_for_run<'g>(
        &self,
        space: &Space,
        head: Node<'g>,
        stored: &Stored,
    ) -> Option<Vec<Op<'g>>> {
        self.run.as_ref().filter(|run| !run.is_too_deep)?;
        let (page, page_bytes) = (head.page(), space.page_bytes());
        let bytes_max = match page.content {
            Content::Range => 4 * page_bytes,
            Content::Evicted => page_bytes.max(stored.bytes() as usize) / 2,
            Content::Rows | Content::Children => return None,
        };
        if head.top()?.run_bytes as usize > bytes_max.min(STUB_BYTES_MAX)
            || stored.is_vacant
            || stored.has_old_versions
            || page.range().only_key().is_some()
            || self.engine.disk_space.is_short()
        {
            return None;
        }
        let ops = head.sorted_ops(|sequence| sequence <= self.through);
        let is_small = |op: &Op| !op.is_range_tombstone() && op.value.len() <= page_bytes / 2;
        ops.iter().all(is_small).then_some(ops)
    }

    pub(super) fn add_to_run(&mut self, page_ref: PageRef<'_>, ops: &[Op<'_>]) {
        if let Some(run) = &mut self.run {
            let KeyRange { high, .. } = page_ref.head.page().range();
            run.builder.extend(ops);
            run.stubs.push((page_ref.id, high.map(<[u8]>::to_vec)));
            self.written_bytes += page_ref.head.delta_memory_bytes();
        }
    }

    /// Writes the pending run, adds it to the database's runs, and then frees the deltas that it has.
    pub(super) fn write_run(&mut self) -> Result<()> {
        let (engine, flusher) = (self.engine, &mut *self.flusher);
        let Some(pending) = self.run.as_mut().filter(|run| !run.stubs.is_empty()) else {
            return Ok(());
        };
        engine.store.require_format(Format::V2)?;
        let (space, builder) = (pending.space, std::mem::take(&mut pending.builder));
        let block_bytes = pending.page_bytes.min(BLOCK_BYTES_MAX);
        let (run, index) = builder.write(&mut flusher.writer, block_bytes, self.through)?;

        let run = Arc::new(run);
        for (id, bytes) in run.segments() {
            flusher.segments.adjust(id, bytes);
        }
        flusher.has_changes = true;
        let turn = flusher.push_down.turn_that_passes(space, &run.range.low);
        engine.runs.add(space, run.clone(), turn);
        engine
            .runs
            .keep_index(space, &run, Arc::new(index), u64::MAX);
        engine.runs.written.add(1);
        for (id, high) in pending.stubs.drain(..) {
            engine
                .tree
                .note_deltas_written(id, high.as_deref(), self.through);
        }
        let depth = engine.runs.depth(space);
        pending.is_too_deep = depth >= DEPTH_MAX;
        engine.note_new_run(
            &run,
            depth,
            builder.freed_bytes(pending.row_bytes, pending.page_bytes),
        );
        Ok(())
    }
}
