//! Writes leaves to the segments, as of one snapshot.
//!
//! 1. Only the holder of the [`Flusher`] writes pages, gives a leaf a new copy on disk, or removes
//!    pages. So until it finishes what it has staged, an id names the same leaf, which can only be
//!    split, consolidated, added to, loaded or evicted.
//! 2. A copy has exactly the operations up to the flush's snapshot. The snapshot keeps later ones
//!    out of the rows, so they can be carried over to the new chain, whatever happened meanwhile.
//! 3. A leaf and the directory learn of a new copy only after its bytes have been written.

use std::sync::Arc;

use chainleaf_lss::{PageAddress, ReadMode, SequenceNumber};

use super::Engine;
use super::expand::Need;
use super::fetch::{Fetched, Supply, block_on};
use super::flusher::Flusher;
use super::plan::{Plan, appraise};
use crate::Result;
use crate::page::{Fragment, KeyRange, OwnedRange, Seek, Stored};
use crate::tree::epoch::{self, Guard};
use crate::tree::{Content, Node, PageId, Place, Space, SpaceId};

/// How often a leaf's consolidation may lose to writers before the leaf is written as it is.
const FOLDS_MAX: u32 = 1000;
/// When a leaf must be read, so are those among this many after it that will have to be.
const AHEAD_LEAVES: usize = 64;
/// Small fragments fill the staging buffer slowly, and their memory is freed only when it is written.
const STAGED_LEAVES_MAX: usize = 512;

/// Why leaves are written.
#[derive(Clone, Copy, Debug)]
pub(super) enum Purpose<'a> {
    /// They are on a list, of which these are next.
    Listed {
        next: &'a [Located],
        evict: bool,
    },
    Checkpoint,
    /// To move leaves out of the cleaner's segments, and to rid them of old versions.
    Cleaning,
}

/// A page's keyspace and range.
pub(super) type Located = (Arc<Space>, OwnedRange);

/// One round of writing.
pub(super) struct Flush<'a> {
    pub engine: &'a Engine,
    pub flusher: &'a mut Flusher,
    /// A live snapshot.
    pub through: SequenceNumber,
    pub purpose: Purpose<'a>,
    /// The bytes of the leaves that have been written or staged.
    pub written_bytes: u64,
    staged: Vec<Staged>,
    buffer: Vec<u8>,
    fetched: Fetched<'a>,
    /// Zero once a read has failed, since reading ahead may itself have used up the descriptors.
    ahead_leaves: usize,
}

