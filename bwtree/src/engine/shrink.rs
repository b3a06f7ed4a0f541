//! Merges leaves that have become small, and replaces emptied leaves by stubs that scans can skip.

use std::ops::ControlFlow::{self, Break, Continue};

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::Ordering::Relaxed;

use super::Engine;
use super::eviction::sort_leaves;
use super::expand::ExpandReason;
use super::flush::Located;
use super::flusher::Flusher;
use crate::Result;
use crate::page::Seek;
use crate::tree::{Content, KeepVacant, MergeOutcome, Space, Tree, epoch};

/// How many times one page merge may ask for leaves, while the sizes of stubs are uncertain.
const FRUITLESS_LOADS_MAX: u32 = 16;

impl Engine {
    /// Merges or vacates the leaves in the tree's `shrunken` queue.
    pub(super) fn shrink_reported(&self, flusher: &mut Flusher) -> Result<()> {
        let reported = (0..self.tree.shrunken.len()).map_while(|_| self.tree.shrunken.pop());
        let mut leaves: Vec<Located> = reported.filter_map(|id| self.locate(id)).collect();
        sort_leaves(&mut leaves);
        let mut emptied = Vec::new();
        for (space, range) in leaves {
            if self.has_only_tombstones(&space, &range.low) {
                emptied.push((space, range));
                continue;
            }
            for level in 1.. {
                if self.merge_under(&space, level, &range.low, flusher)?.0 == 0 {
                    break;
                }
            }
        }
        self.vacate(flusher, emptied)
    }

    /// Whether the leaf or the range stub at `key` is empty now, but still has old rows for a snapshot.
    fn has_only_tombstones(&self, space: &Space, key: &[u8]) -> bool {
        let (snapshot, guard) = (self.tree.hold_snapshot(), &epoch::pin());
        let find = || self.tree.find_leaf(space, Seek::At(key), guard);
        let live_snapshots = self.tree.live_snapshots();
        if find()
            .head
            .top()
            .is_some_and(|top| top.oldest <= live_snapshots.oldest())
        {
            self.tree.consolidate(space, find(), guard);
        }
        let page_ref = find();
        page_ref.head.is_vacant_stub(snapshot.sequence())
            || page_ref.head.page().content == Content::Rows
                && page_ref.head.top().is_some()
                && Tree::is_empty_at(space, page_ref, snapshot.sequence())
    }

    /// Evicts `leaves`, which have only tombstones, and collapses them into vacant range stubs. A scan
    /// passes such a stub in one step, so draining a queue stays linear while a snapshot is open.
    fn vacate(&self, flusher: &mut Flusher, leaves: Vec<Located>) -> Result<()> {
        if leaves.is_empty() || self.disk_space.is_short() {
            return Ok(());
        }
        self.write_leaves(flusher, &leaves, None)?;
        self.write_directory(flusher)?;
        for (space, range) in &leaves {
            let (snapshot, guard) = (self.tree.hold_snapshot(), &epoch::pin());
            let page_ref = self.tree.find_leaf(space, Seek::At(&range.low), guard);
            let at = snapshot.sequence();
            if page_ref.head.page().content == Content::Rows
                && Tree::is_empty_at(space, page_ref, at)
            {
                self.tree.vacate_if_written(page_ref, at, guard);
            }
        }
        for (space, range) in &leaves {
            self.collapse_at(flusher, space, &range.low, KeepVacant::All, |head| {
                head.page().is_vacant_at(SequenceNumber::MAX)
            });
        }
        Ok(())
    }

    /// Makes every possible page merge among the pages in memory, if any leaf has shrunk since the
    /// last call. It takes the flusher lock for one parent at a time.
    pub(super) fn merge_shrunken_leaves(&self) -> Result<()> {
        if !self.tree.has_shrunk.load(Relaxed) || self.disk_space.is_short() {
            return Ok(());
        }
        self.shrink_reported(&mut self.flusher.lock())?;
        self.tree.has_shrunk.store(false, Relaxed);
        let members = self.catalog.lock().members.clone();
        for member in members.values() {
            // Merging parents turns their children into siblings that may merge too, so repeat
            // until no parents merge.
            loop {
                let mut parents_merged = 0;
                for level in 1..=self.tree.height(&member.space) {
                    let mut next = Some(Vec::new());
                    while let Some(key) = next {
                        let flusher = &mut *self.flusher.lock();
                        let merges;
                        (merges, next) = self.merge_under(&member.space, level, &key, flusher)?;
                        parents_merged += if level > 1 { merges } else { 0 };
                    }
                }
                if parents_merged == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Merges children of the page on `level` that covers `key`. Returns how many page merges it
    /// made, and the key at which the next page on that level starts.
    fn merge_under(
        &self,
        space: &Space,
        level: u8,
        key: &[u8],
        flusher: &mut Flusher,
    ) -> Result<(usize, Option<Vec<u8>>)> {
        let mut merges = 0;
        loop {
            match self.merge_once(space, || self.tree.merge_children(space, level, key))? {
                Break(next) => return Ok((merges, next)),
                Continue(()) => merges += 1,
            }
            flusher.has_changes |= level == 1;
        }
    }

    /// Loads what `merge` asks for, until it makes progress or is done. The caller holds the flusher lock.
    /// This is one page merge, so only the fetched bytes of its own leaves are held.
    pub(super) fn merge_once(
        &self,
        space: &Space,
        merge: impl Fn() -> MergeOutcome,
    ) -> Result<ControlFlow<Option<Vec<u8>>>> {
        let mut loads = 0;
        self.block_until_answered(|fetched| {
            match merge() {
                // A stub's size leaves out its delta runs and guesses its compression, so leaves that
                // seem small may prove too large once they are loaded. Try again later.
                MergeOutcome::NeedsLeaves(_)
                    if loads > FRUITLESS_LOADS_MAX
                        && (!self.runs.is_empty() || space.features.may_be_compressed()) =>
                {
                    self.tree.has_shrunk.store(true, Relaxed);
                    Ok(Some(Break(None)))
                }
                MergeOutcome::NeedsLeaves(lows) => {
                    loads += 1;
                    for low in lows {
                        self.load_or_request(space, Seek::At(&low), ExpandReason::Leaf, fetched)?;
                    }
                    Ok(None)
                }
                MergeOutcome::NeedsStub { fence, is_before } => {
                    let seek = if is_before {
                        Seek::Before(&fence)
                    } else {
                        Seek::At(&fence)
                    };
                    let (guard, reason) = (&epoch::pin(), ExpandReason::Flush { is_run: false });
                    let page_ref = self.tree.find_leaf(space, seek, guard);
                    if page_ref.head.page().content == Content::Range {
                        self.expand(space, page_ref, seek, reason, fetched, guard)?;
                    }
                    Ok(None)
                }
                MergeOutcome::Progress => Ok(Some(Continue(()))),
                MergeOutcome::Done(next) => Ok(Some(Break(next))),
            }
        })
    }
}
