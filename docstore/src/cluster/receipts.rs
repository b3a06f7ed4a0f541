//! Receipts record the results of a cluster's recent batches, so that a batch which is delivered
//! again is not applied twice.
//!
//! | Key | Value |
//! |---|---|
//! | `t` and the batch's token, a big-endian `u128` | its version, and how many documents it deleted |
//! | `v` and its version, big-endian | the receipt's `t` key, so that old receipts can be found and expired |

use chainleaf_bwtree::Batch;
use chainleaf_lss::codec::Decoder;

use crate::partition::reader::PartitionReader;
use crate::{Result, Version};

/// A receipt is kept until the partition has had this many more batches.
const VERSIONS_KEPT: u64 = 1 << 18;

fn by_token(token: u128) -> Vec<u8> {
    [&b"t"[..], &token.to_be_bytes()].concat()
}

fn by_version(version: u64) -> Vec<u8> {
    [&b"v"[..], &version.to_be_bytes()].concat()
}

pub(crate) fn find(reader: &PartitionReader<'_>, token: u128) -> Result<Option<(Version, u64)>> {
    let decode = |bytes: Vec<u8>| {
        let mut fields = Decoder::new(&bytes);
        fields
            .u64()
            .map(Version)
            .zip(fields.u64())
            .ok_or_else(|| reader.partition.malformed("a receipt"))
    };
    reader
        .snapshot
        .get(&reader.partition.receipts, by_token(token))?
        .map(decode)
        .transpose()
}

pub(crate) fn put(
    reader: &PartitionReader<'_>,
    batch: &mut Batch,
    token: u128,
    (Version(version), deleted): (Version, u64),
) -> Result<()> {
    let receipts = &reader.partition.receipts;
    batch.put(
        receipts,
        by_token(token),
        [version, deleted].map(u64::to_le_bytes).as_flattened(),
    );
    batch.put(receipts, by_version(version), by_token(token));
    let expired = by_version(0)..by_version(version.saturating_sub(VERSIONS_KEPT));
    for entry in reader.snapshot.range(receipts, expired).take(2) {
        let entry = entry?;
        batch.delete(receipts, entry.key());
        batch.delete(receipts, entry.value());
    }
    Ok(())
}
