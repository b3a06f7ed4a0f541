//! The index behind the change feed: the last write of each document, and the recent deletes, in the
//! order of their commits.
//!
//! | Key | Value |
//! |---|---|
//! | `w`, and the [`Rank`] of a document's last write | the document's number |
//! | `d`, and the rank of a delete | its [`Tombstone`] |
//! | `f` | the rank of the last tombstone that was forgotten |
//!
//! A rank does not change when its document moves to another partition. So a split rebuilds the `w`
//! keys from the documents that it copies, and copies the other keys as they are.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use chainleaf_bwtree::{Batch, Entry};
use chainleaf_vectorindex::DocumentId;
use serde::{Deserialize, Serialize};

use super::one_keyspace::KindOf;
use super::setting::{Setting, SettingIndex};
use super::{Cause, Kind, Mutation};
use crate::document::order::Ordered;
use crate::partition::reader::{PartitionReader, StoredDocument, parse_number, record_key};
use crate::{Contents, Result};

pub(super) const KIND: &dyn Kind = &KindOf::<SettingIndex<ChangeFeed>>::KIND;

const WRITE: u8 = b'w';
const DELETE: u8 = b'd';
const FORGOTTEN: &[u8] = b"f";

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ChangeFeed {
    /// Chosen at random, so that a token of another feed is refused.
    pub identity: u64,
    /// How long a delete is kept.
    pub retention_seconds: u64,
}

impl ChangeFeed {
    /// A new feed that keeps deletes for `retention`, rounded up to a second.
    pub fn keeping(retention: Duration) -> Self {
        let part_of_a_second = u64::from(retention.subsec_nanos() > 0);
        Self::new(retention.as_secs().saturating_add(part_of_a_second))
    }

    pub fn new(retention_seconds: u64) -> Self {
        Self {
            identity: RandomState::new().hash_one(retention_seconds),
            retention_seconds,
        }
    }
}

/// The position of a change in the feed. In a key, both numbers are big-endian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    pub version: u64,
    pub ordinal: u64,
}

impl Rank {
    pub const MAX: Self = Self {
        version: u64::MAX,
        ordinal: u64::MAX,
    };

    fn of(document: &StoredDocument) -> Self {
        Self {
            version: document.header.version,
            ordinal: document.ordinal(),
        }
    }

    pub fn successor(self) -> Self {
        Self {
            ordinal: self.ordinal + 1,
            ..self
        }
    }

    fn key(self, prefix: u8) -> Vec<u8> {
        [
            &[prefix][..],
            &self.version.to_be_bytes(),
            &self.ordinal.to_be_bytes(),
        ]
        .concat()
    }

    fn from_key(key: &[u8]) -> Option<Self> {
        let (version, ordinal) = key.get(1..)?.split_first_chunk()?;
        Some(Self {
            version: u64::from_be_bytes(*version),
            ordinal: u64::from_be_bytes(ordinal.try_into().ok()?),
        })
    }
}

/// The record of a delete, in postcard's encoding.
#[derive(Serialize, Deserialize)]
pub(crate) struct Tombstone {
    pub deleted_ms: u64,
    /// The hash of the document's address.
    pub hash: u64,
    pub id: String,
    pub partition_key: Vec<Ordered>,
}

impl Setting for ChangeFeed {
    const NAME: &'static str = "changes";
    const WORDS: &'static str = "change feed";
    const CONTENTS: Contents = Contents::ChangeFeed;
    type Staging = ();

    fn satisfies(&self, wanted: &Self) -> bool {
        self.retention_seconds == wanted.retention_seconds
    }

