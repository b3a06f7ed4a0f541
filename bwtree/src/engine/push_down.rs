//! The push-down: applies [delta runs](crate::delta_runs) to their leaves, so that they can be removed.
//!
//! A hand turns through the keys of all keyspaces. It rewrites each leaf that a run has operations
//! for, with those of all the runs, and removes a run once it has passed the whole of it. The leaves
//! just ahead of the hand have waited longest, so each rewrite applies as many operations as it can.
//! It also writes the leaves in order of key, so the next turn reads them sequentially, and their
//! segments die whole.
//!
//! The hand moves only as far as it must:
//!
//! | Because | Until |
//! |---|---|
//! | Runs take too much disk space or memory | They fit |
//! | Too many runs are over one key | Twice as much has been removed as has been added since |
//! | Readers have read blocks, or runs would shrink their leaves | It has done work in proportion |
//! | Nothing is being written, the disk is filling, or the database is closed or compacted | No run is left |

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use chainleaf_lss::{PageAddress, PageRead, ReadMode};

use super::Engine;
use super::checkpoint::Goal;
use super::flush::{Flush, Purpose};
use super::flusher::{Flusher, Position};
use super::plan::HIDDEN_ROWS_DIVISOR;
use super::run_reads::{Part, stored_bytes};
use crate::Result;
use crate::delta_runs::DeltaRun;
use crate::page::{KeyRange, OwnedRange, Seek, Stored};
use crate::tree::{Content, Space, SpaceId, epoch};

/// Runs may be half of the size of the leaves. The leaves that the hand reaches then have twice that
/// share waiting for them.
const LEAF_BYTES_PER_RUN_BYTE: u64 = 2;
/// Runs may hold this many checkpoints' worth of writes, which is the mean number of runs over a key.
const MEAN_DEPTH_MAX: u64 = 16;
/// From this depth on, new runs make the hand move.
const DEPTH_URGENT: usize = 40;
/// A reader's read of a block costs about as much as rewriting this many bytes of leaves. It is far
/// less than a block, since a reader issues all the reads for a leaf together.
const LEAF_BYTES_PER_BLOCK_READ: u64 = 1 << 10;
/// Sparse runs skip leaves, so applying a byte of them rewrites at most about this many.
const LEAF_BYTES_PER_RUN_BYTE_MAX: u64 = 64;
const BATCH_LEAVES_MAX: usize = 128;
const BATCHES_PER_STEP_MAX: usize = 16;
/// A step ends once it has written this many staging buffers. Only its last write is waited for idly.
const BUFFERS_PER_STEP: u64 = 4;

/// Where the push-down is.
#[derive(Debug, Default)]
pub(super) struct PushDown {
    hand: Position,
    turn: u64,
    /// The reads of the leaves just ahead of the hand. They run while the leaves before them are
    /// consolidated and written, and take one of the staging buffers.
    read_ahead: Vec<(PageAddress, PageRead)>,
}

impl PushDown {
    /// The turn in which the hand will pass the whole of a new run that starts at `low`.
    pub fn turn_that_passes(&self, space: SpaceId, low: &[u8]) -> u64 {
        self.turn + u64::from((space, low) < (self.hand.space, &self.hand.key[..]))
    }
}

/// A leaf that the hand is about to pass.
struct Candidate {
    range: OwnedRange,
    /// `None` if the leaf is in memory with no copy on disk. It will then be written whole anyway.
    stored: Option<Stored>,
    is_stub: bool,
}

impl Candidate {
    fn first_fragment(&self) -> Option<PageAddress> {
        self.stored.as_ref()?.fragments.first().copied()
    }

    /// Whether the leaf's copy on disk includes some of `part`, which has been fetched.
    fn needs(&self, part: &Part) -> bool {
        let range = self.range.range();
        (self.first_fragment()).is_some_and(|first| part.run.is_newer_than(first))
            && match &part.block {
                Some(block) => block.ops_in(range).next().is_some(),
                None => part.overlaps(range),
            }
    }
}

fn fragments_of_stubs(leaves: &[Candidate]) -> Vec<PageAddress> {
    let stubs = leaves.iter().filter(|leaf| leaf.is_stub);
    let stored = stubs.filter_map(|leaf| leaf.stored.as_ref());
    stored.flat_map(|stored| stored.fragments.clone()).collect()
}

