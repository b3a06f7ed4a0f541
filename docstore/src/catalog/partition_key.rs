//! Partition keys, and how they are hashed.
//!
//! A hash is XXH64 with the seed 0, over the id's UTF-8 or over a value in the property index's
//! encoding, without truncation. A key with several levels concatenates the high bits of each
//! level's hash: 32 bits for the first level, and an equal share of the rest for each other level.
//! So documents that have the same first level are adjacent.

use std::ops::RangeInclusive;

use serde_json::Value;
use twox_hash::XxHash64;

use crate::document::path::Path;
use crate::index::property::term;
use crate::query::sql::expr::Expr;
use crate::{Document, Error, InvalidDocument, Result};

const LEVEL_BITS: [&[u32]; 4] = [&[], &[64], &[32, 32], &[32, 16, 16]];
const VALUE_BYTES_MAX: usize = 2048;
/// This byte never occurs in UTF-8.
const END_OF_ID: u8 = 0xFF;
/// If a filter names more keys than this, its remaining levels are not used to narrow the hash
/// ranges.
const NAMED_KEYS_MAX: usize = 4096;

/// The path of each level. With no levels, the key is the id.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(into = "Vec<String>", try_from = "Vec<String>")]
pub(crate) struct PartitionKey(Vec<Path>);

/// Where a document is, or would be.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct Address {
    pub hash: u64,
    /// The document's key in the `ids` keyspace: the id, followed by the partition key unless that
    /// is the id.
    pub entry: Vec<u8>,
}

impl TryFrom<Vec<String>> for PartitionKey {
    type Error = Error;

    fn try_from(paths: Vec<String>) -> Result<Self> {
        match paths.len() {
            _ if paths == ["/id"] => Ok(Self::default()),
            ..4 => paths
                .iter()
                .map(|path| Path::parse(path))
                .collect::<Result<_>>()
                .map(Self),
            levels => Err(Error::InvalidPolicy(format!(
                "a partition key has at most 3 levels, not {levels}"
            ))),
        }
    }
}

impl From<PartitionKey> for Vec<String> {
    fn from(key: PartitionKey) -> Self {
        key.0.iter().map(Path::to_string).collect()
    }
}

fn hash(bytes: &[u8]) -> u64 {
    XxHash64::oneshot(0, bytes)
}

/// The bytes of one level of a partition key, unless `value` cannot be one.
pub(crate) fn encode(value: &Value) -> Option<Vec<u8>> {
    term::is_lossless(value, VALUE_BYTES_MAX).then(|| {
        let mut bytes = Vec::new();
        term::push_value(&mut bytes, value, VALUE_BYTES_MAX);
        bytes
    })
}

/// The id that `value` stands for as a document's `id` property.
fn id_from_value(value: &Value) -> Option<String> {
    match value {
        Value::String(id) => Some(id.clone()),
        Value::Number(id) if !id.is_f64() => Some(id.to_string()),
        _ => None,
    }
}

/// Whether the body has an `id` property that differs from the document's id. A filter on `c.id`
/// can then match a document that is stored under another id, so such a filter cannot be used for
/// routing.
pub(crate) fn has_mismatched_id(id: &str, body: &Value) -> bool {
    body.get("id")
        .is_some_and(|own| own != id && id_from_value(own).as_deref() != Some(id))
}

/// The prefix of this id's keys in the `ids` keyspace, if the partition key is not the id.
pub(crate) fn entry_prefix(id: &str) -> Vec<u8> {
    [id.as_bytes(), &[END_OF_ID]].concat()
}

/// The id in an entry, and the encoded levels of its partition key unless that is the id.
pub(crate) fn split_entry(entry: &[u8]) -> (&[u8], Option<&[u8]>) {
    match entry.iter().position(|&byte| byte == END_OF_ID) {
        Some(end) => (&entry[..end], Some(&entry[end + 1..])),
        None => (entry, None),
    }
}

impl PartitionKey {
    pub fn paths(&self) -> &[Path] {
        &self.0
    }

    pub fn is_id(&self) -> bool {
        self.0.is_empty()
    }

