//! Where a query goes on.
//!
//! As text it is URL-safe Base64 of: the version (1), the query's fingerprint `u32`, the position's
//! number `u64` and shard `u32`, the count of rows passed `u64`, the delivered documents as a
//! portable roaring treemap, and a CRC-32 of all that.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chainleaf_lss::codec::{Decoder, Encoder};
use chainleaf_vectorindex::Shard;
use roaring::RoaringTreemap;

use crate::collection::search::Position;
use crate::{Error, Result};

const VERSION: u8 = 1;

/// A token that resumes a query. It prints as text and parses back, and holds nothing in the store,
/// so it can be used at any time, by any process.
///
/// It resumes in the collection as that is then. A document that is written between two pages may
/// be seen as it was or as it is; every other is seen exactly once.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Continuation {
    pub(super) fingerprint: u32,
    pub(super) position: Position,
    /// The final rows so far, those that `OFFSET` skipped included.
    pub(super) passed: u64,
    /// The documents that a paged vector search has come to.
    pub(super) delivered: RoaringTreemap,
}

impl std::fmt::Display for Continuation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut bytes = vec![VERSION];
        bytes.put_u32(self.fingerprint);
        bytes.put_u64(self.position.number);
        bytes.put_u32(self.position.shard.0);
        bytes.put_u64(self.passed);
        self.delivered
            .serialize_into(&mut bytes)
            .map_err(|_| std::fmt::Error)?;
        bytes.put_u32(crc32fast::hash(&bytes));
        formatter.write_str(&BASE64_URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl std::str::FromStr for Continuation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let decode = |bytes: Vec<u8>| {
            let (bytes, checksum) = bytes.split_last_chunk()?;
            let mut fields = Decoder::new(bytes);
            (crc32fast::hash(bytes).to_le_bytes() == *checksum && fields.u8()? == VERSION)
                .then_some(())?;
            Some(Self {
                fingerprint: fields.u32()?,
                position: Position {
                    number: fields.u64().filter(|&number| number < u64::MAX / 2)?,
                    shard: Shard(fields.u32()?),
                },
                passed: fields.u64().filter(|&passed| passed < u64::MAX / 2)?,
                delivered: RoaringTreemap::deserialize_from(fields.rest()).ok()?,
            })
        };
        BASE64_URL_SAFE_NO_PAD
            .decode(text)
            .ok()
            .and_then(decode)
            .ok_or(Error::InvalidContinuation)
    }
}