    fn stage(
        index: &SettingIndex<Self>,
        reader: &PartitionReader<'_>,
        (): &mut (),
        mutation: &Mutation<'_>,
        batch: &mut Batch,
    ) -> Result<()> {
        if let Some(old) = mutation.old {
            batch.delete(&index.keys, Rank::of(old).key(WRITE));
        }
        match (mutation.old, mutation.new, mutation.cause) {
            (_, Some(new), _) => batch.put(
                &index.keys,
                Rank::of(new).key(WRITE),
                record_key(new.number),
            ),
            (Some(old), None, Cause::Write { version, address }) => {
                let partition_key = reader.indexes.description.partition_key.values(&old.body);
                let tombstone = Tombstone {
                    deleted_ms: reader.now_ms,
                    hash: address.hash,
                    id: old.id.clone(),
                    partition_key: partition_key.cloned().map(Ordered).collect(),
                };
                index.put_tombstone(
                    Rank {
                        version,
                        ..Rank::of(old)
                    },
                    &tombstone,
                    batch,
                );
            }
            _ => {}
        }
        Ok(())
    }

    fn keys_of(
        _: &SettingIndex<Self>,
        _: &PartitionReader<'_>,
        document: &StoredDocument,
    ) -> Result<Vec<Vec<u8>>> {
        Ok(vec![Rank::of(document).key(WRITE)])
    }

    fn is_for_document(key: &[u8]) -> bool {
        key.first() == Some(&WRITE)
    }
}

impl SettingIndex<ChangeFeed> {
    fn entries<T>(
        &self,
        reader: &PartitionReader<'_>,
        prefix: u8,
        ranks: std::ops::Range<Rank>,
        decode: fn(&[u8]) -> Option<T>,
    ) -> impl Iterator<Item = Result<(Rank, T)>> {
        let decode = move |entry: Entry| Rank::from_key(entry.key()).zip(decode(entry.value()));
        let entries = reader
            .snapshot
            .range(&self.keys, ranks.start.key(prefix)..ranks.end.key(prefix));
        entries.map(move |entry| {
            decode(entry?).ok_or_else(|| reader.partition.malformed("an entry of the change feed"))
        })
    }

    pub fn writes(
        &self,
        reader: &PartitionReader<'_>,
        ranks: std::ops::Range<Rank>,
    ) -> impl Iterator<Item = Result<(Rank, DocumentId)>> {
        self.entries(reader, WRITE, ranks, parse_number)
    }

    pub fn deletes(
        &self,
        reader: &PartitionReader<'_>,
        ranks: std::ops::Range<Rank>,
    ) -> impl Iterator<Item = Result<(Rank, Tombstone)>> {
        self.entries(reader, DELETE, ranks, |bytes| {
            postcard::from_bytes(bytes).ok()
        })
    }

    pub fn put_tombstone(&self, rank: Rank, tombstone: &Tombstone, batch: &mut Batch) {
        let value = postcard::to_stdvec(tombstone).expect("a tombstone is plain data");
        batch.put(&self.keys, rank.key(DELETE), value);
    }

    /// The rank of the last delete that the partition has forgotten.
    pub fn forgotten(&self, reader: &PartitionReader<'_>) -> Result<Option<Rank>> {
        let malformed = || reader.partition.malformed("an entry of the change feed");
        let key = reader.snapshot.get(&self.keys, FORGOTTEN)?;
        key.map(|key| Rank::from_key(&key).ok_or_else(malformed))
            .transpose()
    }

    pub fn put_forgotten(&self, rank: Rank, batch: &mut Batch) {
        batch.put(&self.keys, FORGOTTEN, rank.key(DELETE));
    }

    /// Forgets up to `count` deletes that are older than the retention. Returns how many.
    pub fn forget_old_deletes(
        &self,
        reader: &PartitionReader<'_>,
        count: usize,
        batch: &mut Batch,
    ) -> Result<usize> {
        let retention_ms = self.setting.retention_seconds.saturating_mul(1000);
        let mut ranks = Vec::new();
        for delete in self.deletes(reader, Rank::default()..Rank::MAX).take(count) {
            let (rank, tombstone) = delete?;
            if tombstone.deleted_ms.saturating_add(retention_ms) > reader.now_ms {
                break;
            }
            batch.delete(&self.keys, rank.key(DELETE));
            ranks.push(rank);
        }
        if let Some(&last) = ranks.last() {
            self.put_forgotten(last.max(self.forgotten(reader)?.unwrap_or_default()), batch);
        }
        Ok(ranks.len())
    }
}
