//! The segment cleaner (garbage collection on disk). It moves the live pages out of *victim*
//! segments, so that their files can be removed.
//!
//! A *pass* scans the directory in key order, and rewrites each leaf and chunk that is in a victim.
//! It also rewrites leaves to drop old versions that no snapshot needs any more. It holds the
//! flusher lock for one short *step* at a time, so evictions and checkpoints run between steps.
//!
//! 1. No page is added to a victim, and the directory has no pending update when a pass starts. So
//!    the pass finds every page in its victims that the directory still refers to.
//! 2. A leaf that has changed in memory is skipped. The next checkpoint writes it, and only a
//!    checkpoint removes segments.
//! 3. A segment of delta runs is never a victim. The [push-down](super::push_down) empties it.

use std::collections::{BTreeMap, BTreeSet};

use chainleaf_lss::{PageAddress, SegmentId, SegmentUse};

use super::Engine;
use super::flush::{Flush, Purpose};
use super::flusher::{Flusher, Position};
use crate::Result;
use crate::page::{KeyRange, OwnedRange, Seek, Stored};

/// Cleaning starts when more than 1/4 of the segments' bytes are dead.
pub(super) const DEAD_DIVISOR: u64 = 4;
/// A segment is cleaned when at most 3/4 of it is live, so freeing a byte takes copying at most 3.
const COPIED_BYTES_PER_WRITTEN_BYTE: u64 = DEAD_DIVISOR - 1;
const CHUNKS_PER_STEP_MAX: usize = 64;
/// A step writes about one staging buffer, but at least this much. Under a tiny memory limit it
/// would otherwise be all overhead.
const STEP_BYTES_MIN: u64 = 16 << 10;

#[derive(Debug, Default)]
pub(super) struct Cleaner {
    pass: Option<Pass>,
    passes_started: u64,
    /// A pass has ended since the last checkpoint, so the next one frees space.
    pub has_ended_a_pass: bool,
    /// How many bytes the cleaner must copy before the next checkpoint, to keep up with the writers.
    debt_bytes: u64,
}

/// Whether a pass's victims were chosen to fit the free disk space, and by which cost model. Only a
/// pass with a checked budget may continue while the disk is short of space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SpaceBudget {
    /// The victims were chosen without regard to the free space.
    Unchecked,
    /// Every leaf that has a fragment in a victim is rewritten whole, which also drops its deleted
    /// rows.
    WholeLeaves,
    /// A leaf is rewritten whole only if its first fragment is in a victim. Later fragments are
    /// copied as they are.
    Fragments,
}

#[derive(Debug)]
struct Pass {
    victims: BTreeSet<SegmentId>,
    drops_old_versions: bool,
    budget: SpaceBudget,
    next: Position,
    /// The last chunk on each level that has been marked for moving.
    moved_chunks: BTreeMap<u8, PageAddress>,
}

impl Cleaner {
    pub fn is_active(&self) -> bool {
        self.pass.is_some()
    }

    pub fn is_moving(&self, pages: &[PageAddress]) -> bool {
        let is_victim = |pass: &Pass| {
            pages
                .iter()
                .any(|page| pass.victims.contains(&page.segment()))
        };
        self.pass.as_ref().is_some_and(is_victim)
    }

    /// Whether the leaf's later fragments are to be copied as they are, instead of rewriting the
    /// leaf. A segment can hold a fragment of nearly every leaf, so only this bounds the cost of
    /// cleaning it.
    pub fn moves_only_fragments_of(&self, stored: &Stored) -> bool {
        let (first, later) = stored.fragments.split_at(1);
        self.pass
            .as_ref()
            .is_some_and(|pass| pass.budget == SpaceBudget::Fragments)
            && self.is_moving(later)
            && !self.is_moving(first)
    }

    /// Whether the pass must visit the leaf or the chunk at `stored`. A pass with no victims
    /// descends only into chunks whose `has_old_versions` flag is set.
    fn wants(&self, stored: &Stored, is_leaf: bool) -> bool {
        self.pass.as_ref().is_some_and(|pass| {
            (pass.drops_old_versions && stored.has_old_versions)
                || if is_leaf {
                    self.is_moving(&stored.fragments)
                } else {
                    !pass.victims.is_empty()
                }
        })
    }

    /// Notes that evictions or a checkpoint have written `bytes`, which made as many older bytes
    /// dead.
    pub fn add_debt(&mut self, bytes: u64) {
        self.debt_bytes = self
            .debt_bytes
            .saturating_add(COPIED_BYTES_PER_WRITTEN_BYTE * bytes);
    }

    pub fn abandon(&mut self) {
        self.pass = None;
    }
}

