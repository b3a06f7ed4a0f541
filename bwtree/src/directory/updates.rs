//! Changes to the directory that have not been written.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Included, Unbounded};

use crate::page::{EncodedLocation, KeyRange, OwnedRange, RangeMap, Stored};
use crate::tree::SpaceId;

/// What the maps and the allocator add to an update's fences.
const OVERHEAD_BYTES: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Updates {
    pub(super) keyspaces: BTreeMap<SpaceId, KeyspaceUpdates>,
    bytes: u64,
}

#[derive(Debug, Default)]
pub(super) struct KeyspaceUpdates {
    pub leaves: RangeMap<EncodedLocation>,
    /// The chunks on the path from the root to each of these keys must be rewritten, even if
    /// unchanged.
    touched: BTreeSet<Vec<u8>>,
    /// The keyspace has been dropped, and all of its pages must be released.
    pub is_removed: bool,
}

impl KeyspaceUpdates {
    pub fn touches(&self, range: KeyRange<'_>) -> bool {
        let mut touched = self
            .touched
            .range::<[u8], _>((Included(range.low), Unbounded));
        touched.next().is_some_and(|key| range.ends_after(key))
    }
}

impl Updates {
    pub fn is_empty(&self) -> bool {
        self.keyspaces.is_empty()
    }

    pub fn memory_bytes(&self) -> u64 {
        self.bytes
    }

    /// Records where the leaf with `range` is stored. Any entry that it overlaps is out of date as
    /// a whole, even if that entry extends past `range`: the rest belongs to leaves that have yet
    /// to be written.
    pub fn set_leaf(&mut self, space: SpaceId, range: OwnedRange, stored: &Stored) {
        self.bytes += (OVERHEAD_BYTES + range.low.len() + range.range().high_fence().len()) as u64;
        let leaves = &mut self.keyspaces.entry(space).or_default().leaves;
        leaves.displace(range, stored.encode_location());
    }

    /// Marks every chunk on the path to `key` for rewriting, which moves it to a new segment.
    pub fn touch(&mut self, space: SpaceId, key: &[u8]) {
        self.bytes += (OVERHEAD_BYTES + key.len()) as u64;
        let touched = &mut self.keyspaces.entry(space).or_default().touched;
        touched.insert(key.to_vec());
    }

    pub fn remove_keyspace(&mut self, space: SpaceId) {
        let removed = KeyspaceUpdates {
            is_removed: true,
            ..KeyspaceUpdates::default()
        };
        self.keyspaces.insert(space, removed);
    }

    /// Whether the directory is out of date anywhere in `range`.
    pub fn has_leaf_in(&self, space: SpaceId, range: KeyRange<'_>) -> bool {
        let updates = self.keyspaces.get(&space);
        updates.is_some_and(|updates| updates.leaves.overlaps(range))
    }
}
