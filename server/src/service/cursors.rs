//! Keeps queries open between their pages.
//!
//! A cursor only saves work, and keeps a query on one snapshot. Any can be dropped at any time, since a
//! [token](PageToken) says where to resume without it.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::time::Instant;

use chainleaf_docstore::Rows;
use parking_lot::Mutex;
use serde_json::Value;

use crate::limits;
use crate::protocol::query::PageToken;

pub struct Cursor {
    pub collection: String,
    pub rows: Rows,
    /// The rows that have been taken from `rows`, and not sent.
    pub ready: VecDeque<Value>,
    /// The position of the first of `ready`.
    pub position: PageToken,
    /// How many of the next rows an earlier cursor has already sent.
    pub repeats: u64,
    pub page_rows: NonZeroUsize,
}

/// The least recently used comes first. A cursor can be slow to drop, so none is dropped under the lock.
#[derive(Default)]
pub struct Cursors(Mutex<VecDeque<(Instant, Cursor)>>);

impl Cursors {
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn take(&self, token: &PageToken, page_rows: NonZeroUsize) -> Option<Cursor> {
        let mut all = self.0.lock();
        let is_wanted = |(_, cursor): &(_, Cursor)| {
            let own = &cursor.position;
            (own.query, own.cursor, cursor.page_rows) == (token.query, token.cursor, page_rows)
        };
        let position = all.iter().position(is_wanted)?;
        all.remove(position).map(|(_, cursor)| cursor)
    }

    pub fn put(&self, cursor: Cursor) {
        let mut all = self.0.lock();
        all.push_back((Instant::now(), cursor));
        let evicted = (all.len() > limits::CURSORS).then(|| all.pop_front());
        drop(all);
        drop(evicted);
    }

    pub fn expire(&self) {
        self.remove(|(used, _)| used.elapsed() > limits::CURSOR_TIME);
    }

    /// `is_unwanted` gets the name of each cursor's collection.
    pub fn remove_if(&self, is_unwanted: impl Fn(&str) -> bool) {
        self.remove(|(_, cursor)| is_unwanted(&cursor.collection));
    }

    fn remove(&self, is_unwanted: impl Fn(&(Instant, Cursor)) -> bool) {
        let mut all = self.0.lock();
        let removed: VecDeque<_>;
        (removed, *all) = std::mem::take(&mut *all).into_iter().partition(is_unwanted);
        drop(all);
        drop(removed);
    }
}
