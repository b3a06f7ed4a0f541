//! Checkpoints.
//!
//! A checkpoint rotates the write-ahead log, and the last record before the rotation is the
//! *checkpoint sequence number*. The checkpoint is a snapshot at that number: it holds every batch
//! up to it, and none after. So recovery replays all later records, with no need to ask which leaf
//! has which batch.
//!
//! 1. The flusher lock is held from before the rotation until the directory is written. So no page
//!    that the checkpoint can refer to has a later batch.
//! 2. Every leaf is visited, so every gap that a split left in the directory is filled.
//! 3. Once every leaf has been visited, the tree refers only to pages that the checkpoint refers
//!    to, and the checkpoint lists every delta run. So a segment that the checkpoint does not need can be removed as soon as the checkpoint
//!    is durable.
//!
//! A checkpoint visits only the pages in memory, and writes only what has changed. Segments are
//! cleaned before it, in separate steps, so that writers never wait for work that frees no memory.

use chainleaf_lss::{Checkpoint, SegmentTable, UnsyncedSegments};

use super::Engine;
use super::flush::{Flush, Purpose};
use super::flusher::Flusher;
use super::root::{Root, RootEntry};
use super::run_writes::PendingRun;
use crate::Result;
use crate::page::KeyRange;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Goal {
    /// Do nothing unless the log has this many bytes since the last checkpoint, or evictions have
    /// written enough pages.
    IfLogExceeds(u64),
    /// Do nothing unless the log has any record, or there is space to give back.
    IfUseful,
}

impl Engine {
    /// The log that a recovery would have to replay.
    #[inline]
    pub fn uncheckpointed_log_bytes(&self) -> u64 {
        let appended = self
            .log
            .as_ref()
            .map_or_else(|| self.replayed_bytes.get(), |log| log.appended_bytes());
        appended.saturating_sub(self.checkpointed_log_bytes.get())
    }

    /// Whether anything has been written or replayed since the open. Until then the cleaner runs
    /// only on request, because it records damaged pages as lost for good, when restoring their
    /// file would bring them back.
    pub(super) fn has_writes(&self) -> bool {
        (self.log.as_ref()).is_some_and(|log| log.appended_bytes() > 0)
    }

    /// Evictions leave dead pages on disk that only a checkpoint can free, so they too make one
    /// due.
    #[inline]
    pub(super) fn is_checkpoint_due(&self, log_bytes: u64) -> bool {
        self.uncheckpointed_log_bytes() >= log_bytes
            || self.evicted_bytes.get() >= log_bytes.max(self.live_bytes.get() / 8)
    }

    pub(super) fn checkpoint(&self, goal: Goal) -> Result<()> {
        let log = self.log()?;
        let mut unpublished = self.checkpoints.lock();
        if matches!(goal, Goal::IfLogExceeds(bytes) if !self.is_checkpoint_due(bytes)) {
            return Ok(());
        }
        self.reap_dropped_keyspaces(&mut self.flusher.lock());
        let result = self.with_reserve(|| {
            self.merge_shrunken_leaves()?;
            log.prepare_cut()?;
            let mut flusher = self.flusher.lock();
            let is_idle = self.uncheckpointed_log_bytes() == 0
                && !flusher.has_changes
                && flusher.updates.is_empty()
                && unpublished.is_none()
                && !self.store.can_remove_files();
            if is_idle {
                self.maintenance.note_checkpoint();
                return Ok(());
            }
            let (checkpoint, mut unsynced) = self.write_checkpoint(&mut flusher)?;
            // Evictions can continue during the syncs: the checkpoint refers to none of the pages
            // that they write.
            drop(flusher);

            if let Some(earlier) = unpublished.take() {
                unsynced.absorb(earlier);
            }
            let unsynced = unpublished.insert(unsynced);
            self.store.publish(&checkpoint, unsynced, log)?;
            self.checkpointed_log_bytes
                .set(checkpoint.cut.appended_bytes);
            self.back_pressure.note_checkpoint();
            let removed = self.store.remove_superseded(&checkpoint, unsynced);
            *unpublished = None;
            self.size_reserve_for(&checkpoint.segments);
            Ok(removed?)
        });
        self.disk_space.block_consolidation(&self.tree);
        result
    }

    /// Starts counting afresh from the `segments` of a checkpoint.
    pub(super) fn note_live_bytes(&self, segments: &SegmentTable) {
        let live_bytes = segments.total().live_bytes;
        self.live_bytes.set(live_bytes);
        self.live_leaf_bytes
            .set(live_bytes.saturating_sub(self.runs.disk_bytes()));
        self.evicted_bytes.set(0);
    }

    /// Rotates the log, and writes every leaf and directory chunk that the checkpoint needs.
    fn write_checkpoint(&self, flusher: &mut Flusher) -> Result<(Checkpoint, UnsyncedSegments)> {
        let log = self.log()?;
        self.maintenance.note_checkpoint();
        let catalog = self.catalog.lock();
        let (cut, _snapshot) = log.cut(|last| self.tree.hold_snapshot_at(last))?;
        let (next_id, members) = (catalog.next_id, catalog.members.clone());
        drop(catalog);
        self.tree.watermark.wait_for(cut.sequence);
        self.disk_space.allow_consolidation(&self.tree);

        let run = self.should_write_runs(flusher).then(PendingRun::default);
        let mut flush = Flush::new(self, flusher, cut.sequence, Purpose::Checkpoint);
        flush.run = run;
        for member in members.values() {
            flush.range(&member.space, KeyRange::ALL)?;
        }
        flush.finish()?;
        drop(flush);
        self.write_directory(flusher)?;

        let entries = members.into_values().map(|member| RootEntry {
            has_huge_leaf: member.space.has_huge_leaf.get().is_some(),
            chunk: (self.directory.root(member.space.id)).expect("the flush listed every leaf"),
            losses: self
                .directory
                .recorded_losses(member.space.id, KeyRange::ALL),
            runs: self.runs.of_space(member.space.id),
            definition: member.definition,
        });
        let root = Root {
            next_id,
            has_leaked: flusher.has_leaked,
            keyspaces: entries.collect(),
        };
        let format = root.format_needed().max(self.store.format());
        self.store.require_format(format)?;
        let unsynced = flusher.writer.seal(&mut flusher.segments)?;
        (flusher.has_changes, flusher.cleaner.has_ended_a_pass) = (false, false);
        self.note_live_bytes(&flusher.segments);
        let checkpoint = Checkpoint {
            cut,
            segments: flusher.segments.clone(),
            root: root.encode(format),
        };
        Ok((checkpoint, unsynced))
    }
}
