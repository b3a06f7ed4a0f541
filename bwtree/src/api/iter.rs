//! Scans, a leaf at a time.

use std::sync::Arc;

use chainleaf_lss::ReadMode;

use super::overlay::OverlayScan;
use super::scan::{Scan, Step};
use crate::engine::{Cursor, block_on, yield_now};
use crate::page::Row;
use crate::tree::Rows;
use crate::{Error, Keyspace, Result, Snapshot};

/// How many steps an `async` scan takes before it yields to the executor. Each entry is a step.
const STEPS_PER_YIELD: u32 = 1024;
/// The steps that reading a leaf counts as, however few rows it has.
const STEPS_PER_LEAF: u32 = 32;

/// A key and its value. An entry shares a buffer with the other entries of its page and keeps that
/// buffer alive, so copy out anything that you keep for long.
#[derive(Clone)]
pub struct Entry {
    rows: Arc<Rows>,
    index: usize,
}

impl Entry {
    /// An entry with a buffer of its own.
    pub(super) fn new(key: &[u8], value: &[u8]) -> Self {
        let row = Row {
            key: key.into(),
            value,
        };
        let rows = Rows::copy(std::iter::once(row), key.len() + value.len());
        Self::in_rows(Arc::new(rows), 0)
    }

    #[inline]
    pub(super) fn in_rows(rows: Arc<Rows>, index: usize) -> Self {
        Self { rows, index }
    }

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
    scan: Scan,
    /// Set if the iterator belongs to a transaction.
    overlay: Option<OverlayScan>,
    error: Option<Error>,
    steps_since_yield: u32,
}

impl Iter {
    pub(super) fn new(snapshot: Snapshot, keyspace: &Keyspace, range: Cursor) -> Self {
        Self {
            error: snapshot.database().check_owns(keyspace).err(),
            scan: Scan::new(snapshot, keyspace.space().clone(), range),
            overlay: None,
            steps_since_yield: 0,
        }
    }

    pub(super) fn with_overlay(self, overlay: Option<OverlayScan>) -> Self {
        Self { overlay, ..self }
    }

    /// Iterates over the keys alone, and copies no values. Their pages are still read from disk.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// assert_eq!(users.prefix("a").keys().next().transpose()?, Some(b"ada".to_vec()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn keys(mut self) -> Keys {
        // A transaction needs the values, to apply its merge operands.
        self.scan.omits_values = self.overlay.is_none();
        Keys(self)
    }

    /// [`Iterator::next`], without blocking. Dropping the future loses no entry.
    ///
    /// A long scan yields to the executor now and then, even if every page is in memory.
    pub async fn next_async(&mut self) -> Option<Result<Entry>> {
        self.advance(false, ReadMode::Async).await
    }

    /// [`DoubleEndedIterator::next_back`], without blocking. Dropping the future loses no entry.
    ///
    /// It yields to the executor as [`Self::next_async`] does.
    pub async fn next_back_async(&mut self) -> Option<Result<Entry>> {
        self.advance(true, ReadMode::Async).await
    }

    async fn advance(&mut self, backwards: bool, mode: ReadMode) -> Option<Result<Entry>> {
        loop {
            if let Some(error) = self.error.take() {
                self.scan.exhaust();
                self.overlay = None;
                return Some(Err(error));
            }
            // Yield before taking an entry: if the future is dropped at the yield, no entry is
            // lost.
            if self.steps_since_yield >= STEPS_PER_YIELD {
                self.steps_since_yield = 0;
                if matches!(mode, ReadMode::Async) {
                    yield_now().await;
                }
            }
            self.steps_since_yield += 1;
            let step = match &self.overlay {
                Some(overlay) => overlay.step(&mut self.scan, backwards),
                None => self.scan.step(backwards),
            };
            match step {
                Step::Entry(entry) => return Some(Ok(entry)),
                Step::End => return None,
                Step::Skipped => {}
                Step::Failed(error) => self.error = Some(*error),
                Step::NeedsLeaf => {
                    self.error = self.scan.read_leaf(backwards, mode).await.err();
                    self.steps_since_yield += STEPS_PER_LEAF;
                }
            }
        }
    }

    #[inline]
    fn step(&mut self, backwards: bool) -> Option<Result<Entry>> {
        if self.overlay.is_none()
            && let Some(entry) = self.scan.pop(backwards)
        {
            return Some(Ok(entry));
        }
        block_on(self.advance(backwards, ReadMode::Blocking))
    }
}

impl Iterator for Iter {
    type Item = Result<Entry>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }

    /// Reads from the back, so it neither reads the earlier leaves nor reports errors in them.
    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Iter {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl std::iter::FusedIterator for Iter {}

/// The keys of an [`Iter`].
#[derive(Debug)]
#[must_use = "an iterator reads nothing until it is advanced"]
pub struct Keys(Iter);

fn key_of(entry: Result<Entry>) -> Result<Vec<u8>> {
    entry.map(|entry| entry.key().to_vec())
}

impl Iterator for Keys {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(key_of)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Keys {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().map(key_of)
    }
}

impl std::iter::FusedIterator for Keys {}
