//! The shard directory. It maps each value of a shard key to a shard number, under which the vector
//! index stores the documents that have that value.
//!
//! | Key | Value |
//! |---|---|
//! | the index's number, big-endian | the last shard number that was assigned |
//! | the index's number, then a value in the property index's encoding, not truncated | the value's shard number |
//!
//! Shard 0 has the documents whose key is missing, not a scalar, or too long. No number is used twice.

use std::collections::HashMap;

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::Shard;
use serde_json::Value;

use super::PathIndex;
use crate::index::property::term;
use crate::partition::reader::PartitionReader;
use crate::query::sql::expr::Expr;
use crate::{Error, Result};

const VALUE_BYTES_MAX: usize = 2048;
const PREFIX_BYTES: usize = 4;

/// A shard that a search must visit.
#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TargetShard {
    pub shard: Shard,
    /// The encoded value of the shard key that all the shard's documents have. `None` for shard 0.
    pub value: Option<Vec<u8>>,
}

pub(crate) fn prefix(index: u32) -> [u8; PREFIX_BYTES] {
    index.to_be_bytes()
}

fn key_of_value(index: &PathIndex, value: &Value) -> Option<Vec<u8>> {
    term::is_lossless(value, VALUE_BYTES_MAX).then(|| {
        let mut key = prefix(index.number).to_vec();
        term::push_value(&mut key, value, VALUE_BYTES_MAX);
        key
    })
}

/// The directory key of a document's shard, or `None` for shard 0.
pub(crate) fn key_of(index: &PathIndex, body: &Value) -> Option<Vec<u8>> {
    key_of_value(index, index.shard_key.as_ref()?.get(body)?)
}

impl PartitionReader<'_> {
    fn parse_shard(&self, bytes: &[u8]) -> Result<Shard> {
        let number = bytes
            .try_into()
            .map_err(|_| self.partition.malformed("a shard's number"))?;
        Ok(Shard(u32::from_le_bytes(number)))
    }

    fn stored_shard(&self, index: &PathIndex, key: &[u8]) -> Result<Option<Shard>> {
        let stored = self.snapshot.get(&index.shards, key)?;
        stored.map(|bytes| self.parse_shard(&bytes)).transpose()
    }

    /// The shard in which `index` would have this document. `None` if there is no such shard yet.
    pub fn shard_of(&self, index: &PathIndex, body: &Value) -> Result<Option<Shard>> {
        key_of(index, body).map_or(Ok(Some(Shard::default())), |key| {
            self.stored_shard(index, &key)
        })
    }

    /// The shards that can hold a match, in order. If the choice of shards fully enforces one of
    /// `conditions`, that condition is removed and returned too.
    pub fn shards_to_search<'a>(
        &self,
        index: &PathIndex,
        conditions: &mut Vec<&'a Expr>,
    ) -> Result<(Vec<TargetShard>, Option<&'a Expr>)> {
        let mut all = Vec::new();
        let mut add = |key: &[u8], shard| {
            all.push(TargetShard {
                shard,
                value: Some(key[PREFIX_BYTES..].to_vec()),
            })
        };
        let naming = conditions.iter().enumerate().find_map(|(at, condition)| {
            Some((at, index.shard_key.as_ref()?.values_named_by(condition)?))
        });
        let mut enforced = None;
        if let Some((at, values)) = &naming {
            let keys: Vec<_> = values
                .iter()
                .filter_map(|value| key_of_value(index, value))
                .collect();
            for key in &keys {
                self.stored_shard(index, key)?
                    .into_iter()
                    .for_each(|shard| add(key, shard));
            }
            enforced = (keys.len() == values.len()).then(|| conditions.remove(*at));
        } else if index.shard_key.is_some() {
            for entry in self.snapshot.prefix(&index.shards, prefix(index.number)) {
                let entry = entry?;
                if entry.key().len() > PREFIX_BYTES {
                    add(entry.key(), self.parse_shard(entry.value())?);
                }
            }
        }
        all.extend(enforced.is_none().then(TargetShard::default));
        all.sort_unstable();
        all.dedup();
        Ok((all, enforced))
    }
}

/// The shard directory as an uncommitted batch sees it. The partition's write lock must be held
/// until the batch commits.
#[derive(Default)]
pub(crate) struct ShardDirectory {
    /// The directory entries that the batch has added.
    added: HashMap<Vec<u8>, Shard>,
}

impl ShardDirectory {
    pub fn find(
        &self,
        reader: &PartitionReader<'_>,
        index: &PathIndex,
        key: Option<&[u8]>,
    ) -> Result<Option<Shard>> {
        let Some(key) = key else {
            return Ok(Some(Shard::default()));
        };
        self.added
            .get(key)
            .map_or_else(|| reader.stored_shard(index, key), |&shard| Ok(Some(shard)))
    }

    /// The shard for a document. A new shard is added to `batch` if the document's key has none.
    pub fn assign(
        &mut self,
        reader: &PartitionReader<'_>,
        index: &PathIndex,
        body: &Value,
        batch: &mut Batch,
    ) -> Result<Shard> {
        let key = key_of(index, body);
        if let Some(shard) = self.find(reader, index, key.as_deref())? {
            return Ok(shard);
        }
        let count = prefix(index.number).to_vec();
        let last = self.find(reader, index, Some(&count))?.unwrap_or_default();
        let exhausted = || {
            Error::InvalidPolicy(format!(
                "the index on {} has run out of shards; drop it and add it again",
                index.path
            ))
        };
        let shard = Shard(last.0.checked_add(1).ok_or_else(exhausted)?);
        for key in key.into_iter().chain([count]) {
            batch.put(&index.shards, &key, shard.0.to_le_bytes());
            self.added.insert(key, shard);
        }
        Ok(shard)
    }
}
