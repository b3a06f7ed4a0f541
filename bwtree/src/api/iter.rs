//! Scans, a leaf at a time.

use std::ops::Range;
use std::sync::Arc;

use chainleaf_lss::ReadMode;

use crate::engine::{Cursor, block_on};
use crate::tree::{Rows, Space};
use crate::{Error, Keyspace, Result, Snapshot};

/// A key and its value. It shares a buffer with the other entries of its page, so copy out what is
/// to be kept for long.
#[derive(Clone)]
pub struct Entry {
    rows: Arc<Rows>,
    index: usize,
}

impl Entry {
    /// The key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        self.rows.key(self.index)
    }

    /// The value.
    #[inline]
    pub fn value(&self) -> &[u8] {
        self.rows.value(self.index)
    }
}

impl std::fmt::Debug for Entry {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_tuple("Entry")
            .field(&self.key())
            .field(&self.value())
            .finish()
    }
}

/// The entries of a range in a snapshot, from either end or both. It ends after an error.
///
/// It holds a copy of one page's rows for each end, and nothing that would keep a page in memory.
#[derive(Debug)]
#[must_use = "an iterator reads nothing until it is advanced"]
pub struct Iter {
    snapshot: Snapshot,
    space: Arc<Space>,
    unread: Cursor,
    /// What has been read but not returned, at the front and at the back.
    ends: [Option<(Arc<Rows>, Range<usize>)>; 2],
    error: Option<Error>,
}

impl Iter {
    pub(super) fn new(snapshot: Snapshot, keyspace: &Keyspace, unread: Cursor) -> Self {
        let error = snapshot.database().check_owns(keyspace).err();
        Self {
            snapshot,
            space: keyspace.space().clone(),
            unread,
            ends: [None, None],
            error,
        }
    }

    /// [`Iterator::next`], without blocking. Dropping the future loses no entry.
    pub async fn next_async(&mut self) -> Option<Result<Entry>> {
        self.advance(false, ReadMode::Async).await
    }

    /// [`DoubleEndedIterator::next_back`], without blocking. Dropping the future loses no entry.
    pub async fn next_back_async(&mut self) -> Option<Result<Entry>> {
        self.advance(true, ReadMode::Async).await
    }

    #[inline]
    fn pop(&mut self, end: bool, backwards: bool) -> Option<Entry> {
        let (rows, left) = self.ends[usize::from(end)].as_mut()?;
        let index = if backwards {
            left.next_back()
        } else {
            left.next()
        }?;
        Some(Entry {
            rows: rows.clone(),
            index,
        })
    }

    async fn advance(&mut self, backwards: bool, mode: ReadMode) -> Option<Result<Entry>> {
        loop {
            if let Some(error) = self.error.take() {
                (self.unread.high, self.ends) = (Some(Vec::new()), [None, None]);
                return Some(Err(error));
            }
            if let Some(entry) = self.pop(backwards, backwards) {
                return Some(Ok(entry));
            }
            if self.unread.range().is_empty() {
                return self.pop(!backwards, backwards).map(Ok);
            }
            let (engine, at) = (self.snapshot.database().engine(), self.snapshot.sequence());
            match engine
                .scan_leaf(&self.space, &mut self.unread, backwards, at, mode)
                .await
            {
                Ok(rows) => {
                    let all = 0..rows.len();
                    self.ends[usize::from(backwards)] = Some((Arc::new(rows), all));
                }
                Err(error) => self.error = Some(error),
            }
        }
    }

    #[inline]
    fn step(&mut self, backwards: bool) -> Option<Result<Entry>> {
        let entry = self.pop(backwards, backwards).map(Ok);
        entry.or_else(|| block_on(self.advance(backwards, ReadMode::Blocking)))
    }
}

impl Iterator for Iter {
    type Item = Result<Entry>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }
}

impl DoubleEndedIterator for Iter {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl std::iter::FusedIterator for Iter {}
