//! Writes leaves to the segments, as of one snapshot.
//!
//! 1. Only the holder of the [`Flusher`] lock writes pages, gives a leaf a new copy on disk, or
//!    removes pages from the tree. So from staging a leaf until [`Flush::finish`], the leaf's id
//!    names the same leaf. Other threads can only split it, consolidate it, add deltas to it, load
//!    it or evict it.
//! 2. A copy on disk has exactly the operations up to the flush's snapshot. The snapshot keeps
//!    later operations from being consolidated into the rows, so they can be carried over to the
//!    new chain, whatever happened meanwhile.
//! 3. A leaf and the directory learn of a new copy only after its bytes have been written.

use std::sync::Arc;

use chainleaf_lss::{PageAddress, ReadMode, SequenceNumber};

use super::Engine;
use super::expand::ExpandReason;
use super::fetch::{Fetched, LoadProgress, block_on};
use super::flush_end::Staged;
use super::flusher::Flusher;
use super::plan::{Plan, assess_hidden_rows};
use super::run_writes::PendingRun;
use crate::Result;
use crate::page::{Fragment, KeyRange, OwnedRange, Seek, Stored};
use crate::tree::epoch::{self, Guard};
use crate::tree::{Content, Node, PageRef, Space};

/// How many times a leaf's consolidation may lose its race with writers before the leaf is written
/// unconsolidated.
const CONSOLIDATION_ATTEMPTS_MAX: u32 = 1000;
/// When a leaf must be read, this many following leaves are examined, and those that will be needed
/// are read ahead.
const AHEAD_LEAVES: usize = 64;
/// A flush finishes after staging this many leaves. Small fragments fill the staging buffer slowly,
/// and their leaves' memory is freed only when the buffer is written.
const STAGED_LEAVES_MAX: usize = 512;

/// Why leaves are written.
#[derive(Clone, Copy, Debug)]
pub(super) enum Purpose<'a> {
    /// The leaves come from a queue, such as that of an eviction. `next` is the rest of the queue,
    /// for read-ahead.
    Queued {
        next: &'a [Located],
        evict: bool,
    },
    Checkpoint,
    /// To free the memory of the deltas on stubs. Resident leaves are passed over.
    FreeingStubs,
    /// To apply delta runs to leaves, each of which is rewritten whole.
    PushDown {
        evict: bool,
    },
    /// To move leaves out of the cleaner's victim segments, and to drop their old versions.
    Cleaning,
}

/// A page's keyspace and range.
pub(super) type Located = (Arc<Space>, OwnedRange);

/// One round of writing.
pub(super) struct Flush<'a> {
    pub engine: &'a Engine,
    pub flusher: &'a mut Flusher,
    /// The sequence number that leaves are written up to. The caller holds a snapshot at it.
    pub through: SequenceNumber,
    pub purpose: Purpose<'a>,
    /// The bytes of the leaves and deltas that have been written or staged.
    pub written_bytes: u64,
    /// Set if the flush may write delta runs. It must then visit leaves in order of key.
    pub run: Option<PendingRun>,
    pub fetched: Fetched<'a>,
    pub staged: Vec<Staged>,
    /// The leaves in the write that [`Self::start_write`] began.
    pub being_written: Vec<Staged>,
    buffer: Vec<u8>,
    compressed: Vec<u8>,
    /// How many leaves to read ahead. It is zero once a read has failed, since read-ahead may
    /// itself have used up the file descriptors.
    ahead_leaves: usize,
}

impl<'a> Flush<'a> {
    pub fn new(
        engine: &'a Engine,
        flusher: &'a mut Flusher,
        through: SequenceNumber,
        purpose: Purpose<'a>,
    ) -> Self {
        // A flush that failed may have left pages that nothing refers to.
        flusher.writer.discard_staged();
        let mut fetched = Fetched::new(engine);
        fetched.is_for_flush = true;
        Self {
            engine,
            flusher,
            through,
            purpose,
            written_bytes: 0,
            staged: Vec::new(),
            being_written: Vec::new(),
            buffer: Vec::new(),
            compressed: Vec::new(),
            run: None,
            fetched,
            ahead_leaves: AHEAD_LEAVES,
        }
    }

