//! The partition map: which partition owns which range of hashes.

use std::ops::RangeInclusive;

use crate::document::encoding::FORMAT_VERSION;

/// The number of the one partition that a collection starts with, which is in the store's own database.
pub(crate) const ROOT_PARTITION: u32 = 0;

pub(crate) type MapEpoch = (u64, bool);

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Map {
    version: u32,
    /// Rises with each split or merge.
    pub generation: u64,
    /// Chosen at random with each generation, so that the maps of two collections with the same
    /// name differ.
    pub identity: u64,
    /// In order of hash, from 0.
    pub partitions: Vec<MapEntry>,
    /// The size past which a partition is split.
    pub bytes_max: Option<u64>,
    /// How many partitions were last requested. An automatic merge never leaves fewer.
    pub count_min: usize,
    /// Whether some document may have a [mismatched
    /// id](crate::catalog::partition_key::has_mismatched_id).
    #[serde(rename = "has_stray_ids")]
    pub has_mismatched_ids: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MapEntry {
    pub number: u32,
    pub first_hash: u64,
}

impl Default for Map {
    fn default() -> Self {
        Self {
            version: FORMAT_VERSION,
            generation: 0,
            identity: 0,
            partitions: vec![MapEntry::default()],
            bytes_max: None,
            count_min: 1,
            has_mismatched_ids: false,
        }
    }
}

impl Map {
    pub fn is_sound(&self) -> bool {
        self.partitions
            .first()
            .is_some_and(|first| first.first_hash == 0)
            && self
                .partitions
                .is_sorted_by(|a, b| a.first_hash < b.first_hash)
    }

    /// All that a cluster's client and its workers must agree on.
    pub fn epoch(&self) -> MapEpoch {
        (self.identity, self.has_mismatched_ids)
    }

    pub fn is_in_root(&self) -> bool {
        self.partitions[0].number == ROOT_PARTITION
    }

    /// The slot of the partition that owns `hash`. A slot is a position in `partitions`.
    pub fn slot(&self, hash: u64) -> usize {
        self.partitions
            .partition_point(|entry| entry.first_hash <= hash)
            - 1
    }

    pub fn hashes(&self, slot: usize) -> RangeInclusive<u64> {
        let next = self.partitions.get(slot + 1);
        self.partitions[slot].first_hash..=next.map_or(u64::MAX, |next| next.first_hash - 1)
    }

    /// The slots whose partitions overlap any of `ranges`, in order and each once. There is always
    /// at least one.
    pub fn slots(&self, ranges: &[RangeInclusive<u64>]) -> Vec<usize> {
        let each = ranges
            .iter()
            .flat_map(|range| self.slot(*range.start())..=self.slot(*range.end()));
        let mut slots: Vec<_> = each.chain(ranges.is_empty().then_some(0)).collect();
        slots.sort_unstable();
        slots.dedup();
        slots
    }
}
