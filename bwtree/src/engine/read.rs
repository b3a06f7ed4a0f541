//! Reads that go to disk when they must.

use std::borrow::Cow;

use chainleaf_lss::{ReadMode, SequenceNumber};

use super::{Cursor, Engine};
use crate::Result;
use crate::page::Seek;
use crate::tree::{OnDisk, Place, Rows, Space, epoch};

/// The keys of one multi-get whose pages are fetched together. It bounds the buffers that they hold.
const MISSES_TOGETHER: usize = 128;

impl Engine {
    /// Gives `take` the value of `key` at a live snapshot, or else now.
    #[inline]
    pub async fn get<T>(
        &self,
        space: &Space,
        key: &[u8],
        snapshot: Option<SequenceNumber>,
        mode: ReadMode,
        mut take: impl FnMut(Cow<'_, [u8]>) -> T,
    ) -> Result<Option<T>> {
        self.until_answered(mode, |fetched| {
            // The watermark comes first, so that the chain has every batch up to it. It also has
            // every batch up to its floor.
            let visible = self.tree.watermark.visible();
            let guard = &epoch::pin();
            let place = self.tree.find_leaf(space, Seek::At(key), guard);
            let at = snapshot.unwrap_or_else(|| visible.max(place.head.floor()));
            match self.tree.lookup(space, place, key, at, guard) {
                Ok(value) => Ok(Some(value.map(&mut take))),
                Err(OnDisk) => self.supply(space, place, fetched).map(|()| None),
            }
        })
        .await
    }

    #[inline]
    pub async fn multi_get<K: AsRef<[u8]>>(
        &self,
        space: &Space,
        keys: &[K],
        snapshot: SequenceNumber,
        mode: ReadMode,
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        let mut misses = Vec::new();
        let note = |index, _: Place<'_>| misses.push(index);
        self.tree
            .multi_get(space, snapshot, keys, 0..keys.len(), &mut visit, note);
        if misses.is_empty() {
            return Ok(());
        }
        // Boxed, so that the future of a cached read is small.
        Box::pin(self.get_from_disk(space, keys, &misses, snapshot, mode, visit)).await
    }

    async fn get_from_disk<K: AsRef<[u8]>>(
        &self,
        space: &Space,
        keys: &[K],
        misses: &[usize],
        snapshot: SequenceNumber,
        mode: ReadMode,
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        for group in misses.chunks(MISSES_TOGETHER) {
            let mut left = group.to_vec();
            self.until_answered(mode, |fetched| {
                let (indices, mut result) = (std::mem::take(&mut left).into_iter(), Ok(()));
                self.tree.multi_get(
                    space,
                    snapshot,
                    keys,
                    indices,
                    &mut visit,
                    |index, place| {
                        left.push(index);
                        if result.is_ok() {
                            result = self.supply(space, place, fetched);
                        }
                    },
                );
                result.map(|()| left.is_empty().then_some(()))
            })
            .await?;
        }
        Ok(())
    }

    /// Takes the rows of one leaf off the front of `cursor`, or off its back. It must not be empty.
    /// If the future is dropped, the cursor has not moved.
    pub async fn scan_leaf(
        &self,
        space: &Space,
        cursor: &mut Cursor,
        backwards: bool,
        snapshot: SequenceNumber,
        mode: ReadMode,
    ) -> Result<Rows> {
        self.until_answered(mode, |fetched| {
            let guard = &epoch::pin();
            let place = self.tree.find_leaf(space, cursor.edge(backwards), guard);
            let leaf = place.head.page().range();
            let range = cursor.range().intersect(leaf);
            match self.tree.scan(space, place, range, (snapshot, &[]), guard) {
                Ok(rows) => {
                    cursor.pass(leaf, backwards);
                    Ok(Some(rows))
                }
                Err(OnDisk) => self.supply(space, place, fetched).map(|()| None),
            }
        })
        .await
    }
}
