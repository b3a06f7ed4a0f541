//! Continuation tokens, which record where a query resumes.
//!
//! As text it is URL-safe Base64 of: the version (1), the query's fingerprint `u32`, the next ordinal
//! `u64`, the count of rows passed `u64`, the count of bookmarks `u32`; for each, its partition `u32`,
//! index `u32`, number `u64` and shard `u32`; the delivered ordinals as a portable roaring treemap; and
//! a CRC-32 of all that.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chainleaf_lss::codec::{Decoder, Encoder};
use chainleaf_vectorindex::Shard;
use roaring::RoaringTreemap;

use crate::query::execute::statement::Bookmark;
use crate::query::plan::vector_search::Position;
use crate::{Error, Result};

const VERSION: u8 = 1;

/// A token that resumes a query. It prints as text and parses back. It holds no resources in the
/// store, so any process can use it at any time. A later release may refuse it.
///
/// The query resumes on the collection's current contents. A document that is written between two
/// pages may be seen in its old or its new state. Every other document is seen exactly once.
#[derive(Clone, Debug, PartialEq)]
pub struct Continuation {
    pub(crate) fingerprint: u32,
    /// The ordinal at which a query with no `ORDER BY` resumes.
    pub(crate) ordinal: u64,
    /// For a query whose pages must be merged: the number and the bookmark of each unfinished
    /// partition.
    pub(crate) bookmarks: Vec<(u32, Bookmark)>,
    /// How many final rows have been produced, including those that `OFFSET` skipped.
    pub(crate) passed: u64,
    /// The ordinals of the documents that a paged vector search has already consumed.
    pub(crate) delivered: RoaringTreemap,
}

impl Continuation {
    /// The start of the query that has this fingerprint.
    pub(crate) fn start(fingerprint: u32) -> Self {
        Self {
            fingerprint,
            ordinal: 0,
            bookmarks: Vec::new(),
            passed: 0,
            delivered: RoaringTreemap::new(),
        }
    }
}

impl std::fmt::Display for Continuation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut bytes = vec![VERSION];
        bytes.put_u32(self.fingerprint);
        bytes.put_u64(self.ordinal);
        bytes.put_u64(self.passed);
        bytes.put_u32(self.bookmarks.len() as u32);
        for &(partition, Bookmark { position, index }) in &self.bookmarks {
            bytes.put_u32(partition);
            bytes.put_u32(index);
            bytes.put_u64(position.number);
            bytes.put_u32(position.shard.0);
        }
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
            let count =
                |fields: &mut Decoder<'_>| fields.u64().filter(|&count| count < u64::MAX / 2);
            let bookmark = |fields: &mut Decoder<'_>| {
                let partition = fields.u32()?;
                let index = fields.u32()?;
                let position = Position {
                    number: count(fields)?,
                    shard: Shard(fields.u32()?),
                };
                Some((partition, Bookmark { position, index }))
            };
            Some(Self {
                fingerprint: fields.u32()?,
                ordinal: count(&mut fields)?,
                passed: count(&mut fields)?,
                bookmarks: (0..fields.u32()?)
                    .map(|_| bookmark(&mut fields))
                    .collect::<Option<_>>()?,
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
