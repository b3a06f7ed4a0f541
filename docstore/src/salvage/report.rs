//! What a salvage saved, and what it could not.

use serde_json::{Value, json};

use crate::{Contents, DamagedRange};

const LISTED_BYTES_MAX: usize = 4 << 20;

/// What [`Store::salvage`](crate::Store::salvage) saved, and what was lost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Salvaged {
    /// The collections of the new store, in order of name.
    pub collections: Vec<SalvagedCollection>,
    /// The caller's own keyspaces, in order of name.
    pub keyspaces: Vec<SalvagedKeyspace>,
    /// Every damaged range of the source. A range that held only data which can be rebuilt loses
    /// nothing.
    pub damage: Vec<DamagedRange>,
    /// A sentence for each loss that belongs to no range and no single collection, such as the end
    /// of a write-ahead log.
    pub notes: Vec<String>,
}

/// What was saved of one collection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SalvagedCollection {
    /// Its name in the new store. If the original is lost, this is made up and a note says so.
    pub name: String,
    /// How many documents were saved, including those that lost a vector.
    pub documents: u64,
    /// How many documents are known to be lost.
    pub lost_documents: u64,
    /// Whether that count is exact. It is not if the damage also hides how many there were.
    pub lost_documents_exact: bool,
    /// The ids of the lost documents, as far as they can be read and fit in 4 MiB.
    pub lost_ids: Vec<String>,
    /// How many documents were saved with `null` in place of a lost indexed vector. A document that
    /// was written with `null` there is counted too, if its vector's key would be in a damaged
    /// range.
    pub lost_vectors: u64,
    /// The ids of those documents, as far as they fit in 4 MiB.
    pub lost_vector_ids: Vec<String>,
    /// A sentence for each setting that was lost, inferred or made up, and for each lost partition.
    pub notes: Vec<String>,
}

/// What was saved of one of the caller's own keyspaces.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SalvagedKeyspace {
    /// Its name.
    pub name: String,
    /// How many keys were saved. [`Salvaged::damage`] has the ranges that were not.
    pub keys: u64,
}

impl Salvaged {
    /// Whether the new store has all that the source had: any damage was in what has been rebuilt.
    pub fn is_complete(&self) -> bool {
        let lost_keys = |range: &DamagedRange| range.contents == Contents::Keys;
        self.notes.is_empty()
            && !self.damage.iter().any(lost_keys)
            && self.collections.iter().all(SalvagedCollection::is_complete)
    }

    /// The object that the command line prints.
    pub fn to_json(&self) -> Value {
        let keyspace = |saved: &SalvagedKeyspace| json!({"name": saved.name, "keys": saved.keys});
        json!({
            "complete": self.is_complete(),
            "collections": Value::from_iter(self.collections.iter().map(SalvagedCollection::to_json)),
            "keyspaces": Value::from_iter(self.keyspaces.iter().map(keyspace)),
            "damage": Value::from_iter(self.damage.iter().map(DamagedRange::to_json)),
            "notes": self.notes,
        })
    }
}

impl SalvagedCollection {
    /// Whether every document, vector and setting was saved.
    pub fn is_complete(&self) -> bool {
        self.lost_documents == 0
            && self.lost_documents_exact
            && self.lost_vectors == 0
            && self.notes.is_empty()
    }

    fn to_json(&self) -> Value {
        json!({
            "name": self.name,
            "documents": self.documents,
            "lost_documents": self.lost_documents,
            "lost_documents_exact": self.lost_documents_exact,
            "lost_ids": self.lost_ids,
            "lost_vectors": self.lost_vectors,
            "lost_vector_ids": self.lost_vector_ids,
            "notes": self.notes,
        })
    }
}

/// Counts ids, and keeps the first ones.
#[derive(Default)]
pub(super) struct IdList {
    pub count: u64,
    pub ids: Vec<String>,
    bytes: usize,
}

impl IdList {
    pub fn push(&mut self, id: &str) {
        self.count += 1;
        self.bytes = self.bytes.saturating_add(size_of::<String>() + id.len());
        if self.bytes <= LISTED_BYTES_MAX {
            self.ids.push(id.to_owned());
        }
    }
}