    /// The value of each level. A level that `body` lacks counts as `null`.
    pub fn values<'a>(&self, body: &'a Value) -> impl Iterator<Item = &'a Value> {
        self.0
            .iter()
            .map(|path| path.get(body).unwrap_or(&Value::Null))
    }

    pub fn address(&self, id: &str, body: &Value) -> Result<Address> {
        self.address_in(id, self.values(body))
    }

    /// The address of a document that is to be stored. Its body has `null` in place of each detached
    /// vector, so none may be at a path of the key.
    pub fn address_of(&self, document: &Document) -> Result<Address> {
        let has_vector = |path: &&Path| document.vectors.iter().any(|(own, _)| own.overlaps(path));
        match self.0.iter().find(has_vector) {
            Some(path) => Err(document.refuse(InvalidDocument::PartitionKey(path.to_string()))),
            None => self.address(&document.id, &document.body),
        }
    }

    /// The address of `id` under the partition key `values`, which has a value for each level.
    pub fn address_in<'a>(
        &self,
        id: &str,
        values: impl IntoIterator<Item = &'a Value>,
    ) -> Result<Address> {
        if self.is_id() {
            return Ok(Address {
                hash: hash(id.as_bytes()),
                entry: id.into(),
            });
        }
        let mut entry = entry_prefix(id);
        let mut hashes = 0..=u64::MAX;
        for (level, (path, value)) in self.0.iter().zip(values).enumerate() {
            let cause = || InvalidDocument::PartitionKey(path.to_string());
            let bytes = encode(value).ok_or_else(|| Error::InvalidDocument {
                id: id.to_owned(),
                cause: cause(),
            })?;
            hashes = self.narrow(&hashes, level, &bytes);
            entry.extend(bytes);
        }
        Ok(Address {
            hash: *hashes.start(),
            entry,
        })
    }

    /// Narrows `hashes`, the range that the earlier levels selected, to the hashes that have
    /// `value` at `level`.
    fn narrow(
        &self,
        hashes: &RangeInclusive<u64>,
        level: usize,
        value: &[u8],
    ) -> RangeInclusive<u64> {
        let bits = LEVEL_BITS[self.0.len()];
        let free_bits: u32 = bits[level + 1..].iter().sum();
        let first = hashes.start() | hash(value) >> (64 - bits[level]) << free_bits;
        first..=first | ((1 << free_bits) - 1)
    }

    /// Ranges that hold the hash of each document that meets all of `conditions`.
    pub fn hash_ranges(
        &self,
        conditions: &[Expr],
        has_mismatched_ids: bool,
    ) -> Vec<RangeInclusive<u64>> {
        let named = |path: &Path, encode: fn(&Value) -> Option<Vec<u8>>| {
            let encoded = |condition| {
                path.values_named_by(condition)?
                    .into_iter()
                    .map(encode)
                    .collect::<Option<Vec<_>>>()
            };
            conditions.iter().find_map(encoded)
        };
        let mut ranges = vec![0..=u64::MAX];
        if self.is_id() && !has_mismatched_ids && !conditions.is_empty() {
            let ids = Path::parse("/id")
                .ok()
                .and_then(|path| named(&path, |id| id_from_value(id).map(Vec::from)));
            return ids.map_or(ranges, |ids| {
                ids.iter()
                    .map(|id| hash(id))
                    .map(|hash| hash..=hash)
                    .collect()
            });
        }
        for (level, path) in self.0.iter().enumerate() {
            let Some(values) =
                named(path, encode).filter(|values| values.len() * ranges.len() <= NAMED_KEYS_MAX)
            else {
                break;
            };
            let within = |range| {
                values
                    .iter()
                    .map(move |value| self.narrow(range, level, value))
            };
            ranges = ranges.iter().flat_map(within).collect();
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The first hash is a published XXH64 value. Stored partition maps depend on all these hashes.
    #[test]
    fn the_hash_is_fixed() {
        let hash_of = |paths: &[&str], body| {
            let key =
                PartitionKey::try_from(Vec::from_iter(paths.iter().map(|&path| path.to_owned())));
            key.unwrap().address("abc", &body).unwrap().hash
        };
        assert_eq!(hash_of(&[], json!({})), 0x44BC_2CF5_AD77_0999);
        let text = hash(&[4, b'b', 0]);
        let null = hash(&[1]);
        let truth = hash(&[2, 1]);
        assert_eq!(hash_of(&["/a"], json!({"a": "a"})), text);
        assert_eq!(
            hash_of(&["/a", "/b"], json!({"a": "a"})),
            text >> 32 << 32 | null >> 32
        );
        assert_eq!(
            hash_of(&["/a", "/b", "/c"], json!({"b": true, "c": "a"})),
            null >> 32 << 32 | truth >> 48 << 16 | text >> 48
        );
        assert_eq!(
            hash_of(&["/a"], json!({"a": 1})),
            hash_of(&["/a"], json!({"a": 1.0}))
        );
    }
}
