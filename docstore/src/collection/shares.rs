//! Divides a batch among partitions.

use crate::Operation;
use crate::map::Map;
use crate::partition::Lane;
use crate::partition::write::Change;
use crate::partition_key::{Address, is_stray};

/// The changes for the partition at one slot of the map, in order.
pub(super) struct Share {
    pub lane: Lane,
    pub changes: Vec<Change>,
}

/// Sorts `operations` by partition. Those that insert get ordinals in their order, from `next_ordinal`
/// on, which it advances. There is always a share.
pub(super) fn divide(
    map: &Map,
    operations: Vec<(Address, Operation)>,
    next_ordinal: &mut u64,
) -> Vec<Share> {
    let count = map.partitions.len() as u64;
    let mut shares: Vec<_> = (0..count)
        .map(|slot| Share {
            lane: Lane { slot, count },
            changes: Vec::new(),
        })
        .collect();
    let is_empty = operations.is_empty();
    for (address, operation) in operations {
        let ordinal_min = *next_ordinal;
        // A lone partition numbers its own, with no gaps.
        *next_ordinal += if count > 1 { count } else { 0 };
        shares[map.slot(address.hash)].changes.push(Change {
            address,
            operation,
            ordinal_min,
        });
    }
    shares.retain(|share| !share.changes.is_empty() || (is_empty && share.lane.slot == 0));
    shares
}

pub(super) fn has_stray(operations: &[(Address, Operation)]) -> bool {
    let mut documents = operations
        .iter()
        .filter_map(|(_, operation)| operation.document());
    documents.any(|document| is_stray(&document.id, &document.body))
}
