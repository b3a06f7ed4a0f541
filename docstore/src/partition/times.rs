//! The time of each document's last write.
//!
//! Times are kept apart from the records, so that a store which has them is still of format 1. The first
//! release does not update them, so each names the version that it is the time of.

use chainleaf_bwtree::Batch;

use super::reader::{PartitionReader, StoredDocument, record_key};
use crate::Result;
use crate::index::Mutation;

pub(crate) const KEYSPACE: &str = "times";

/// The time in the value `bytes`, if it is that of `document` as it is now.
pub(crate) fn decode(bytes: &[u8], document: &StoredDocument) -> Option<u64> {
    let (version, written_ms): (u64, u64) = postcard::from_bytes(bytes).ok()?;
    (version == document.header.version).then_some(written_ms)
}

impl PartitionReader<'_> {
    /// When `document` was last written, in milliseconds since 1970, if that is known.
    pub fn written_ms(&self, document: &StoredDocument) -> Result<Option<u64>> {
        let Some(times) = &self.partition.times else {
            return Ok(None);
        };
        let bytes = self.snapshot.get(times, record_key(document.number))?;
        Ok(bytes.and_then(|bytes| decode(&bytes, document)))
    }

    pub fn stage_time(&self, mutation: &Mutation<'_>, batch: &mut Batch) {
        let Some(times) = &self.partition.times else {
            return;
        };
        let key = record_key(mutation.number);
        match mutation.new.zip(mutation.written_ms) {
            Some((new, written_ms)) => {
                let mut buffer = [0; 20];
                let value = postcard::to_slice(&(new.header.version, written_ms), &mut buffer);
                batch.put(times, key, value.expect("two numbers fit"));
            }
            None => batch.delete(times, key),
        }
    }
}