impl Engine {
    /// Whether some leaves have old versions that no snapshot needs any more.
    fn has_obsolete_versions(&self, flusher: &Flusher) -> bool {
        let is_dead = |since| since <= self.tree.live_snapshots().oldest();
        !self.disk_space.is_short() && flusher.old_versions_since.is_some_and(is_dead)
    }

    fn worth_cleaning(&self, flusher: &Flusher, dead_divisor: u64) -> BTreeSet<SegmentId> {
        let segment_bytes = self.segment_bytes_for(self.live_bytes.get());
        if self.runs.is_empty() {
            return flusher.segments.worth_cleaning(segment_bytes, dead_divisor);
        }
        // The push-down empties whole segments all the time, and those need no pass.
        let of_runs = self.runs.segments();
        let is_cleanable = |id, used: SegmentUse| used.live_bytes > 0 && !of_runs.contains(&id);
        let segments = flusher.segments.filtered(is_cleanable);
        segments.worth_cleaning(segment_bytes, dead_divisor)
    }

    /// Whether the cleaner has anything to do.
    pub(super) fn needs_cleaning(&self, flusher: &Flusher) -> bool {
        flusher.cleaner.is_active()
            || self.has_obsolete_versions(flusher)
            || !self.worth_cleaning(flusher, DEAD_DIVISOR).is_empty()
    }

    /// Starts a pass if none is in progress, and either more than `1 / dead_divisor` of the
    /// segments' bytes are dead or old versions can be dropped. Returns the number of the latest
    /// pass.
    pub(super) fn start_cleaning(&self, dead_divisor: u64) -> Result<u64> {
        let flusher = &mut *self.flusher.lock();
        // The last pass's segments look worth cleaning until a checkpoint has removed them.
        if !flusher.cleaner.is_active() && !flusher.cleaner.has_ended_a_pass {
            let victims = self.worth_cleaning(flusher, dead_divisor);
            if victims.is_empty() && !self.has_obsolete_versions(flusher) {
                flusher.cleaner.debt_bytes = 0;
            } else {
                self.start_pass(flusher, victims, SpaceBudget::Unchecked)?;
            }
        }
        Ok(flusher.cleaner.passes_started)
    }

    /// Starts a pass that empties `victims`, in place of any other. Returns its number.
    pub(super) fn start_pass(
        &self,
        flusher: &mut Flusher,
        victims: BTreeSet<SegmentId>,
        budget: SpaceBudget,
    ) -> Result<u64> {
        let victims = &victims - &self.runs.segments();
        flusher.writer.discard_staged();
        flusher.writer.avoid(&victims)?;
        self.with_reserve(|| self.write_directory(flusher))?;
        let was_dropping = flusher
            .cleaner
            .pass
            .take()
            .is_some_and(|pass| pass.drops_old_versions);
        let drops_old_versions =
            self.has_obsolete_versions(flusher) || was_dropping && !self.disk_space.is_short();
        if drops_old_versions {
            flusher.old_versions_since = None;
        }
        flusher.cleaner.pass = Some(Pass {
            victims,
            drops_old_versions,
            budget,
            next: Position::default(),
            moved_chunks: BTreeMap::new(),
        });
        flusher.cleaner.passes_started += 1;
        Ok(flusher.cleaner.passes_started)
    }

    /// Takes steps until pass `number` has ended.
    pub(super) fn finish_pass(&self, number: u64) -> Result<()> {
        while self.clean_if(|cleaner| cleaner.passes_started == number)? {}
        Ok(())
    }

    /// Takes enough steps to keep up with the bytes that flushes have written since the last call.
    pub(super) fn pay_cleaning_debt(&self) -> Result<()> {
        // Writers go on meanwhile, and what they add is left to the next call.
        let mut debt_bytes = std::mem::take(&mut self.flusher.lock().cleaner.debt_bytes);
        while debt_bytes > 0
            && let Some(bytes) = self.take_step(|_| true)?
        {
            debt_bytes = debt_bytes.saturating_sub(bytes.max(STEP_BYTES_MIN));
        }
        Ok(())
    }

    /// Takes one step, if a pass is in progress and `is_wanted` accepts it. Returns whether it did.
    pub(super) fn clean_if(&self, is_wanted: impl Fn(&Cleaner) -> bool) -> Result<bool> {
        Ok(self.take_step(is_wanted)?.is_some())
    }

    /// [`Self::clean_if`], but returns the bytes that the step wrote, or `None` if it took no step.
    fn take_step(&self, is_wanted: impl Fn(&Cleaner) -> bool) -> Result<Option<u64>> {
        let mut flusher = self.flusher.lock();
        if !flusher.cleaner.is_active() || !is_wanted(&flusher.cleaner) {
            return Ok(None);
        }
        self.evict(&mut flusher)?;
        let is_budgeted = flusher
            .cleaner
            .pass
            .as_ref()
            .is_some_and(|pass| pass.budget != SpaceBudget::Unchecked);
        if self.disk_space.is_short() && !is_budgeted {
            return Err(self
                .store
                .refuse_for_space(self.live_bytes.get(), self.usable_bytes())
                .into());
        }
        let bytes = self.with_reserve(|| self.step(&mut flusher))?;
        self.end_step(flusher)?;
        Ok(Some(bytes))
    }

