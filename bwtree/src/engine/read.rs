//! Gets, multi-gets and scans, which load leaves from disk when they must.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::ControlFlow::{Break, Continue};

use chainleaf_lss::{ReadMode, SequenceNumber};

use super::expand::ExpandReason;
use super::fetch::{Fetched, LoadProgress, block_on};
use super::{Cursor, Engine};
use crate::page::{KeyRange, OpKind, Seek, successor};
use crate::tree::{Content, Miss, Projection, Rows, Space, Tree, Visitor, epoch, thread_overhead};
use crate::{Error, Result};

/// The most keys of one multi-get whose pages are fetched together.
const MISSES_TOGETHER_MAX: usize = 128;
const FEW_THREADS: u64 = 4;

impl Engine {
    /// Calls `take` with the value of `key` at the live `snapshot`, or with its latest value if
    /// that is `None`.
    #[inline]
    pub async fn get<T>(
        &self,
        space: &Space,
        key: &[u8],
        snapshot: Option<SequenceNumber>,
        mode: ReadMode,
        mut take: impl FnMut(Cow<'_, [u8]>) -> T,
    ) -> Result<Option<T>> {
        if snapshot.is_some_and(|at| space.is_hidden_from(at)) {
            return Ok(None);
        }
        self.until_answered(mode, |fetched| {
            // Load the watermark before the chain, so that the chain has every batch up to the
            // watermark. The chain also has every batch up to its floor, which may be later.
            let visible = self.tree.watermark.visible();
            let guard = &epoch::pin();
            let page_ref = self.tree.find_leaf(space, Seek::At(key), guard);
            let at = snapshot.unwrap_or_else(|| visible.max(page_ref.head.floor()));
            match self.tree.lookup(space, page_ref, key, at, guard) {
                Ok(value) => Ok(Some(value.map(&mut take))),
                Err(Miss::Lost(_)) if self.options.is_salvaging => Ok(Some(None)),
                Err(Miss::OnDisk) => {
                    let take = |value: Option<Cow<[u8]>>| value.map(&mut take);
                    let read = self.get_or_request(space, key, snapshot, fetched, take)?;
                    Ok(read.continue_value())
                }
                Err(miss) => self
                    .resolve(space, Seek::At(key), ExpandReason::Leaf, miss, fetched)
                    .map(|_| None),
            }
        })
        .await
    }

    /// Loads or requests the leaf at `seek` if `miss` says that it is on disk. Any other miss is an
    /// error.
    #[inline(never)]
    fn resolve(
        &self,
        space: &Space,
        seek: Seek<'_>,
        reason: ExpandReason,
        miss: Miss,
        fetched: &mut Fetched<'_>,
    ) -> Result<LoadProgress> {
        match miss {
            Miss::OnDisk => self.load_or_request(space, seek, reason, fetched),
            Miss::MergeOperatorFailed(key) => Err(Error::merge_panicked(space.operator(), &key)),
            Miss::Lost(page) => {
                let range = {
                    let guard = &epoch::pin();
                    self.tree
                        .find_leaf(space, seek, guard)
                        .head
                        .page()
                        .range()
                        .to_owned()
                };
                Err(self.lost_keys_error(space, range.range(), page))
            }
        }
    }

    #[inline]
    pub async fn multi_get<K: AsRef<[u8]>>(
        &self,
        space: &Space,
        keys: &[K],
        snapshot: SequenceNumber,
        mode: ReadMode,
        mut visit: impl Visitor,
    ) -> Result<()> {
        if space.is_hidden_from(snapshot) {
            (0..keys.len()).for_each(|index| visit.one(index, None));
            return Ok(());
        }
        let mut misses = Vec::new();
        let note = |index, _| misses.push(index);
        self.tree
            .multi_get(space, snapshot, keys, 0..keys.len(), &mut visit, note);
        if misses.is_empty() {
            return Ok(());
        }
        // Boxed, so that the future of a cached read is small.
        Box::pin(self.get_from_disk(space, keys, misses.into(), snapshot, mode, visit)).await
    }

    /// Reads the keys at the indices `misses`, in groups. Once the read buffers' share of memory is
    /// used up, a group requests only the pages of its first key, and defers its other keys to the
    /// next group. Waiting for buffers instead could deadlock with a future that is not being
    /// polled.
    async fn get_from_disk<K: AsRef<[u8]>>(
        &self,
        space: &Space,
        keys: &[K],
        mut misses: VecDeque<usize>,
        snapshot: SequenceNumber,
        mode: ReadMode,
        mut visit: impl Visitor,
    ) -> Result<()> {
        let (buffers, buffer_bytes_max) =
            (&self.memory().read_buffers, self.read_buffer_bytes_max());
        // An allocator keeps memory that a thread has once used, so with many threads each may take
        // only a fraction of the buffers.
        let own_bytes_max =
            buffer_bytes_max / (thread_overhead::thread_count() / FEW_THREADS).max(1);
        let mut together = MISSES_TOGETHER_MAX;
        while !misses.is_empty() {
            let mut left: Vec<usize> = misses.drain(..together.min(misses.len())).collect();
            let (count, mut deferred) = (left.len(), Vec::new());
            self.until_answered(mode, |fetched| {
                let (indices, mut missed) = (std::mem::take(&mut left).into_iter(), Vec::new());
                let note = |index, miss| missed.push((index, miss));
                self.tree
                    .multi_get(space, snapshot, keys, indices, &mut visit, note);
                for (index, miss) in missed {
                    if matches!(miss, Miss::Lost(_)) && self.options.is_salvaging {
                        visit.one(index, None);
                        continue;
                    }
                    // Loading a leaf retires its stub, and expanding a range stub also retires its
                    // parent. So stop while there is too much garbage.
                    if !left.is_empty() && self.has_too_much_garbage() {
                        left.push(index);
                        continue;
                    }
                    let is_full =
                        buffers.get() > buffer_bytes_max || fetched.bytes() > own_bytes_max;
                    fetched.is_closed = is_full && !left.is_empty();
                    let key = keys[index].as_ref();
                    let give = |value: Option<Cow<[u8]>>| visit.one(index, value.as_deref());
                    let read = match miss {
                        Miss::OnDisk => {
                            self.get_or_request(space, key, Some(snapshot), fetched, give)?
                        }
                        _ => Break(self.resolve(
                            space,
                            Seek::At(key),
                            ExpandReason::Leaf,
                            miss,
                            fetched,
                        )?),
                    };
                    match read {
                        Continue(()) => {}
                        Break(LoadProgress::Refused) => deferred.push(index),
                        Break(LoadProgress::Changed | LoadProgress::Wanted) => left.push(index),
                    }
                }
                Ok(left.is_empty().then_some(()))
            })
            .await?;
            together = (2 * (count - deferred.len())).clamp(2, MISSES_TOGETHER_MAX);
            deferred
                .into_iter()
                .rev()
                .for_each(|index| misses.push_front(index));
        }
        Ok(())
    }

    /// Returns the rows of the first leaf of `cursor`, or of the last if `backwards`, and moves the
    /// cursor past that leaf. The cursor must not be empty. If the future is dropped, the cursor
    /// has not moved.
    pub async fn scan_leaf(
        &self,
        space: &Space,
        cursor: &mut Cursor,
        backwards: bool,
        snapshot: SequenceNumber,
        projection: Projection,
        mode: ReadMode,
    ) -> Result<Rows> {
        if space.is_hidden_from(snapshot) {
            cursor.exhaust();
            return Ok(Rows::default());
        }
        self.until_answered(mode, |fetched| {
            let guard = &epoch::pin();
            let page_ref = self.tree.find_leaf(space, cursor.edge(backwards), guard);
            let leaf = page_ref.head.page().range();
            let mut passed = None;
            loop {
                let part = passed.as_ref().map_or(leaf, Cursor::range);
                let range = cursor.range().intersect(part);
                let miss = match self
                    .tree
                    .scan(space, page_ref, range, snapshot, projection, guard)
                {
                    Ok(rows) => {
                        cursor.pass(part, backwards);
                        return Ok(Some(rows));
                    }
                    Err(miss) => miss,
                };
                // If the merge operator fails on a key, first return the rows that the scan reaches
                // before that key.
                if let Miss::MergeOperatorFailed(key) = &miss
                    && let Some(before) = near_side(range, key, backwards)
                {
                    passed = Some(before);
                    continue;
                }
                let reason = ExpandReason::Run { backwards };
                return self
                    .resolve(space, cursor.edge(backwards), reason, miss, fetched)
                    .map(|_| None);
            }
        })
        .await
    }

    /// [`Self::scan_leaf`], forwards and blocking, for the latest rows as they are stored.
    pub(super) fn scan_stored_leaf(&self, space: &Space, cursor: &mut Cursor) -> Result<Rows> {
        let (snapshot, whole) = (self.tree.hold_snapshot(), Projection::default());
        let at = snapshot.sequence();
        block_on(self.scan_leaf(space, cursor, false, at, whole, ReadMode::Blocking))
    }

    /// Moves `cursor` past its first leaf or range stub, without reading that.
    pub(super) fn skip_leaf(&self, space: &Space, cursor: &mut Cursor) {
        let guard = &epoch::pin();
        let leaf = self.tree.find_leaf(space, Seek::At(&cursor.low), guard);
        cursor.pass(leaf.head.page().range(), false);
    }

    /// Moves `cursor` past its first leaf, and gives `visit` the writes that would recreate that
    /// leaf's contents.
    pub fn scan_writes(
        &self,
        space: &Space,
        cursor: &mut Cursor,
        snapshot: SequenceNumber,
        mut visit: impl FnMut(OpKind, &[u8], &[u8]),
    ) -> Result<()> {
        self.block_until_answered(|fetched| {
            let (guard, seek) = (&epoch::pin(), Seek::At(&cursor.low));
            let page_ref = self.tree.find_leaf(space, seek, guard);
            let leaf = page_ref.head.page().range();
            if page_ref.head.page().content != Content::Rows
                && !page_ref.head.is_range_deleted_at(leaf, snapshot)
            {
                let reason = ExpandReason::Run { backwards: false };
                return self
                    .load_or_request(space, seek, reason, fetched)
                    .map(|_| None);
            }
            Tree::export_as_writes(
                space,
                page_ref,
                cursor.range().intersect(leaf),
                snapshot,
                &mut visit,
            );
            cursor.pass(leaf, false);
            Ok(Some(()))
        })
    }
}

/// The part of `range` that a scan reaches before `key`, unless that is empty.
fn near_side(range: KeyRange<'_>, key: &[u8], backwards: bool) -> Option<Cursor> {
    let mut side = range.to_owned();
    if backwards {
        side.low = successor(key);
    } else {
        side.high = Some(key.to_vec());
    }
    Some(side).filter(|side| !side.range().is_empty())
}