    /// Brings the copy on disk of every leaf that overlaps `range` up to the snapshot. Each leaf is
    /// looked up by the key at which the previous one ended, so concurrent splits cannot make it
    /// miss a key. Returns the high fence of the last leaf.
    pub fn range(&mut self, space: &Space, range: KeyRange<'_>) -> Result<Option<Vec<u8>>> {
        self.range_until(space, range, || false)
    }

    /// [`Self::range`], which stops early once `is_enough`.
    pub fn range_until(
        &mut self,
        space: &Space,
        range: KeyRange<'_>,
        is_enough: impl Fn() -> bool,
    ) -> Result<Option<Vec<u8>>> {
        self.start_run_in(space)?;
        let mut next = Some(range.low.to_vec());
        while let Some(key) = next
            .as_deref()
            .filter(|key| range.ends_after(key) && !is_enough())
        {
            next = self.leaf(space, key)?;
        }
        Ok(next)
    }

    /// [`Self::range`], for the one leaf that covers `key`.
    pub fn one_leaf(&mut self, space: &Space, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.start_run_in(space)?;
        self.leaf(space, key)
    }

    /// Brings the copy on disk of the leaf that covers `key` up to the snapshot, and returns the
    /// leaf's high fence.
    fn leaf(&mut self, space: &Space, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (engine, tree) = (self.engine, &self.engine.tree);
        let (mut is_consolidated, mut evict) = (
            false,
            matches!(
                self.purpose,
                Purpose::Queued { evict: true, .. } | Purpose::PushDown { evict: true }
            ),
        );
        // The cleaner leaves a changed leaf to the checkpoint, unless it loaded the leaf itself.
        let (mut is_loaded, mut attempts) = (false, 0);
        let (high, staged) = loop {
            self.fetch_wanted();
            if attempts > 1 {
                // Another thread may be consolidating the leaf, and need this CPU to finish.
                std::thread::yield_now();
            }
            let guard = &epoch::pin();
            let page_ref = tree.find_leaf(space, Seek::At(key), guard);
            let page = page_ref.head.page();
            // A leaf that was evicted is evicted again afterwards, even if it has to be loaded to
            // be written.
            evict |= page.content != Content::Rows;
            let plan = match self.plan(space, page_ref.head) {
                Plan::Keep if is_loaded && page.is_unwritten() => Plan::Rewrite,
                Plan::Extend(stored, ops) => match self.fetch_moving(&stored)? {
                    None => continue,
                    Some(true) => Plan::Extend(stored, ops),
                    Some(false) => Plan::Rewrite,
                },
                plan => plan,
            };
            let stored = match plan {
                Plan::Keep => {
                    if let Some(stored) = page.stored().filter(|stored| stored.has_old_versions) {
                        self.flusher.note_old_versions(stored.through);
                    }
                    return Ok(page.range().high.map(<[u8]>::to_vec));
                }
                Plan::AddToRun(ops) => {
                    self.add_to_run(page_ref, &ops);
                    break (page.range().high.map(<[u8]>::to_vec), None);
                }
                Plan::Extend(stored, ops) => {
                    self.buffer.clear();
                    if !ops.is_empty() {
                        Fragment::encode(&[], &ops, &mut self.buffer);
                    }
                    stored
                }
                Plan::Rewrite if page.content != Content::Rows => {
                    if !tree.consolidate(space, page_ref, guard) {
                        self.bring_in(space, page_ref, key, guard)?;
                    }
                    is_loaded = true;
                    is_consolidated = page.content == Content::Evicted && !tree.filters(space);
                    continue;
                }
                // One successful consolidation is enough, since operations that remain can be
                // written beside the rows. The exception is a leaf that a range tombstone has split
                // off from a damaged leaf, which needs a second.
                Plan::Rewrite
                    if (page_ref.head.top().is_some()
                        || !is_consolidated && tree.filters(space))
                        && attempts < CONSOLIDATION_ATTEMPTS_MAX
                        && (!is_consolidated
                            || page.lost().is_some()
                                && page_ref.head.is_overwritten(&tree.live_snapshots())) =>
                {
                    // Without consolidation, the copy would keep rows that are deleted.
                    attempts += 1;
                    is_consolidated = tree.consolidate(space, page_ref, guard);
                    is_loaded = true;
                    continue;
                }
                Plan::Rewrite => self.encode_whole(space, page_ref.head),
            };
            let staged = Staged {
                space: space.id,
                id: page_ref.id,
                range: page.range().to_owned(),
                stored,
                lost: page.lost(),
                filterings: page.filterings,
                evict,
            };
            break (staged.range.high.clone(), Some(staged));
        };

        if let Some(mut staged) = staged {
            self.append(space, &mut staged.stored)?;
            self.staged.push(staged);
        }
        let run_bytes = self.run.as_ref().map_or(0, PendingRun::memory_bytes);
        let is_full = (self.flusher.writer.staged_bytes() + run_bytes) as u64
            >= engine.staging_bytes()
            || self.staged.len() >= STAGED_LEAVES_MAX;
        let is_index_too_large = engine.is_index_too_large();
        if is_full && !is_index_too_large && matches!(self.purpose, Purpose::PushDown { .. }) {
            self.start_write()?;
        } else if is_full || is_index_too_large {
            self.finish()?;
            // A checkpoint retires a node for each leaf that it writes, and there may be no active
            // writer to collect them.
            engine.wait_for_garbage();
        }
        Ok(high)
    }