impl Engine {
    fn run_bytes_max(&self) -> u64 {
        let checkpoint_bytes = self.log_bytes_max().min(self.memory().limit.get()) / 2;
        (self.live_leaf_bytes.get() / LEAF_BYTES_PER_RUN_BYTE)
            .clamp(checkpoint_bytes, MEAN_DEPTH_MAX * checkpoint_bytes)
    }

    fn are_runs_too_large(&self) -> bool {
        self.runs.disk_bytes() > self.run_bytes_max()
            || self.runs.index_bytes() > self.run_index_bytes_max()
    }

    /// Whether the runs are at twice their limits, as they will be if the push-down keeps failing.
    pub(super) fn is_push_down_far_behind(&self) -> bool {
        self.runs.disk_bytes() > 2 * self.run_bytes_max()
            || self.runs.index_bytes() > 2 * self.run_index_bytes_max()
    }

    /// Whether [`Self::keep_runs_in_bounds`] has work to do.
    #[inline]
    pub(super) fn is_push_down_due(&self) -> bool {
        let run_bytes = self.runs.disk_bytes();
        let has_debt = || self.push_down_debt.get() >= self.staging_bytes().min(run_bytes);
        run_bytes > 0 && (self.are_runs_too_large() || has_debt())
    }

    /// Makes the push-down owe as much of the runs as takes rewriting `leaf_bytes`.
    fn owe_rewriting(&self, leaf_bytes: u64) {
        let ratio = self.leaf_bytes_on_disk() / self.runs.disk_bytes().max(1);
        let run_bytes = leaf_bytes / ratio.clamp(1, LEAF_BYTES_PER_RUN_BYTE_MAX);
        self.push_down_debt.add(run_bytes);
    }

    /// Notes that a reader has had to read `count` blocks.
    pub(super) fn note_block_reads(&self, count: usize) {
        self.owe_rewriting(count as u64 * LEAF_BYTES_PER_BLOCK_READ);
        if self.is_push_down_due() {
            self.maintenance.thread.wake();
        }
    }

    /// Notes a new run, which may free `freed_bytes` of its leaves, in a keyspace that now has `depth`.
    pub(super) fn note_new_run(&self, run: &DeltaRun, depth: usize, freed_bytes: usize) {
        if depth >= DEPTH_URGENT {
            self.push_down_debt.add(2 * u64::from(run.bytes));
        }
        self.owe_rewriting((freed_bytes * HIDDEN_ROWS_DIVISOR) as u64);
    }

    /// Moves the hand until the runs are within their limits, and the debt so far has been paid.
    pub(super) fn keep_runs_in_bounds(&self) -> Result<()> {
        if !self.is_push_down_due() || !self.has_writes() {
            return Ok(());
        }
        // Readers go on meanwhile, and what they add is left to the next call.
        let mut debt_bytes = self.push_down_debt.get();
        self.push_down_debt.subtract(debt_bytes);
        debt_bytes = debt_bytes.min(self.runs.disk_bytes());
        // The old leaves take disk space until a checkpoint, so do not put that off for long.
        let written_bytes_max =
            self.evicted_bytes.get() + self.live_bytes.get().max(self.log_bytes_max()) / 4;
        // Writers slow down once the log is 3/4 full. That is right only if they are what makes the runs
        // too large. A debt can wait for the checkpoint.
        let can_pay = || self.uncheckpointed_log_bytes() < self.log_bytes_max() / 8 * 5;
        while (debt_bytes > 0 && can_pay() || self.are_runs_too_large())
            && self.evicted_bytes.get() <= written_bytes_max
            && let Some(removed_bytes) = self.take_push_down_step()?
        {
            debt_bytes = debt_bytes.saturating_sub(removed_bytes);
        }
        if !self.runs.is_empty() {
            self.push_down_debt.add(debt_bytes);
        }
        Ok(())
    }

    /// Removes every run that exists now. Returns false if the disk is too full for that.
    pub(super) fn push_down_all(&self) -> Result<bool> {
        let (last_turn, mut was_stopped) = (self.flusher.lock().push_down.turn + 1, false);
        while self.flusher.lock().push_down.turn <= last_turn && !self.runs.is_empty() {
            let is_stopped = match self.take_push_down_step() {
                Err(error) if error.is_disk_full() => true,
                step => step?.is_none(),
            };
            // A checkpoint frees the segments of the leaves and runs that have been passed.
            if !is_stopped {
                self.checkpoint(Goal::IfLogExceeds(self.log_bytes_max()))?;
            } else if was_stopped {
                return Ok(self.runs.is_empty());
            } else {
                self.checkpoint(Goal::IfUseful)?;
                self.note_if_short_of_space();
            }
            was_stopped = is_stopped;
        }
        Ok(true)
    }

