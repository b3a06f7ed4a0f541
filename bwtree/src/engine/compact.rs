//! Cleaning that a caller waits for: a compaction, a close, and making space on a full disk.
//!
//! Copying a segment's pages takes space before it frees any. So when the disk is short of space, the
//! work goes in rounds. Each cleans as many segments as the free space allows, and ends in a checkpoint.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use chainleaf_lss::storage::BLOCK_BYTES;
use chainleaf_lss::{SegmentId, SegmentUse};

use super::Engine;
use super::checkpoint::Goal;
use super::clean::{DEAD_DIVISOR, SpaceBudget};
use super::verify::{Found, walk_directory};
use crate::Result;

/// At a close, no more writes will make the segments emptier, so cleaning continues until at most
/// 1/12 (8%) of their bytes are dead.
const DEAD_DIVISOR_AT_CLOSE: u64 = 12;
/// On a full disk, a segment is worth cleaning if that frees more than 1/32 of its bytes.
const DEAD_DIVISOR_WHEN_SHORT: u64 = 32;

/// The estimated cost and gain of cleaning one segment.
#[derive(Clone, Copy, Debug, Default)]
struct Estimate {
    /// What [`SpaceBudget::WholeLeaves`] writes.
    leaf_bytes: u64,
    /// What [`SpaceBudget::Fragments`] writes: the segment's live pages, the rest of every leaf
    /// whose first fragment is in the segment, and the chunks that point to them.
    copied_bytes: u64,
    /// The segment's dead pages, and a guess at the deleted rows in its live pages.
    freed_bytes: u64,
    file_bytes: u64,
}

impl Engine {
    /// Takes a checkpoint, after whatever cleaning is due.
    pub fn clean_and_checkpoint(&self) -> Result<()> {
        self.clean_to(DEAD_DIVISOR)
    }

    fn clean_to(&self, dead_divisor: u64) -> Result<()> {
        self.log()?;
        // If a compaction is in progress, this caller does not wait for its pass.
        if !self.disk_space.is_short()
            && let Some(_cleaning) = self.cleaning.try_lock()
        {
            match self
                .start_cleaning(dead_divisor)
                .and_then(|pass| self.finish_pass(pass))
            {
                Err(error) if error.is_disk_full() => self.flusher.lock().cleaner.abandon(),
                cleaned => cleaned?,
            }
        }
        self.checkpoint(Goal::IfUseful)
    }

    /// Takes a final checkpoint, so that the next open has nothing to replay, and frees what disk
    /// space it can.
    pub fn close(&self) -> Result<()> {
        self.flusher.lock().allows_runs = false;
        if self.has_writes() {
            // A later read-only open could not remove the runs, and would always pay for them.
            if let Err(error) = self.push_down_all() {
                tracing::warn!(%error, "cannot apply delta runs");
            }
            // If the pages cannot be written, the log still has everything.
            self.clean_to(DEAD_DIVISOR)
                .inspect_err(|_| drop(self.sync()))?;
            // How many bytes are dead is known only after that first checkpoint, so clean once
            // more.
            self.clean_to(DEAD_DIVISOR_AT_CLOSE)?;
        } else if self.log.is_some() {
            self.checkpoint(Goal::IfUseful)?;
        } else {
            return Ok(());
        }
        self.resize_reserve();
        Ok(())
    }

    /// Rewrites every page, and removes the old segments.
    pub fn compact(&self) -> Result<()> {
        let _cleaning = self.cleaning.lock();
        self.checkpoint(Goal::IfUseful)?;
        self.rewrite_all()?;
        // The rewrite has seen every fence, and may have copied a stale one. It may also have freed the
        // space that removing fences needs.
        if self.flusher.lock().fences.has_suspects() && self.has_space_for_fences() {
            self.rewrite_all()?;
        }
        Ok(())
    }

    /// Removing fences can rewrite every leaf.
    fn has_space_for_fences(&self) -> bool {
        !self.disk_space.is_short() && self.has_space_for_a_copy()
    }

