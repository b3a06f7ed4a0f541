//! The counters that every batch of a partition brings up to date.

use chainleaf_bwtree::Batch;
use chainleaf_lss::codec::Decoder;

use super::state::PartitionState;
use crate::index::Mutation;

/// No id is empty, so this key of the `ids` keyspace is free.
pub(crate) const COUNTS_KEY: &[u8] = b"";

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Counts {
    pub documents: u64,
    pub next_number: u64,
    pub last_version: u64,
    pub next_ordinal: u64,
    /// The total size of all the records.
    pub record_bytes: u64,
    /// Whether a document with a [mismatched id](crate::catalog::partition_key::has_mismatched_id)
    /// has ever been stored.
    pub has_mismatched_ids: bool,
}

impl Counts {
    pub(crate) fn write(self, partition: &PartitionState, batch: &mut Batch) {
        let fields = [
            self.documents,
            self.next_number,
            self.last_version,
            self.next_ordinal,
            self.record_bytes,
            self.has_mismatched_ids.into(),
        ];
        batch.put(
            &partition.ids,
            COUNTS_KEY,
            fields.map(u64::to_le_bytes).as_flattened(),
        );
    }

    /// Counts the change in the size of a record.
    pub fn resize_record(&mut self, mutation: &Mutation<'_>) {
        let [old, new] = [mutation.old, mutation.new]
            .map(|record| record.map_or(0, |record| record.record_bytes as u64));
        self.record_bytes = (self.record_bytes + new).saturating_sub(old);
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        Some(Self {
            documents: fields.u64()?,
            next_number: fields.u64()?,
            last_version: fields.u64()?,
            next_ordinal: fields.u64()?,
            record_bytes: fields.u64()?,
            has_mismatched_ids: fields.u64()? != 0,
        })
    }
}
