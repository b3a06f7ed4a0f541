//! The tallies that every batch of a partition brings up to date.

use chainleaf_bwtree::Batch;
use chainleaf_lss::codec::Decoder;

use super::shared::Shared;

/// No id is empty, so this key of the `ids` keyspace is free.
pub(crate) const COUNTS_KEY: &[u8] = b"";

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Counts {
    pub documents: u64,
    pub next_number: u64,
    pub last_version: u64,
    pub next_ordinal: u64,
    /// The length of all the records.
    pub record_bytes: u64,
    /// Whether a [stray](crate::partition_key::is_stray) document has been stored.
    pub has_stray_ids: bool,
}

impl Counts {
    pub(super) fn write(self, partition: &Shared, batch: &mut Batch) {
        let fields = [
            self.documents,
            self.next_number,
            self.last_version,
            self.next_ordinal,
            self.record_bytes,
            self.has_stray_ids.into(),
        ];
        batch.put(
            &partition.ids,
            COUNTS_KEY,
            fields.map(u64::to_le_bytes).as_flattened(),
        );
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        Some(Self {
            documents: fields.u64()?,
            next_number: fields.u64()?,
            last_version: fields.u64()?,
            next_ordinal: fields.u64()?,
            record_bytes: fields.u64()?,
            has_stray_ids: fields.u64()? != 0,
        })
    }
}