    fn rewrite_all(&self) -> Result<()> {
        let are_runs_left = !self.remove_all_runs()?;
        if self.has_space_for_fences() {
            self.remove_stale_fences()?;
        }
        let mut old = {
            let flusher = &mut *self.flusher.lock();
            let old = flusher.writer.all_segments(&flusher.segments);
            flusher.writer.discard_staged();
            flusher.writer.avoid(&old)?;
            old
        };
        while !old.is_empty() {
            let was_short = self.disk_space.is_short();
            let (victims, budget) = if was_short || !self.has_space_for_a_copy() {
                (self.oldest_affordable(&old)?, SpaceBudget::WholeLeaves)
            } else {
                (old.clone(), SpaceBudget::Unchecked)
            };
            match self.clean_round(victims.clone(), budget) {
                // The free space was less than it seemed, so smaller rounds may still succeed.
                Err(error) if error.is_disk_full() && !was_short => {
                    self.checkpoint(Goal::IfUseful)?
                }
                Err(error) => return Err(error),
                Ok(()) => old.retain(|id| !victims.contains(id)),
            }
            let flusher = self.flusher.lock();
            old.retain(|&id| flusher.segments.contains(id));
        }
        // The disk may have been too full for the push-down before the rounds freed some of it.
        if are_runs_left && !self.remove_all_runs()? {
            let needed = self.runs.disk_bytes();
            return Err(self
                .store
                .refuse_for_space(needed, self.usable_bytes())
                .into());
        }
        let flusher = &mut *self.flusher.lock();
        flusher.has_changes |= std::mem::take(&mut flusher.has_leaked);
        Ok(())
    }

    /// Applies all delta runs and frees their segments. Returns false if the disk is too full for that.
    fn remove_all_runs(&self) -> Result<bool> {
        if self.runs.is_empty() {
            return Ok(true);
        }
        let is_done = self.push_down_all()?;
        self.checkpoint(Goal::IfUseful)?;
        Ok(is_done)
    }

    /// Takes checkpoints until the files that a backup or a check was reading are gone.
    pub fn remove_old_files(&self) -> Result<()> {
        self.checkpoint(Goal::IfUseful)?;
        while self.store.owes_removal() {
            self.store.wait_for_pins();
            self.checkpoint(Goal::IfUseful)?;
        }
        self.resize_reserve();
        Ok(())
    }

    pub(super) fn has_space_for_a_copy(&self) -> bool {
        let needed = self.live_bytes.get() / 4 * 5 + self.unwritten_bytes();
        self.store.free_bytes().is_none_or(|free| free > needed)
    }

    /// As many of the `old` segments as there is space to clean, oldest first. The oldest hold the
    /// leaves' first fragments, whose rewriting frees more than that of later fragments.
    fn oldest_affordable(&self, old: &BTreeSet<SegmentId>) -> Result<BTreeSet<SegmentId>> {
        let estimates = self.estimates()?;
        let cost = |id: &SegmentId| estimates.get(id).map_or(0, |it| it.leaf_bytes);
        let victims = self.affordable(old.iter().map(|id| (*id, cost(id))));
        if victims.is_empty() {
            let least = old.iter().map(cost).min();
            let error = self
                .store
                .refuse_for_space(least.unwrap_or(0), self.usable_bytes());
            return Err(error.into());
        }
        Ok(victims)
    }

    /// Takes a checkpoint, and then cleans until `is_enough` or until nothing more can be freed.
    pub(super) fn reclaim(&self, is_enough: impl Fn() -> bool) -> Result<()> {
        self.checkpoint(Goal::IfUseful)?;
        // A compaction frees all that can be freed in any case.
        let Some(_cleaning) = self.cleaning.try_lock() else {
            return Ok(());
        };
        self.flusher.lock().cleaner.abandon();
        // One round may free little, but it leaves dead fragments in other segments for the next. Each
        // segment is cleaned at most once, so the rounds come to an end.
        let mut left: BTreeSet<_> = self
            .flusher
            .lock()
            .segments
            .iter()
            .map(|(id, _)| id)
            .collect();
        // The estimates are guesses, and rounds that lose space must not use up the reserve.
        let usable_bytes_min = self.usable_bytes() / 8 * 7;
        while !is_enough() && self.usable_bytes() >= usable_bytes_min {
            let mut candidates: Vec<_> = self.estimates()?.into_iter().collect();
            candidates.retain(|(id, it)| {
                let padding_bytes =
                    it.copied_bytes * BLOCK_BYTES as u64 / self.staging_bytes().max(1);
                left.contains(id)
                    && it.freed_bytes > it.file_bytes / DEAD_DIVISOR_WHEN_SHORT + padding_bytes
            });
            candidates
                .sort_by_key(|(_, it)| Reverse((it.freed_bytes << 16) / it.copied_bytes.max(1)));
            let victims = self.affordable(candidates.iter().map(|(id, it)| (*id, it.copied_bytes)));
            if victims.is_empty() {
                break;
            }
            left.retain(|id| !victims.contains(id));
            self.clean_round(victims, SpaceBudget::Fragments)?;
        }
        Ok(())
    }

