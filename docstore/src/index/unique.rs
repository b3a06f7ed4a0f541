//! Unique keys: no two documents with the same partition key may have the same values at some paths.
//!
//! A key of the index is the XXH64 hash of a [claim](UniqueKeys::claims), and then the number of the
//! document that makes it, both big-endian. The value is empty. Claims with the same hash are told apart
//! by reading their documents.

use std::collections::{HashMap, HashSet};

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::DocumentId;
use serde_json::Value;
use twox_hash::XxHash64;

use super::one_keyspace::KindOf;
use super::setting::{Setting, SettingIndex};
use super::{Cause, Kind, Mutation};
use crate::document::path::Path;
use crate::document::sort_key;
use crate::partition::reader::{PartitionReader, StoredDocument, parse_number, record_key};
use crate::{Contents, Error, Result};

pub(super) const KIND: &dyn Kind = &KindOf::<SettingIndex<UniqueKeys>>::KIND;

const KEYS_MAX: usize = 10;
const PATHS_MAX: usize = 16;

/// The paths of each unique key.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(into = "Vec<Vec<String>>", try_from = "Vec<Vec<String>>")]
pub(crate) struct UniqueKeys(Vec<Vec<Path>>);

impl From<UniqueKeys> for Vec<Vec<String>> {
    fn from(keys: UniqueKeys) -> Self {
        keys.0.iter().map(|paths| texts(paths)).collect()
    }
}

impl TryFrom<Vec<Vec<String>>> for UniqueKeys {
    type Error = Error;

    fn try_from(mut keys: Vec<Vec<String>>) -> Result<Self> {
        keys.sort();
        keys.dedup();
        if keys.len() > KEYS_MAX
            || keys
                .iter()
                .any(|paths| !(1..=PATHS_MAX).contains(&paths.len()))
        {
            return Err(Error::InvalidPolicy(format!(
                "there can be {KEYS_MAX} unique keys, each of 1 to {PATHS_MAX} paths"
            )));
        }
        let parse = |paths: &Vec<String>| paths.iter().map(|path| Path::parse(path)).collect();
        keys.iter().map(parse).collect::<Result<_>>().map(Self)
    }
}

fn texts(paths: &[Path]) -> Vec<String> {
    paths.iter().map(Path::to_string).collect()
}

fn hash(claim: &[u8]) -> [u8; 8] {
    XxHash64::oneshot(0, claim).to_be_bytes()
}

fn key_of(claim: &[u8], number: DocumentId) -> Vec<u8> {
    [hash(claim), record_key(number)].concat()
}

impl UniqueKeys {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Fails if a key reads what a vector index on `path` would take out of the record.
    pub fn admit_vector(&self, path: &str) -> Result<()> {
        let path = Path::parse(path)?;
        match self.0.iter().flatten().find(|own| own.overlaps(&path)) {
            Some(own) => Err(Error::InvalidPolicy(format!(
                "the unique key {own} overlaps the vector at {path}"
            ))),
            None => Ok(()),
        }
    }

    /// For each unique key: its position, and the sort keys of the document's partition key and of its
    /// values. A missing value counts as `null`.
    fn claims(&self, reader: &PartitionReader<'_>, document: &StoredDocument) -> Vec<Vec<u8>> {
        let partition_key = reader.indexes.description.partition_key.paths();
        let claim = |(paths, at): (&Vec<Path>, u8)| {
            let mut claim = vec![at];
            for path in partition_key.iter().chain(paths) {
                sort_key::push(
                    &mut claim,
                    path.get(&document.body).or(Some(&Value::Null)),
                    false,
                );
            }
            claim
        };
        self.0.iter().zip(0..).map(claim).collect()
    }
}

#[derive(Default)]
pub(crate) struct Staging {
    /// The documents that the batch has written, whose stored claims no longer count.
    written: HashSet<DocumentId>,
    /// The claims of those documents, each with its document's number and id.
    claims: HashMap<Vec<u8>, Vec<(DocumentId, String)>>,
}

impl SettingIndex<UniqueKeys> {
    /// The id of a document that makes `claim`, if there is one.
    fn holder(
        &self,
        reader: &PartitionReader<'_>,
        staging: &Staging,
        claim: &[u8],
    ) -> Result<Option<String>> {
        if let Some((_, id)) = staging
            .claims
            .get(claim)
            .and_then(|holders| holders.first())
        {
            return Ok(Some(id.clone()));
        }
        for entry in reader.snapshot.prefix(&self.keys, hash(claim)) {
            let number = parse_number(&entry?.key()[hash(claim).len()..]);
            let number = number.ok_or_else(|| reader.partition.malformed("a unique key"))?;
            if !staging.written.contains(&number)
                && !reader.is_expired(number)?
                && let Some(other) = reader.documents(&[number])?.pop()
                && self
                    .setting
                    .claims(reader, &other)
                    .iter()
                    .any(|own| own == claim)
            {
                return Ok(Some(other.id));
            }
        }
        Ok(None)
    }
}

impl Setting for UniqueKeys {
    const NAME: &'static str = "unique";
    const WORDS: &'static str = "unique keys";
    const CONTENTS: Contents = Contents::UniqueKeys;
    type Staging = Staging;

    fn satisfies(&self, wanted: &Self) -> bool {
        self == wanted
    }

    fn stage(
        index: &SettingIndex<Self>,
        reader: &PartitionReader<'_>,
        staging: &mut Staging,
        mutation: &Mutation<'_>,
        batch: &mut Batch,
    ) -> Result<()> {
        let number = mutation.number;
        let mut old_claims = mutation
            .old
            .map_or(Vec::new(), |old| index.setting.claims(reader, old));
        for claim in &old_claims {
            batch.delete(&index.keys, key_of(claim, number));
            staging
                .claims
                .get_mut(claim)
                .into_iter()
                .for_each(|holders| holders.retain(|holder| holder.0 != number));
        }
        if staging.written.insert(number) && mutation.old.is_some() && reader.is_expired(number)? {
            old_claims.clear();
        }
        let Some(new) = mutation.new else {
            return Ok(());
        };
        for (claim, paths) in index
            .setting
            .claims(reader, new)
            .into_iter()
            .zip(&index.setting.0)
        {
            // Documents that are older than the unique key may share values, and may keep them.
            if matches!(mutation.cause, Cause::Write { .. })
                && !old_claims.contains(&claim)
                && let Some(other) = index.holder(reader, staging, &claim)?
            {
                let (id, paths) = (new.id.clone(), texts(paths));
                return Err(Error::UniqueKeyViolation { id, other, paths });
            }
            batch.put(&index.keys, key_of(&claim, number), []);
            staging
                .claims
                .entry(claim)
                .or_default()
                .push((number, new.id.clone()));
        }
        Ok(())
    }

    fn keys_of(
        index: &SettingIndex<Self>,
        reader: &PartitionReader<'_>,
        document: &StoredDocument,
    ) -> Result<Vec<Vec<u8>>> {
        let claims = index.setting.claims(reader, document);
        Ok(claims
            .iter()
            .map(|claim| key_of(claim, document.number))
            .collect())
    }
}
