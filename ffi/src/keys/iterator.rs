//! Snapshots and scans.

use std::mem::MaybeUninit;
use std::ops::Bound;

use chainleaf_bwtree::{Entry, Iter, Snapshot};

use super::handle::{KeyspaceHandle, keyspace_of};
use crate::arguments::{Pair, Slice, flags, give, growable, lend, required};
use crate::database::{Db, database};
use crate::status::{Result, Status, free};

/// An iterator goes from the greatest key to the least.
pub const CHAINLEAF_ORDER_REVERSE: u64 = 1;

/// Every keyspace of a store as it was at one instant.
pub struct SnapshotHandle(pub Snapshot);

/// The entries of a range, all from one snapshot. One thread at a time.
pub struct Entries {
    entries: Iter,
    is_reversed: bool,
    /// The current entry, and the view of it that the caller has borrowed.
    current: Option<(Entry, Pair)>,
}

#[repr(C)]
pub struct KeyRange {
    struct_size: usize,
    /// The lower bound, inclusive.
    start: Slice,
    /// The upper bound, exclusive. If its `data` is null, the range has no upper bound.
    end: Slice,
}

type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

impl KeyRange {
    pub fn bounds(&self) -> Result<Bounds<'_>> {
        let end = self
            .end
            .optional("end")?
            .map_or(Bound::Unbounded, Bound::Excluded);
        Ok((Bound::Included(self.start.get("start")?), end))
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_snapshot_new(
    db: Option<&Db>,
    out: Option<&mut MaybeUninit<*mut SnapshotHandle>>,
) -> Status {
    give(out, || Ok(SnapshotHandle(database(db)?.snapshot())))
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_snapshot_free(snapshot: Option<Box<SnapshotHandle>>) {
    free(snapshot);
}

/// Scans `range`, or every key if that is null. `snapshot` may be null, for the latest. `order` is 0 or
/// CHAINLEAF_ORDER_REVERSE.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_iterator_new(
    keyspace: Option<&KeyspaceHandle>,
    snapshot: Option<&SnapshotHandle>,
    range: *const KeyRange,
    order: u64,
    out: Option<&mut MaybeUninit<*mut Entries>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rule for structs that grow.
        let range = unsafe { growable(range, "range")? };
        let (keyspace, bounds) = (keyspace_of(keyspace)?, range.bounds()?);
        let [is_reversed] = flags(order, [CHAINLEAF_ORDER_REVERSE])?;
        let entries = match snapshot {
            Some(snapshot) => snapshot.0.range::<&[u8]>(keyspace, bounds),
            None => keyspace.range::<&[u8]>(bounds),
        };
        Ok(Entries {
            entries,
            is_reversed,
            current: None,
        })
    })
}

/// Sets `out` to the next entry, or to null at the end. The entry is valid until the iterator is
/// next used.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_iterator_next(
    iterator: Option<&mut Entries>,
    out: Option<&mut MaybeUninit<*const Pair>>,
) -> Status {
    lend(out, || {
        let Entries {
            entries,
            is_reversed,
            current,
        } = required(iterator, "iterator")?;
        let next = if *is_reversed {
            entries.next_back()
        } else {
            entries.next()
        };
        *current = next.transpose()?.map(|entry| {
            let view = Pair {
                key: Slice::lending(entry.key()),
                value: Slice::lending(entry.value()),
            };
            (entry, view)
        });
        Ok(current.as_ref().map(|(_, view)| view))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_iterator_free(iterator: Option<Box<Entries>>) {
    free(iterator);
}