    /// Moves the hand by a few staging buffers of leaves. Returns the size of the runs that it
    /// removed, or `None` if there is no run or the disk is short of space.
    pub(super) fn take_push_down_step(&self) -> Result<Option<u64>> {
        let mut flusher = self.flusher.lock();
        if self.runs.is_empty() {
            self.push_down_debt.set(0);
            return Ok(None);
        }
        self.evict(&mut flusher)?;
        if self.disk_space.is_short() {
            return Ok(None);
        }
        let removed_bytes = self.with_reserve(|| self.push_down_step(&mut flusher))?;
        self.end_step(flusher)?;
        Ok(Some(removed_bytes))
    }

    fn push_down_step(&self, flusher: &mut Flusher) -> Result<u64> {
        let PushDown { hand, turn, .. } = &flusher.push_down;
        let (Some(id), turn) = (self.runs.first_space_from(hand.space), *turn) else {
            flusher.push_down = PushDown {
                turn: turn + 1,
                ..PushDown::default()
            };
            return Ok(0);
        };
        let from = if id == hand.space { &hand.key[..] } else { &[] };
        let mut next = self.next_key_in_runs(id, from, &[], turn);
        if let Some(space) = self.space(id) {
            let (snapshot, purpose) =
                (self.tree.hold_snapshot(), Purpose::PushDown { evict: true });
            let mut flush = Flush::new(self, flusher, snapshot.sequence(), purpose);
            // Free space is checked between steps, so they are short on a disk that is filling.
            let bytes_max = match self.has_space_for_a_copy() {
                true => BUFFERS_PER_STEP * self.staging_bytes(),
                false => self.staging_bytes() / 2,
            };
            for _ in 0..BATCHES_PER_STEP_MAX {
                let Some(key) = next.take_if(|_| flush.written_bytes < bytes_max) else {
                    break;
                };
                next = flush.push_down_batch(&space, &key, turn)?;
                if flush.flusher.writer.staged_bytes() as u64 > self.staging_bytes() / 2 {
                    flush.start_write()?;
                }
            }
            flush.finish()?;
        }
        // The hand moves only now, so that a step which fails is taken again.
        let removed_bytes = self.remove_runs(flusher, id, next.as_deref(), turn);
        flusher.push_down.hand = Position::at_or_after(id, next);
        Ok(removed_bytes)
    }

    /// Removes the runs of `space` that the hand has passed when it is at `end` in `turn`. Returns
    /// their size.
    pub(super) fn remove_runs(
        &self,
        flusher: &mut Flusher,
        space: SpaceId,
        end: Option<&[u8]>,
        turn: u64,
    ) -> u64 {
        let removed = self.runs.remove_passed(space, end, turn);
        for run in &removed {
            for (id, bytes) in run.segments() {
                flusher.segments.adjust(id, -bytes);
            }
            flusher.has_changes = true;
            flusher.cleaner.has_ended_a_pass |= self.runs.is_empty();
        }
        if self.runs.is_empty() {
            flusher.push_down.read_ahead.clear();
        }
        removed.iter().map(|run| u64::from(run.bytes)).sum()
    }

    /// The first key from `from` on that a run of `turn` may have. It is exact as far as the `known`
    /// parts show.
    fn next_key_in_runs(
        &self,
        space: SpaceId,
        from: &[u8],
        known: &[Part],
        turn: u64,
    ) -> Option<Vec<u8>> {
        let runs = self.runs.next_in_turn(space, from, turn);
        let keys = runs.iter().map(|run| {
            let own = known.iter().filter(|part| Arc::ptr_eq(&part.run, run));
            let mut blocks = own.filter_map(|part| part.block.as_ref());
            match blocks.find(|block| block.range.range().contains(from)) {
                Some(block) => match block
                    .ops_in(KeyRange {
                        low: from,
                        high: None,
                    })
                    .next()
                {
                    Some(op) => op.key,
                    None => block.range.high.as_deref().unwrap_or(from),
                },
                None => from.max(&run.range.low),
            }
        });
        keys.min().map(<[u8]>::to_vec)
    }
}

