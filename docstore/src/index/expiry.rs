//! Expiry: a document ceases to exist a set time after its last write.
//!
//! | Key | Value |
//! |---|---|
//! | `n`, and a document's number | the time at which it expires |
//! | `t`, that time, and the number | empty |
//!
//! Times are milliseconds since 1970, and all are big-endian. Every reader leaves out the documents whose
//! time has come, until the [sweeper](crate::partition::sweeper) deletes them.

use std::collections::HashMap;

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::DocumentId;
use roaring::RoaringTreemap;
use serde_json::Value;

use super::one_keyspace::KindOf;
use super::setting::{Setting, SettingIndex};
use super::{Cause, Kind, Mutation};
use crate::document::number::whole;
use crate::partition::reader::{PartitionReader, StoredDocument, record_key};
use crate::{Contents, Error, InvalidDocument, Result};

pub(super) const KIND: &dyn Kind = &KindOf::<SettingIndex<Expiry>>::KIND;

/// How long a document lives after its last write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(into = "i64", try_from = "i64")]
#[non_exhaustive]
pub enum TimeToLive {
    /// It does not expire. In JSON this is -1.
    Forever,
    /// This many seconds, from 1 to 2,147,483,647.
    Seconds(u32),
}

impl From<TimeToLive> for i64 {
    fn from(ttl: TimeToLive) -> Self {
        match ttl {
            TimeToLive::Forever => -1,
            TimeToLive::Seconds(seconds) => seconds.into(),
        }
    }
}

impl TryFrom<i64> for TimeToLive {
    type Error = Error;

    fn try_from(seconds: i64) -> Result<Self> {
        match i32::try_from(seconds) {
            Ok(-1) => Ok(Self::Forever),
            Ok(seconds @ 1..) => Ok(Self::Seconds(seconds as u32)),
            _ => Err(Error::InvalidPolicy(format!(
                "the default {}",
                InvalidDocument::Ttl
            ))),
        }
    }
}

impl TimeToLive {
    pub(crate) fn from_json(value: &Value) -> Option<Self> {
        i64::try_from(whole(value)?).ok()?.try_into().ok()
    }
}

#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Expiry {
    pub default_ttl: TimeToLive,
}

impl Expiry {
    /// The time to live of a document, which its property `ttl` can set.
    pub fn ttl_of(&self, id: &str, body: &Value) -> Result<TimeToLive> {
        match &body["ttl"] {
            Value::Null => Ok(self.default_ttl),
            own => TimeToLive::from_json(own).ok_or_else(|| Error::InvalidDocument {
                id: id.to_owned(),
                cause: InvalidDocument::Ttl,
            }),
        }
    }

    /// A document never expires if its time is unknown, or if it has an invalid `ttl` from before
    /// expiry was turned on.
    fn expires_ms(&self, document: &StoredDocument, written_ms: Option<u64>) -> Option<u64> {
        match self.ttl_of(&document.id, &document.body) {
            Ok(TimeToLive::Seconds(seconds)) => written_ms?.checked_add(u64::from(seconds) * 1000),
            _ => None,
        }
    }
}

fn by_number(number: DocumentId) -> Vec<u8> {
    [&b"n"[..], &record_key(number)].concat()
}

fn by_time(expires_ms: u64, number: DocumentId) -> Vec<u8> {
    [&b"t"[..], &expires_ms.to_be_bytes(), &record_key(number)].concat()
}

impl Setting for Expiry {
    const NAME: &'static str = "expiry";
    const WORDS: &'static str = "expiry";
    const CONTENTS: Contents = Contents::Expiry;
    /// When each document of the batch expires.
    type Staging = HashMap<DocumentId, Option<u64>>;

    fn satisfies(&self, wanted: &Self) -> bool {
        self == wanted
    }

    fn stage(
        index: &SettingIndex<Self>,
        reader: &PartitionReader<'_>,
        staging: &mut Self::Staging,
        mutation: &Mutation<'_>,
        batch: &mut Batch,
    ) -> Result<()> {
        let number = mutation.number;
        let written_ms = match (mutation.cause, mutation.new) {
            (Cause::Write { .. }, Some(new)) => index
                .setting
                .ttl_of(&new.id, &new.body)
                .map(|_| mutation.written_ms)?,
            (Cause::Backfill, Some(new)) => reader.written_ms(new)?,
            _ => mutation.written_ms,
        };
        let new = mutation
            .new
            .and_then(|new| index.setting.expires_ms(new, written_ms));
        let old = match staging.insert(number, new) {
            Some(staged) => staged,
            None if mutation.old.is_some() => index.expires_ms(reader, number)?,
            None => None,
        };
        if let Some(old) = old {
            batch.delete(&index.keys, by_number(number));
            batch.delete(&index.keys, by_time(old, number));
        }
        if let Some(new) = new {
            batch.put(&index.keys, by_number(number), new.to_be_bytes());
            batch.put(&index.keys, by_time(new, number), []);
        }
        Ok(())
    }

    fn keys_of(
        index: &SettingIndex<Self>,
        reader: &PartitionReader<'_>,
        document: &StoredDocument,
    ) -> Result<Vec<Vec<u8>>> {
        let expires_ms = index
            .setting
            .expires_ms(document, reader.written_ms(document)?);
        let keys = |expires_ms| {
            [
                by_number(document.number),
                by_time(expires_ms, document.number),
            ]
        };
        Ok(expires_ms.into_iter().flat_map(keys).collect())
    }
}

impl SettingIndex<Expiry> {
    fn expires_ms(&self, reader: &PartitionReader<'_>, number: DocumentId) -> Result<Option<u64>> {
        let decode = |bytes: Vec<u8>| {
            let bytes = bytes
                .try_into()
                .map_err(|_| reader.partition.malformed("a time of expiry"));
            bytes.map(u64::from_be_bytes)
        };
        reader
            .snapshot
            .get(&self.keys, by_number(number))?
            .map(decode)
            .transpose()
    }
}

impl PartitionReader<'_> {
    /// The documents that have expired and are still stored, in the order of their expiry.
    pub fn each_expired(&self) -> impl Iterator<Item = Result<DocumentId>> {
        let range = |index: &SettingIndex<Expiry>| {
            let keys = by_time(0, DocumentId(0))..=by_time(self.now_ms, DocumentId(u64::MAX));
            self.snapshot.range(&index.keys, keys)
        };
        self.indexes
            .setting()
            .into_iter()
            .flat_map(range)
            .map(|entry| {
                let number = entry?.key().last_chunk().copied().map(u64::from_be_bytes);
                number
                    .map(DocumentId)
                    .ok_or_else(|| self.partition.malformed("a time of expiry"))
            })
    }

    /// [`Self::each_expired`], as a set.
    pub fn expired(&self) -> Result<&RoaringTreemap> {
        if let Some(known) = self.expired.get() {
            return Ok(known);
        }
        let expired = self
            .each_expired()
            .map(|number| Ok(number?.0))
            .collect::<Result<_>>()?;
        Ok(self.expired.get_or_init(|| expired))
    }

    pub fn is_expired(&self, number: DocumentId) -> Result<bool> {
        let Some(index) = self.indexes.setting::<Expiry>() else {
            return Ok(false);
        };
        Ok(index
            .expires_ms(self, number)?
            .is_some_and(|expires_ms| expires_ms <= self.now_ms))
    }
}