    fn clean_round(&self, victims: BTreeSet<SegmentId>, budget: SpaceBudget) -> Result<()> {
        let pass = self.start_pass(&mut self.flusher.lock(), victims, budget)?;
        let cleaned = self.finish_pass(pass);
        cleaned.inspect_err(|_| self.flusher.lock().cleaner.abandon())?;
        self.checkpoint(Goal::IfUseful)
    }

    /// As many of `candidates` as there is space to copy, preferring the first. Each comes with its cost.
    fn affordable(
        &self,
        candidates: impl Iterator<Item = (SegmentId, u64)>,
    ) -> BTreeSet<SegmentId> {
        // The rest is for the directory, for padding, and for the checkpoint.
        let mut budget = self.usable_bytes() / 4 * 3;
        let fitting = candidates.filter_map(|(id, bytes)| {
            budget = budget.checked_sub(bytes)?;
            Some(id)
        });
        fitting.collect()
    }

    /// Estimates the cleaning of each segment of the last checkpoint. It reads the whole directory.
    fn estimates(&self) -> Result<BTreeMap<SegmentId, Estimate>> {
        let pinned = self.store.pin_checkpoint()?;
        let first = |(id, used): (SegmentId, SegmentUse)| {
            let estimate = Estimate {
                leaf_bytes: 0,
                copied_bytes: 0,
                freed_bytes: used.dead_bytes(),
                file_bytes: used.file_bytes,
            };
            (id, estimate)
        };
        let mut estimates: BTreeMap<_, _> = pinned.checkpoint.segments.iter().map(first).collect();
        for keyspace in self.decode_root(&pinned.checkpoint)?.keyspaces {
            for (id, _) in keyspace.runs.iter().flat_map(|run| run.segments()) {
                estimates.remove(&id);
            }
            // The segments of the leaves visited since the last chunk. A chunk is visited after its
            // children.
            let mut listed = BTreeSet::new();
            walk_directory(self.store.pages(), &keyspace.chunk, &mut |_, found| {
                if let Found::Chunk(chunk) = &found {
                    for id in std::mem::take(&mut listed) {
                        estimates.entry(id).or_default().copied_bytes += chunk.bytes();
                    }
                }
                let is_leaf = matches!(found, Found::Leaf(_));
                let (Found::Leaf(stored) | Found::Chunk(stored)) = found else {
                    return Ok(());
                };
                let Some((first, later)) = stored.fragments.split_first() else {
                    return Ok(());
                };
                for in_one in stored.fragments.chunk_by(|a, b| a.segment() == b.segment()) {
                    estimates.entry(in_one[0].segment()).or_default().leaf_bytes += stored.bytes();
                    listed.extend(is_leaf.then_some(in_one[0].segment()));
                }
                for page in later
                    .iter()
                    .filter(|page| page.segment() != first.segment())
                {
                    estimates.entry(page.segment()).or_default().copied_bytes +=
                        page.stored_bytes();
                }
                // The size of the rows that later fragments overwrite or delete is unknown. Most
                // are larger than the operations that hide them, so guess twice the size of those.
                let later_bytes = stored.bytes() - first.stored_bytes();
                let old_version_bytes = if stored.has_old_versions {
                    first.stored_bytes() / 4
                } else {
                    0
                };
                let hidden_bytes = (2 * later_bytes)
                    .max(old_version_bytes)
                    .min(first.stored_bytes());
                let estimate = estimates.entry(first.segment()).or_default();
                estimate.copied_bytes += stored.bytes();
                estimate.freed_bytes += hidden_bytes;
                Ok(())
            })?;
        }
        Ok(estimates)
    }
}
