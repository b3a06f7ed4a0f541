//! The rows of a range in a snapshot, buffered a leaf at a time at each end.

use std::ops::Range;
use std::sync::Arc;

use chainleaf_lss::ReadMode;

use crate::engine::Cursor;
use crate::page::KeyRange;
use crate::tree::{Projection, Rows, Space};
use crate::{Entry, Result, Snapshot};

/// The outcome of trying to take an entry without reading a leaf.
pub(super) enum Step {
    Entry(Entry),
    /// The step skipped keys that a transaction has deleted, and must be repeated.
    Skipped,
    /// The step must be repeated after [`Scan::read_leaf`].
    NeedsLeaf,
    /// The next entry's value cannot be computed, because the merge operator failed.
    Failed(Box<crate::Error>),
    End,
}

#[derive(Debug)]
pub(super) struct Scan {
    snapshot: Snapshot,
    space: Arc<Space>,
    unread: Cursor,
    pub omits_values: bool,
    /// The rows that have been read but not yet returned, at the front and at the back.
    ends: [Option<(Arc<Rows>, Range<usize>)>; 2],
}

#[inline]
fn take_index(left: &mut Range<usize>, backwards: bool) -> Option<usize> {
    if backwards {
        left.next_back()
    } else {
        left.next()
    }
}

impl Scan {
    pub fn new(snapshot: Snapshot, space: Arc<Space>, unread: Cursor) -> Self {
        Self {
            snapshot,
            space,
            unread,
            omits_values: false,
            ends: [None, None],
        }
    }

    pub fn has_unread_leaves(&self) -> bool {
        !self.unread.range().is_empty()
    }

    /// Takes the next entry from the front buffer, or from the back one if `backwards`.
    #[inline]
    pub fn pop(&mut self, backwards: bool) -> Option<Entry> {
        self.pop_from(backwards, backwards)
    }

    #[inline]
    fn pop_from(&mut self, end: bool, backwards: bool) -> Option<Entry> {
        let (rows, left) = self.ends[usize::from(end)].as_mut()?;
        let index = take_index(left, backwards)?;
        Some(Entry::in_rows(rows.clone(), index))
    }

    #[inline]
    pub fn step(&mut self, backwards: bool) -> Step {
        match self.pop(backwards) {
            Some(entry) => Step::Entry(entry),
            None if self.has_unread_leaves() => Step::NeedsLeaf,
            None => self
                .pop_from(!backwards, backwards)
                .map_or(Step::End, Step::Entry),
        }
    }

    /// The key and value of the entry that [`Self::step`] would return.
    pub fn peek(&self, backwards: bool) -> Option<(&[u8], &[u8])> {
        let peek_at = |end: bool| {
            let (rows, left) = self.ends[usize::from(end)].as_ref()?;
            let index = take_index(&mut left.clone(), backwards)?;
            Some((rows.key(index), rows.value(index)))
        };
        match peek_at(backwards) {
            None if !self.has_unread_leaves() => peek_at(!backwards),
            row => row,
        }
    }

    /// The part of `range` that the scan crosses before it reaches its next row or unread leaf. The
    /// bound is that row's key, and ranges are half-open, so the result includes the key only if
    /// `backwards`.
    pub fn up_to_next_row<'a>(&'a self, range: KeyRange<'a>, backwards: bool) -> KeyRange<'a> {
        let bound = match self.peek(backwards) {
            Some((key, _)) => key,
            None if !self.has_unread_leaves() => return range,
            None if !backwards => &self.unread.low,
            None => match &self.unread.high {
                Some(high) => high,
                None => {
                    return KeyRange {
                        low: &[],
                        high: Some(&[]),
                    };
                }
            },
        };
        if backwards {
            KeyRange {
                low: bound,
                ..range
            }
        } else {
            KeyRange {
                high: Some(bound),
                ..range
            }
        }
    }

    /// Drops the rows and the unread leaves that are outside `range`.
    pub fn narrow(&mut self, range: KeyRange<'_>) {
        self.unread = self.unread.range().intersect(range).into();
        for (rows, left) in self.ends.iter_mut().flatten() {
            while left.start < left.end && !range.contains(rows.key(left.start)) {
                left.start += 1;
            }
            while left.start < left.end && !range.contains(rows.key(left.end - 1)) {
                left.end -= 1;
            }
        }
    }

    /// Drops everything that is left.
    pub fn exhaust(&mut self) {
        self.unread.exhaust();
        self.ends = [None, None];
    }

    /// Fills the empty buffer at one end. If the future is dropped, nothing has changed.
    pub async fn read_leaf(&mut self, backwards: bool, mode: ReadMode) -> Result<()> {
        let engine = self.snapshot.database().engine();
        let at = self.snapshot.at();
        let projection = Projection {
            time: self.space.features.read_time(),
            omits_values: self.omits_values,
        };
        let rows = engine
            .scan_leaf(
                &self.space,
                &mut self.unread,
                backwards,
                at,
                projection,
                mode,
            )
            .await?;
        let all = 0..rows.len();
        self.ends[usize::from(backwards)] = Some((Arc::new(rows), all));
        Ok(())
    }
}