    fn is_moving(&self, fragment: PageAddress) -> bool {
        matches!(self.purpose, Purpose::Cleaning) && self.flusher.cleaner.is_moving(&[fragment])
    }

    /// Whether the fragments of `stored` that the cleaner must move are intact. If they have not
    /// been fetched, it requests them and returns `None`.
    fn fetch_moving(&mut self, stored: &Stored) -> Result<Option<bool>> {
        let mut moving = stored.fragments.clone();
        moving.retain(|fragment| self.is_moving(*fragment));
        if !self.fetched.has(&moving) {
            // Keep the pages that were read ahead for the next leaves, unless they take too much
            // memory.
            match self.fetched.bytes() > 2 * self.engine.staging_bytes() {
                true => self.fetched.want_only(&moving),
                false => drop(self.fetched.want(&moving)),
            }
            return Ok(None);
        }
        for arrival in moving.iter().filter_map(|&at| self.fetched.arrival(at)) {
            if self.engine.intact(arrival)?.is_none() {
                return Ok(Some(false));
            }
        }
        Ok(Some(true))
    }

    /// Stages the fragments of `stored` that the cleaner must move, and then `self.buffer` as the
    /// leaf's newest fragment.
    fn append(&mut self, space: &Space, stored: &mut Stored) -> Result<()> {
        for fragment in &mut stored.fragments {
            if self.is_moving(*fragment)
                && let Some(Ok(bytes)) = self.fetched.arrival(*fragment)
            {
                *fragment = self.flusher.writer.append(bytes)?;
                self.written_bytes += fragment.stored_bytes();
            }
        }
        if !self.buffer.is_empty() {
            let fragment = space
                .features
                .compress(&mut self.buffer, &mut self.compressed);
            let address = self.flusher.writer.append(fragment)?;
            stored.fragments.push(address);
            self.written_bytes += address.stored_bytes();
        }
        Ok(())
    }

    pub fn fetch_wanted(&mut self) {
        if !self.fetched.is_complete() {
            block_on(self.engine.fetch(&mut self.fetched, ReadMode::Blocking));
            if self.ahead_leaves > 0 && self.fetched.forget_failures() {
                self.ahead_leaves = 0;
            }
            self.engine
                .evict_after_load(self.fetched.take_loaded_bytes());
        }
    }