impl Flush<'_> {
    /// Rewrites the leaves that need it, among the next few from `key` on. Returns where to resume, or
    /// `None` if the runs of `turn` have no more keys in `space`.
    fn push_down_batch(&mut self, space: &Space, key: &[u8], turn: u64) -> Result<Option<Vec<u8>>> {
        self.fetched.want_only(&[]);
        let mut leaves = self.candidates(space, key)?;
        let parts = self.parts_over(space, &mut leaves)?;
        let mut end = leaves.last().and_then(|leaf| leaf.range.high.clone());

        let candidate_count = leaves.len();
        // A range stub here is wholly deleted. It must be replaced, but nothing need be read for it.
        let is_range_stub = |leaf: &Candidate| leaf.is_stub && leaf.first_fragment().is_none();
        leaves.retain(|leaf| is_range_stub(leaf) || parts.iter().any(|part| leaf.needs(part)));
        self.fetched.want_only(&fragments_of_stubs(&leaves));
        self.fetched.started = std::mem::take(&mut self.flusher.push_down.read_ahead);
        self.fetch_wanted();
        self.fetched.started.clear();
        // If most of these leaves need rewriting, so will most of the next.
        if let Some(end) = end
            .as_deref()
            .filter(|_| 2 * leaves.len() > candidate_count)
        {
            let mut next = fragments_of_stubs(&self.candidates(space, end)?);
            next.sort_unstable();
            let reads = self.engine.store.pages().read(&next, ReadMode::Async);
            self.flusher.push_down.read_ahead = next.into_iter().zip(reads).collect();
        }
        for leaf in &leaves {
            self.purpose = Purpose::PushDown {
                evict: leaf.is_stub,
            };
            self.range(space, leaf.range.range())?;
        }
        end = end.and_then(|end| self.engine.next_key_in_runs(space.id, &end, &parts, turn));
        Ok(end)
    }

    /// The leaves from `key` on, up to about one staging buffer of them. It expands range stubs,
    /// except one that is wholly deleted.
    fn candidates(&mut self, space: &Space, key: &[u8]) -> Result<Vec<Candidate>> {
        let tree = &self.engine.tree;
        let (mut leaves, mut bytes, mut next) = (Vec::new(), 0, Some(key.to_vec()));
        while let Some(key) = next.as_deref().filter(|_| leaves.len() < BATCH_LEAVES_MAX) {
            self.fetch_wanted();
            let guard = &epoch::pin();
            let page_ref = tree.find_leaf(space, Seek::At(key), guard);
            let page = page_ref.head.page();
            if page.content == Content::Range
                && !page_ref.head.is_overwritten(&tree.live_snapshots())
            {
                self.bring_in(space, page_ref, key, guard)?;
                continue;
            }
            bytes += page.content_bytes() as u64;
            if bytes > self.engine.staging_bytes() / 8 * 7 && !leaves.is_empty() {
                break;
            }
            next = page.range().high.map(<[u8]>::to_vec);
            leaves.push(Candidate {
                range: page.range().to_owned(),
                stored: page.stored(),
                is_stub: page.content != Content::Rows,
            });
        }
        Ok(leaves)
    }

    /// Fetches the parts of runs that may matter to `leaves`. If those would not fit in the cache of
    /// blocks, it drops leaves from the end first.
    fn parts_over(&mut self, space: &Space, leaves: &mut Vec<Candidate>) -> Result<Vec<Part>> {
        let engine = self.engine;
        loop {
            self.fetch_wanted();
            let Some(oldest) = leaves.iter().filter_map(Candidate::first_fragment).min() else {
                return Ok(Vec::new());
            };
            let range = KeyRange {
                low: &leaves[0].range.low,
                high: leaves[leaves.len() - 1].range.high.as_deref(),
            };
            let runs = engine.runs.overlapping(space.id, range, oldest);
            let mut parts =
                match engine.list_parts(space.id, &runs, (range, None), &mut self.fetched)? {
                    Continue(parts) => parts,
                    Break(_) => continue,
                };
            if stored_bytes(&parts) > engine.block_cache_bytes_max() / 4 * 3 && leaves.len() > 1 {
                leaves.truncate(leaves.len() / 2);
            } else if engine
                .fetch_parts(&mut parts, &mut self.fetched)?
                .is_continue()
            {
                return Ok(parts);
            }
        }
    }
}