    fn step(&self, flusher: &mut Flusher) -> Result<u64> {
        let Some(mut next) = flusher
            .cleaner
            .pass
            .as_ref()
            .map(|pass| Some(pass.next.clone()))
        else {
            return Ok(0);
        };
        if flusher.has_leaked {
            // Leaves that were under a damaged chunk may have pending directory updates. Write
            // those first (1).
            self.write_directory(flusher)?;
        }
        let snapshot = self.tree.hold_snapshot();
        let mut flush = Flush::new(self, flusher, snapshot.sequence(), Purpose::Cleaning);
        for _ in 0..CHUNKS_PER_STEP_MAX {
            match next.take_if(|_| !flush.has_done_a_step()) {
                Some(position) => next = flush.clean_chunk(position)?,
                None => break,
            }
        }
        flush.finish()?;
        let bytes = flush.written_bytes;
        drop(flush);

        // The position moves only now, so that a step which fails is taken again.
        if let Some((pass, next)) = flusher.cleaner.pass.as_mut().zip(next) {
            pass.next = next;
            return Ok(bytes);
        }
        self.write_directory(flusher)?;
        flusher.writer.take_written_bytes();
        let victims = flusher
            .cleaner
            .pass
            .take()
            .into_iter()
            .flat_map(|pass| pass.victims);
        (flusher.has_changes, flusher.cleaner.has_ended_a_pass) = (true, true);
        for id in victims {
            if flusher.has_leaked {
                flusher.segments.release_all(id);
            }
        }
        Ok(bytes)
    }
}

impl Flush<'_> {
    fn has_done_a_step(&self) -> bool {
        self.written_bytes >= self.engine.staging_bytes().max(STEP_BYTES_MIN)
    }

    /// Cleans the leaves from `position` to the end of their chunk, or until the step has written
    /// enough. Returns where to resume, or `None` at the end of the last keyspace.
    fn clean_chunk(&mut self, position: Position) -> Result<Option<Position>> {
        let engine = self.engine;
        let Some((id, mut chunk)) = engine.directory.first_root_from(position.space) else {
            return Ok(None);
        };
        let key = if id == position.space {
            position.key
        } else {
            Vec::new()
        };
        let go_on_at = |key| Ok(Some(Position::at_or_after(id, key)));
        let Some(space) = engine.space(id) else {
            return go_on_at(None);
        };

        let mut own = OwnedRange::default();
        while chunk.level > 0 {
            let cleaner = &self.flusher.cleaner;
            let mut indices = chunk.find(Seek::At(&key))..chunk.len();
            let Some(index) = indices.find(|&index| cleaner.wants(&chunk.stored(index), false))
            else {
                return go_on_at(own.high);
            };
            let (address, level) = (chunk.child(index), chunk.level - 1);
            own = chunk.range(index, own.range());
            let Some(child) = engine.read_chunk(address, level, own.range())? else {
                // The chunk is damaged. Writing the directory records the loss, and reinserts the
                // leaves whose addresses are still in memory.
                self.finish()?;
                self.flusher.updates.touch(id, &own.low);
                engine.write_directory(self.flusher)?;
                return go_on_at(Some(key));
            };
            if self.flusher.cleaner.is_moving(&[address])
                && let Some(pass) = &mut self.flusher.cleaner.pass
                && pass.moved_chunks.insert(level, address) != Some(address)
            {
                self.flusher.updates.touch(id, (&own.low).max(&key));
            }
            chunk = child;
        }

        // A leaf in memory may span several entries, and it must be written only once.
        let mut done_to = Some(key.max(own.low.clone()));
        for index in 0..chunk.len() {
            if !self.flusher.cleaner.wants(&chunk.stored(index), true) {
                continue;
            }
            let (entry, Some(low)) = (chunk.range(index, own.range()), done_to.as_deref()) else {
                break;
            };
            let rest = entry.range().intersect(KeyRange { low, high: None });
            if !rest.is_empty() {
                done_to = self.range(&space, rest)?;
            }
            if self.has_done_a_step() {
                return go_on_at(entry.high);
            }
        }
        if (own.high.as_ref()).is_some_and(|high| done_to.is_none_or(|end| end > *high)) {
            // The last leaf extends into the next chunk. Finish the flush, so that the leaf shows
            // as written there and is not written again.
            self.finish()?;
        }
        go_on_at(own.high)
    }
}
