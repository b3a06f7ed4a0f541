//! Goes between a partition's numbers and the collection's ordinals.
//!
//! Numbers are dense, which the indexes need, and mean nothing outside the partition. An ordinal is a
//! document's place in the order of insertion across all partitions, and moves with it. Ties, scans
//! and continuations go by ordinals, so they do not depend on how the collection is partitioned.
//!
//! 1. Within a partition, the two are in the same order, and an ordinal is at least its number.
//! 2. No two documents of a collection have one ordinal: see [`OrdinalPlan`].

use chainleaf_vectorindex::DocumentId;

use super::reader::{PartitionReader, StoredDocument};
use crate::Result;

pub(crate) const RUN_BYTES_MAX: u64 = 1 << 20;

/// How one partition gives ordinals to the documents that a batch inserts.
///
/// Of `stride` partitions, each uses only the ordinals that leave its own `offset` when divided by the
/// stride. Under a new map, all start beyond any ordinal that was given out before.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct OrdinalPlan {
    /// The least ordinal of the whole batch.
    first: u64,
    offset: u64,
    stride: u64,
}

impl OrdinalPlan {
    /// For a partition that need not agree with any other.
    pub const ALONE: Self = Self::new(0, 0, 1);

    /// For the partition at `slot`, of this many `partitions`.
    pub const fn new(first: u64, slot: usize, partitions: usize) -> Self {
        Self {
            first,
            offset: slot as u64,
            stride: partitions as u64,
        }
    }

    /// How many ordinals so many changes reserve. A lone partition needs none, and leaves no gaps.
    pub fn span(changes: usize, partitions: usize) -> u64 {
        match partitions {
            1 => 0,
            _ => changes as u64 * partitions as u64,
        }
    }

    /// The ordinal for the change at `position` in the batch. It is at least `ordinal_min`.
    pub fn assign(self, position: u64, ordinal_min: u64) -> u64 {
        let least =
            ordinal_min.max(self.first + Self::span(position as usize, self.stride as usize));
        least + (self.offset + self.stride - least % self.stride) % self.stride
    }
}

/// Some things of a partition's, each with its document's ordinal, in that order.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Run<T> {
    pub items: Vec<(u64, T)>,
    /// The ordinal to go on from, if there may be more.
    pub next: Option<u64>,
}

impl<T> Run<T> {
    /// Joins the runs that several partitions made from one ordinal, as far as all of them got.
    pub fn interleave(runs: Vec<Self>) -> Self {
        let next = runs.iter().filter_map(|run| run.next).min();
        let all = runs.into_iter().flat_map(|run| run.items);
        let mut items: Vec<_> = all
            .filter(|&(ordinal, _)| next.is_none_or(|next| ordinal < next))
            .collect();
        items.sort_by_key(|&(ordinal, _)| ordinal);
        Self { items, next }
    }
}

/// How many items to ask each of `partitions` for, so that they come to about `wanted`.
pub(crate) fn share_of(wanted: usize, partitions: usize) -> usize {
    wanted.min(wanted.saturating_add(wanted / 4) / partitions + 4)
}

impl PartitionReader<'_> {
    pub fn ordinals(&self, numbers: &[DocumentId]) -> Result<Vec<u64>> {
        let counts = self.counts()?;
        if counts.next_ordinal == counts.next_number {
            return Ok(numbers.iter().map(|number| number.0).collect());
        }
        self.records(numbers, |number, record| {
            number.0.checked_add(record.header.ordinal_offset)
        })
    }

    /// A number from which on the documents are those from `ordinal` on.
    pub fn number_from(&self, ordinal: u64) -> Result<u64> {
        let counts = self.counts()?;
        let offset_max = counts.next_ordinal.saturating_sub(counts.next_number);
        let (mut low, mut high) = (
            ordinal.saturating_sub(offset_max),
            ordinal.min(counts.next_number),
        );
        while low < high {
            let middle = low.midpoint(high);
            match self.scan(middle..high).next().transpose()? {
                Some(document) if document.ordinal() < ordinal => low = document.number.0 + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }

    /// What `make` makes of up to `count` documents from `ordinal` on, or of fewer if they are large.
    pub fn run_from<T>(
        &self,
        ordinal: u64,
        count: usize,
        make: impl Fn(StoredDocument) -> Result<T>,
    ) -> Result<Run<T>> {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for document in self.scan(self.number_from(ordinal)?..u64::MAX) {
            let document = document?;
            if items.len() >= count || bytes > RUN_BYTES_MAX {
                return Ok(Run {
                    items,
                    next: Some(document.ordinal()),
                });
            }
            bytes += document.record_bytes as u64;
            items.push((document.ordinal(), make(document)?));
        }
        Ok(Run { items, next: None })
    }
}
