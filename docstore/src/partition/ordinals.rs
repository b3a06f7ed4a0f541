//! Converts between a partition's document numbers and the collection's ordinals.
//!
//! Document numbers are dense, as the indexes require, and mean nothing outside their partition. An
//! ordinal is a document's position in the order of insertion across all partitions, and stays the
//! same when the document moves. Ties, scans and continuations use ordinals, so they do not depend
//! on how the collection is partitioned.
//!
//! 1. Within a partition, numbers and ordinals are in the same order, and a document's ordinal is
//!    at least its number.
//! 2. No two documents of a collection share an ordinal: see [`OrdinalPlan`].

use chainleaf_vectorindex::DocumentId;

use super::reader::{PartitionReader, StoredDocument};
use crate::Result;

pub(crate) const RUN_BYTES_MAX: u64 = 1 << 20;

/// How one partition gives ordinals to the documents that a batch inserts.
///
/// With `stride` partitions, each uses only the ordinals that equal its `offset` modulo `stride`.
/// After a split or a merge, every partition starts above all the ordinals assigned before.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct OrdinalPlan {
    /// The least ordinal of the whole batch.
    first: u64,
    offset: u64,
    stride: u64,
}

impl OrdinalPlan {
    /// For a partition whose ordinals need no coordination with other partitions.
    pub const ALONE: Self = Self::new(0, 0, 1);

    /// For the partition at `slot`, of this many `partitions`.
    pub const fn new(first: u64, slot: usize, partitions: usize) -> Self {
        Self {
            first,
            offset: slot as u64,
            stride: partitions as u64,
        }
    }

    /// How many ordinals a batch of this many changes reserves. A single partition reserves none,
    /// so its ordinals have no gaps.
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

/// Items from consecutive documents, each with its document's ordinal, in order of ordinal. If a
/// document can give several items, `O` is finer than an ordinal.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Run<T, O = u64> {
    pub items: Vec<(O, T)>,
    /// The ordinal to resume from, if there may be more items.
    pub next: Option<O>,
}

impl<T, O: Clone + Ord> Run<T, O> {
    /// Merges runs that several partitions began at the same ordinal. The result ends where the
    /// shortest unfinished run does.
    pub fn interleave(runs: Vec<Self>) -> Self {
        let next = runs.iter().filter_map(|run| run.next.clone()).min();
        let all = runs.into_iter().flat_map(|run| run.items);
        let mut items: Vec<_> = all
            .filter(|(ordinal, _)| next.as_ref().is_none_or(|next| ordinal < next))
            .collect();
        items.sort_by(|a, b| a.0.cmp(&b.0));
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

    /// The number of the document that has this `ordinal`, if there is one.
    pub fn number_with(&self, ordinal: u64) -> Result<Option<u64>> {
        let first = self.first_number_from(self.number_from(ordinal)?)?;
        let ordinals = self.ordinals(first.map(DocumentId).as_slice())?;
        Ok(first.filter(|_| ordinals == [ordinal]))
    }

    /// The document number at which a scan must start to get the documents from `ordinal` on.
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

    /// Maps `make` over up to `count` documents from `ordinal` on. It stops early if the documents
    /// are large.
    pub fn run_from<T>(
        &self,
        ordinal: u64,
        count: usize,
        make: impl Fn(StoredDocument) -> Result<T>,
    ) -> Result<Run<T>> {
        let mut items = Vec::new();
        let mut bytes = 0;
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
