//! A transaction's read set and write set for one keyspace, shared with the transaction's
//! iterators.
//!
//! 1. A scan has read exactly the part of its range that is no longer in [`Progress::rest`]. It
//!    shrinks `rest` under the lock before it returns an entry. So a commit validates every entry
//!    that any thread got before the commit began, and the absence of keys between those entries.
//! 2. The rows that an iterator has yet to take from the snapshot all lie in its `rest`.
//! 3. No key in `gaps` has a value at the latest [`Version`] of the write set. Only a scan at that
//!    version adds to the gaps or skips them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::scan::{Scan, Step};
use super::write_set::{Version, WriteSet};
use crate::engine::{Cursor, ReadRange};
use crate::page::{KeyRange, OpKind, RangeMap, successor};
use crate::tree::Space;
use crate::{Entry, Result};

#[derive(Debug)]
pub(super) struct Overlay {
    space: Arc<Space>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    writes: WriteSet,
    /// The keys that gets have read, and the ranges that dropped scans had covered.
    reads: RangeMap<()>,
    /// Runs of keys that the transaction has deleted, so that scans do not cross them repeatedly.
    gaps: RangeMap<()>,
    scans: BTreeMap<ScanId, Progress>,
    next_scan: ScanId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct ScanId(u64);

#[derive(Debug)]
struct Progress {
    whole: Cursor,
    rest: Cursor,
}

impl Progress {
    fn add_to(&self, reads: &mut RangeMap<()>) {
        let whole = self.whole.range();
        let rest = self.rest.range();
        if rest.is_empty() {
            return reads.set(whole, ());
        }
        reads.set(
            KeyRange {
                high: Some(rest.low),
                ..whole
            },
            (),
        );
        if let Some(low) = rest.high {
            reads.set(KeyRange { low, ..whole }, ());
        }
    }
}

impl Overlay {
    pub fn new(space: Arc<Space>) -> Self {
        Self {
            space,
            state: Mutex::default(),
        }
    }

    pub fn write(&self, kind: OpKind, key: &[u8], value: &[u8]) {
        let mut state = self.state.lock();
        state.writes.push(kind, key, value);
        if kind != OpKind::Delete {
            state.gaps.clear(KeyRange {
                low: key,
                high: Some(&successor(key)),
            });
        }
    }

    pub fn delete_range(&self, range: KeyRange<'_>) {
        let mut state = self.state.lock();
        state.writes.delete_range(range);
        state.gaps.set(range, ());
    }

    /// Whether the latest value of `key` depends on its value in the snapshot.
    pub fn depends_on_snapshot(&self, key: &[u8]) -> bool {
        let writes = &mut self.state.lock().writes;
        !writes.is_range_deleted(key, writes.version())
            && !writes.get(key).is_some_and(|own| own.is_overwritten())
    }

    pub fn note_read(&self, key: &[u8]) {
        let only = KeyRange {
            low: key,
            high: Some(&successor(key)),
        };
        self.state.lock().reads.set(only, ());
    }

    /// The latest value of `key`, where `base` is its value in the snapshot if it depends on that.
    pub fn get(&self, key: &[u8], base: Option<Vec<u8>>) -> Result<Option<Vec<u8>>> {
        let mut state = self.state.lock();
        let version = state.writes.version();
        Ok(match state.writes.get(key) {
            Some(own) => own.value_at(version, self.space.operator(), key, base.as_deref())?,
            None => base,
        })
    }

    /// Begins a scan of `range` that sees the writes so far.
    pub fn scan(self: &Arc<Self>, range: &Cursor) -> OverlayScan {
        let mut state = self.state.lock();
        let id = state.next_scan;
        state.next_scan.0 += 1;
        let progress = Progress {
            whole: range.clone(),
            rest: range.clone(),
        };
        state.scans.insert(id, progress);
        OverlayScan {
            overlay: self.clone(),
            id,
            version: state.writes.version(),
        }
    }

    /// Appends what has been read so far to `ranges`, as disjoint ranges.
    pub fn collect_reads(&self, ranges: &mut Vec<ReadRange>) {
        let State { reads, scans, .. } = &mut *self.state.lock();
        scans.values().for_each(|scan| scan.add_to(reads));
        ranges.extend(
            reads
                .iter()
                .map(|(read, ())| (self.space.clone(), read.into())),
        );
    }
}

/// Overlays a transaction's writes on the rows of a snapshot, and records how far it has read.
#[derive(Debug)]
pub(super) struct OverlayScan {
    overlay: Arc<Overlay>,
    id: ScanId,
    version: Version,
}

impl OverlayScan {
    /// [`Scan::step`], with the transaction's writes applied to the rows of `base`.
    pub fn step(&self, base: &mut Scan, backwards: bool) -> Step {
        let state = &mut *self.overlay.state.lock();
        let progress = state.scans.get_mut(&self.id);
        let rest = &mut progress.expect("a scan is listed until its drop").rest;
        if rest.range().is_empty() {
            return Step::End;
        }
        let is_latest = self.version == state.writes.version();
        if is_latest && let Some((gap, ())) = state.gaps.covering(rest.edge(backwards)) {
            rest.pass(gap, backwards);
            base.narrow(rest.range());
            return Step::Skipped;
        }

        // The transaction's own write comes next if its key is at or before the snapshot's next
        // row.
        let row = base.peek(backwards);
        let is_row_deleted =
            row.is_some_and(|(key, _)| state.writes.is_range_deleted(key, self.version));
        let ahead = base.up_to_next_row(rest.range(), backwards);
        let (key, own) = match (state.writes.first_in(ahead, backwards, self.version), row) {
            (Some((key, own)), _) => (key, Some(own)),
            (None, Some((key, _))) => (key, state.writes.get(key)),
            (None, None) if base.has_unread_leaves() => return Step::NeedsLeaf,
            (None, None) => {
                rest.exhaust();
                return Step::End;
            }
        };
        let Some(own) = own else {
            rest.pass_key(key, backwards);
            let step = base.step(backwards);
            return if is_row_deleted { Step::Skipped } else { step };
        };
        let hidden = row.and_then(|(row_key, value)| (row_key == key).then_some(value));
        let in_snapshot = hidden.filter(|_| !is_row_deleted);
        let step = match own.value_at(
            self.version,
            self.overlay.space.operator(),
            key,
            in_snapshot,
        ) {
            Ok(Some(value)) => Step::Entry(Entry::new(key, &value)),
            Ok(None) => Step::Skipped,
            Err(error) => return Step::Failed(Box::new(error)),
        };
        if is_latest && matches!(step, Step::Skipped) {
            let after_key = successor(key);
            let mut gap = rest.range();
            if backwards {
                gap.low = key;
            } else {
                gap.high = Some(&after_key);
            }
            state.gaps.set(gap, ());
        }
        rest.pass_key(key, backwards);
        if hidden.is_some() {
            base.step(backwards);
        }
        step
    }
}

impl Drop for OverlayScan {
    fn drop(&mut self) {
        let mut state = self.overlay.state.lock();
        if let Some(progress) = state.scans.remove(&self.id) {
            progress.add_to(&mut state.reads);
        }
    }
}