struct Staged {
    space: SpaceId,
    id: PageId,
    range: OwnedRange,
    stored: Stored,
    lost: Option<PageAddress>,
    evict: bool,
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
        Self {
            engine,
            flusher,
            through,
            purpose,
            written_bytes: 0,
            staged: Vec::new(),
            buffer: Vec::new(),
            fetched: Fetched::new(engine),
            ahead_leaves: AHEAD_LEAVES,
        }
    }

    /// Brings every leaf that reaches into `range` up to the snapshot. The leaves are visited by key,
    /// each from where the last ended, so they tile the range however they split meanwhile. Returns
    /// where the last one ends.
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
        let mut next = Some(range.low.to_vec());
        while let Some(key) = next
            .as_deref()
            .filter(|key| range.ends_after(key) && !is_enough())
        {
            next = self.leaf(space, key)?;
        }
        Ok(next)
    }

    /// Brings the leaf that covers `key` up to the snapshot, and returns where it ends.
    fn leaf(&mut self, space: &Space, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (engine, tree) = (self.engine, &self.engine.tree);
        let (mut is_folded, mut evict) = (
            false,
            matches!(self.purpose, Purpose::Listed { evict: true, .. }),
        );
        // The cleaner leaves a changed leaf to the checkpoint, unless it loaded the leaf itself.
        let (mut is_loaded, mut attempts) = (false, 0);
        let mut staged = loop {
            self.fetch_wanted();
            if attempts > 1 {
                // Another thread may be folding the leaf, and need this processor to finish.
                std::thread::yield_now();
            }
            let guard = &epoch::pin();
            let place = tree.find_leaf(space, Seek::At(key), guard);
            let page = place.head.page();
            // A leaf that was on disk goes back there, even if it has to be loaded first.
            evict |= page.content != Content::Rows;
            let plan = match self.plan(space, place.head) {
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
                    if let Some(stored) = page.stored().filter(|stored| stored.has_history) {
                        self.flusher.note_history(stored.through);
                    }
                    return Ok(page.range().high.map(<[u8]>::to_vec));
                }
                Plan::Extend(stored, ops) => {
                    self.buffer.clear();
                    if !ops.is_empty() {
                        Fragment::encode(&[], &ops, &mut self.buffer);
                    }
                    stored
                }
                Plan::Rewrite if page.content != Content::Rows => {
                    if !tree.consolidate(space, place, guard) {
                        self.bring_in(space, place, key, guard)?;
                    }
                    (is_loaded, is_folded) = (true, page.content == Content::Evicted);
                    continue;
                }
                // One try is enough: rows and a run are as true a copy as rows alone. A leaf that has
                // been cut off from a lost one by an erasure takes a second.
                Plan::Rewrite
                    if place.head.top().is_some()
                        && attempts < FOLDS_MAX
                        && (!is_folded
                            || page.lost().is_some()
                                && place.head.is_overwritten(&tree.horizon())) =>
                {
                    // Unfolded, the copy would keep rows that are deleted.
                    attempts += 1;
                    is_folded = tree.consolidate(space, place, guard);
                    is_loaded = true;
                    continue;
                }
                Plan::Rewrite => self.encode_whole(place.head),
            };
            break Staged {
                space: space.id,
                id: place.id,
                range: page.range().to_owned(),
                stored,
                lost: page.lost(),
                evict,
            };
        };

        self.append(&mut staged.stored)?;
        let high = staged.range.high.clone();
        self.staged.push(staged);
        if self.flusher.writer.staged_bytes() as u64 >= engine.staging_bytes()
            || self.staged.len() >= STAGED_LEAVES_MAX
            || engine.is_index_too_large()
        {
            self.finish()?;
            // A checkpoint retires a copy of each leaf that it writes, and writers may be idle.
            engine.wait_for_garbage();
        }
        Ok(high)
    }

    fn is_moving(&self, fragment: PageAddress) -> bool {
        matches!(self.purpose, Purpose::Cleaning) && self.flusher.cleaner.is_moving(&[fragment])
    }

    /// Says whether the fragments of `stored` that must move are intact, or asks for them.
    fn fetch_moving(&mut self, stored: &Stored) -> Result<Option<bool>> {
        let mut moving = stored.fragments.clone();
        moving.retain(|fragment| self.is_moving(*fragment));
        if !self.fetched.has(&moving) {
            // What has been read ahead for the next leaves stays, within bounds.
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

    /// Stages the fragments of `stored` that must move, and then the buffer as its newest one.
    fn append(&mut self, stored: &mut Stored) -> Result<()> {
        for fragment in &mut stored.fragments {
            if self.is_moving(*fragment)
                && let Some(Ok(bytes)) = self.fetched.arrival(*fragment)
            {
                *fragment = self.flusher.writer.append(bytes)?;
                self.written_bytes += fragment.stored_bytes();
            }
        }
        if !self.buffer.is_empty() {
            let address = self.flusher.writer.append(&self.buffer)?;
            stored.fragments.push(address);
            self.written_bytes += address.stored_bytes();
        }
        Ok(())
    }

    fn fetch_wanted(&mut self) {
        if !self.fetched.is_complete() {
            block_on(self.engine.fetch(&mut self.fetched, ReadMode::Blocking));
            if self.ahead_leaves > 0 && self.fetched.forget_failures() {
                self.ahead_leaves = 0;
            }
            self.engine.trim(self.fetched.bytes());
        }
    }

    /// Takes the next step towards having the rows of the stub at `place`, which covers `key`.
    fn bring_in<'g>(
        &mut self,
        space: &Space,
        place: Place<'g>,
        key: &[u8],
        guard: &'g Guard,
    ) -> Result<()>
    where
        'a: 'g,
    {
        let (engine, page) = (self.engine, place.head.page());
        if page.content == Content::Evicted {
            match page
                .stored()
                .is_some_and(|own| self.fetched.has(&own.fragments))
            {
                true => drop(engine.load(space, place, &mut self.fetched, guard)?),
                false => self.read_ahead(space, place, guard),
            }
            return Ok(());
        }
        let is_cleaning = matches!(self.purpose, Purpose::Cleaning);
        let due = place.head.ops().filter(|op| op.sequence <= self.through);
        let first = due.min_by_key(|op| op.key).filter(|_| !is_cleaning);
        let need = Need::Flush {
            is_run: first.is_none_or(|op| op.overwrites(page.range(), self.through)),
        };
        let seek = Seek::At(first.map_or(key, |op| op.key));
        if engine.expand(space, place, seek, need, &mut self.fetched, guard)? == Supply::Changed
            && self.fetched.bytes() > 2 * engine.staging_bytes()
        {
            self.fetched.want_only(&[]);
        }
        Ok(())
    }

    /// Asks for the fragments of the stub at `place`, and for those that the leaves after it will
    /// need, since one read at a time would leave the device idle.
    fn read_ahead(&mut self, space: &Space, place: Place<'_>, guard: &Guard) {
        let (tree, horizon) = (&self.engine.tree, self.engine.tree.horizon());
        let right = |place: &Place| tree.leaf_at(space, place.head.page().right?, guard);
        let next: Vec<(&Space, Place)> = match self.purpose {
            Purpose::Listed { next, .. } => {
                let queue = next.iter().take(self.ahead_leaves);
                queue
                    .map(|(space, range)| {
                        (&**space, tree.find_leaf(space, Seek::At(&range.low), guard))
                    })
                    .collect()
            }
            Purpose::Checkpoint | Purpose::Cleaning => std::iter::successors(Some(place), right)
                .skip(1)
                .take(self.ahead_leaves)
                // The leaves beyond such a stub would be forgotten again before their turn.
                .take_while(|place| {
                    place.head.page().content != Content::Range
                        || matches!(self.plan(space, place.head), Plan::Keep)
                })
                .map(|place| (space, place))
                .collect(),
        };
        let unread = next.into_iter().filter(|&(space, Place { head, .. })| {
            head.page().content == Content::Evicted
                && matches!(self.plan(space, head), Plan::Rewrite)
                && !head.is_overwritten(&horizon)
        });
        let places = [place].into_iter().chain(unread.map(|(_, place)| place));
        // The cleaner's step ends when it has written this much, and forgets what it has not used.
        let (mut needed, mut bytes) = match self.purpose {
            Purpose::Cleaning => (Vec::new(), self.written_bytes),
            _ => (Vec::new(), 0),
        };
        for stored in places.filter_map(|place| place.head.page().stored()) {
            bytes += stored.bytes();
            if bytes > self.engine.staging_bytes() && !needed.is_empty() {
                break;
            }
            needed.extend(stored.fragments);
        }
        self.fetched.want_only(&needed);
    }

    /// Puts a resident leaf into the buffer. The result lacks the fragment's address.
    fn encode_whole(&mut self, head: Node<'_>) -> Stored {
        let page = head.page();
        let ops = head.sorted_ops(|sequence| sequence <= self.through);
        Fragment::encode(page.table_bytes(), &ops, &mut self.buffer);
        let (credit, has_history) = appraise(page.table(), &ops);
        Stored {
            through: self.through,
            credit,
            // A lost leaf keeps its deletes for good, so writing it again would gain nothing.
            has_history: has_history
                && (page.lost().is_none() || ops.iter().any(|op| op.is_erasure())),
            ..Stored::default()
        }
    }

    /// Writes what is staged, and tells each leaf and the directory of its new copy.
    pub fn finish(&mut self) -> Result<()> {
        let (engine, tree) = (self.engine, &self.engine.tree);
        self.flusher.writer.write()?;
        self.flusher.has_changes |= !self.staged.is_empty();
        for staged in self.staged.drain(..) {
            let Staged {
                space,
                id,
                range,
                stored,
                lost,
                evict,
            } = staged;
            let guard = &epoch::pin();
            // If the leaf has split, its pieces have no copy on disk, and are written in their turn.
            while let Some(head) = tree.mapping.get(id, guard)
                && head.page().range().high == range.range().high
                && tree
                    .restate(Place { id, head }, stored.clone(), evict, guard)
                    .is_none()
            {}
            if stored.has_history {
                self.flusher.note_history(stored.through);
            }
            engine.directory.record_loss(space, range.range(), lost);
            self.flusher.updates.list(space, range, &stored);
        }
        engine.update_bytes.set(self.flusher.updates.memory_bytes());
        if self.flusher.updates.memory_bytes() > engine.update_bytes_max() {
            engine.write_directory(self.flusher)?;
        }

        let bytes = self.flusher.writer.take_written_bytes();
        if !matches!(self.purpose, Purpose::Cleaning) {
            engine.evicted_bytes.add(bytes);
            self.flusher.cleaner.add_debt(bytes);
        }
        engine.size_segments(self.flusher);
        engine.guard_space_for_checkpoint();
        engine.evict_index(self.flusher);
        Ok(())
    }
}
