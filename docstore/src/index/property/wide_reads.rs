//! Lets the read of a wide range of the property index stop at a deadline, and go on in the next request
//! of the same query.

use std::time::Instant;

use roaring::RoaringTreemap;

use super::lookup::Span;

/// The wide ranges that one query has read from one snapshot, wholly or in part.
#[derive(Debug, Default)]
pub(crate) struct WideReads {
    /// With no deadline, no read stops and none is kept.
    deadline: Option<Instant>,
    reads: Vec<WideRead>,
    is_paused: bool,
}

#[derive(Debug)]
pub(super) struct WideRead {
    pub ranges: Vec<Span>,
    /// The part of `ranges` that is still to be read, last first.
    pub unread: Vec<Span>,
    pub rows: RoaringTreemap,
}

impl WideReads {
    /// The same reads, for a request that has this deadline.
    pub fn until(self, deadline: Option<Instant>) -> Self {
        Self {
            deadline,
            is_paused: false,
            ..self
        }
    }

    /// Whether a read has stopped at the deadline. Its lookup then gave candidates as if the path were
    /// not indexed.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub(super) fn must_stop(&self) -> bool {
        (self.deadline).is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// The read of `ranges` as far as it has come, and whether an earlier request began it.
    pub(super) fn take(&mut self, ranges: Vec<Span>) -> (WideRead, bool) {
        if let Some(at) = self.reads.iter().position(|read| read.ranges == ranges) {
            return (self.reads.swap_remove(at), true);
        }
        let read = WideRead {
            unread: ranges.iter().rev().cloned().collect(),
            ranges,
            rows: RoaringTreemap::new(),
        };
        (read, false)
    }

    /// Keeps `read` for the next request. Returns its rows if it is finished.
    pub(super) fn keep(&mut self, read: WideRead) -> Option<RoaringTreemap> {
        if self.deadline.is_none() && read.unread.is_empty() {
            return Some(read.rows);
        }
        self.is_paused |= !read.unread.is_empty();
        let rows = read.unread.is_empty().then(|| read.rows.clone());
        self.reads.push(read);
        rows
    }
}