    /// Takes the next step in loading the stub at `page_ref`, which covers `key`: requests its
    /// pages, expands it or loads it.
    pub fn bring_in<'g>(
        &mut self,
        space: &Space,
        page_ref: PageRef<'g>,
        key: &[u8],
        guard: &'g Guard,
    ) -> Result<()>
    where
        'a: 'g,
    {
        let (engine, page) = (self.engine, page_ref.head.page());
        if page.content == Content::Evicted {
            match page
                .stored()
                .is_some_and(|own| self.fetched.has(&own.fragments))
            {
                true => drop(engine.load(space, page_ref, &mut self.fetched, guard)?),
                false => self.read_ahead(space, page_ref, guard),
            }
            return Ok(());
        }
        let follows_key = matches!(self.purpose, Purpose::Cleaning | Purpose::PushDown { .. });
        let due = page_ref.head.ops().filter(|op| op.sequence <= self.through);
        let first = due.min_by_key(|op| op.key).filter(|_| !follows_key);
        let reason = ExpandReason::Flush {
            is_run: first.is_none_or(|op| op.overwrites(page.range(), self.through)),
        };
        let seek = Seek::At(first.map_or(key, |op| op.key));
        if engine.expand(space, page_ref, seek, reason, &mut self.fetched, guard)?
            == LoadProgress::Changed
            && self.fetched.bytes() > 2 * engine.staging_bytes()
        {
            self.fetched.want_only(&[]);
        }
        Ok(())
    }

    /// Requests the fragments of the stub at `page_ref`, and those that the following leaves will
    /// need, since one read at a time would leave the device idle.
    fn read_ahead(&mut self, space: &Space, page_ref: PageRef<'_>, guard: &Guard) {
        let (tree, live_snapshots) = (&self.engine.tree, self.engine.tree.live_snapshots());
        let right = |page_ref: &PageRef| tree.leaf_at(space, page_ref.head.page().right?, guard);
        let next: Vec<(&Space, PageRef)> = match self.purpose {
            Purpose::Queued { next, .. } => {
                let queue = next.iter().take(self.ahead_leaves);
                queue
                    .map(|(space, range)| {
                        (&**space, tree.find_leaf(space, Seek::At(&range.low), guard))
                    })
                    .collect()
            }
            // The push-down has requested its leaves' pages itself.
            Purpose::PushDown { .. } => Vec::new(),
            Purpose::Checkpoint | Purpose::FreeingStubs | Purpose::Cleaning => {
                std::iter::successors(Some(page_ref), right)
                    .skip(1)
                    .take(self.ahead_leaves)
                    // Stop at a range stub that must be expanded. Pages read for the leaves beyond it
                    // would be dropped before they were used.
                    .take_while(|page_ref| {
                        page_ref.head.page().content != Content::Range
                            || matches!(
                                self.plan(space, page_ref.head),
                                Plan::Keep | Plan::AddToRun(_)
                            )
                    })
                    .map(|page_ref| (space, page_ref))
                    .collect()
            }
        };
        let unread = next.into_iter().filter(|&(space, PageRef { head, .. })| {
            head.page().content == Content::Evicted
                && matches!(self.plan(space, head), Plan::Rewrite)
                && !head.is_overwritten(&live_snapshots)
        });
        let page_refs = [page_ref]
            .into_iter()
            .chain(unread.map(|(_, page_ref)| page_ref));
        // The cleaner's step ends after one staging buffer and drops unused pages, so count what it
        // has already written.
        let (mut needed, mut bytes) = match self.purpose {
            Purpose::Cleaning => (Vec::new(), self.written_bytes),
            _ => (Vec::new(), 0),
        };
        for stored in page_refs.filter_map(|page_ref| page_ref.head.page().stored()) {
            bytes += stored.bytes();
            if bytes > self.engine.staging_bytes() && !needed.is_empty() {
                break;
            }
            needed.extend(stored.fragments);
        }
        self.fetched.want_only(&needed);
    }

    /// Encodes a resident leaf into `self.buffer` as one fragment. The caller adds that fragment's
    /// address to the result.
    fn encode_whole(&mut self, space: &Space, head: Node<'_>) -> Stored {
        let page = head.page();
        space.note_leaf(page.table().len(), page.table_bytes().len());
        self.flusher
            .fences
            .note_leaf(space.id, page.range(), page.table());
        let ops = head.sorted_ops(|sequence| sequence <= self.through);
        Fragment::encode(page.table_bytes(), &ops, &mut self.buffer);
        let (overwrite_budget, has_old_versions) = assess_hidden_rows(page.table(), &ops);
        Stored {
            through: self.through,
            overwrite_budget,
            // A leaf that lost rows to damage keeps its point tombstones permanently, so rewriting
            // it would gain nothing.
            has_old_versions: has_old_versions
                && (page.lost().is_none() || ops.iter().any(|op| op.is_range_tombstone())),
            ..Stored::default()
        }
    }
}
