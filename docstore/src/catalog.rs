//! The list of a store's collections: a keyspace from each name to a JSON description.

use std::collections::HashSet;

use chainleaf_bwtree::{Batch, Database, Durability, Keyspace, KeyspaceOptions};
use serde::{Deserialize, Serialize};

use crate::properties::Rules;
use crate::{Error, Result};

const KEYSPACE: &str = "collections";
/// The version of a description, and of everything in the collection's own keyspaces.
const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Description {
    version: u32,
    /// Names the collection's keyspaces.
    pub number: u32,
    /// What its property index covers.
    pub properties: Rules,
    /// How many vector indexes it has ever had.
    pub indexes_made: u32,
    pub indexes: Vec<IndexDescription>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexDescription {
    pub path: String,
    pub shard_key: Option<String>,
    /// Names the index's keyspaces.
    pub number: u32,
    pub phase: Phase,
}

/// Where an index is in its life. Positions are document numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    /// Documents from `next` to before `end` were there first, and may not be in it yet.
    Filling {
        next: u64,
        end: u64,
    },
    Ready,
    /// It is being dropped. Documents from `next` on may still need their vectors back from it.
    Draining {
        next: u64,
    },
    /// Only its keyspaces are left.
    Drained,
}

impl Description {
    pub fn new(number: u32, properties: Rules) -> Self {
        Self {
            version: FORMAT_VERSION,
            number,
            properties,
            indexes_made: 0,
            indexes: Vec::new(),
        }
    }

    pub fn keyspace_name(&self, part: &str) -> String {
        format!("collection {}/{part}", self.number)
    }

    pub fn index_name(&self, index: u32) -> String {
        self.keyspace_name(&format!("index {index}"))
    }

    fn decode(name: &str, bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let description = match serde_json::from_slice(bytes) {
            Ok(Versioned { version }) if version != FORMAT_VERSION => Err(format!(
                "it has format version {version}, and this release reads version {FORMAT_VERSION}"
            )),
            _ => serde_json::from_slice(bytes)
                .map_err(|error| format!("its description is malformed: {error}")),
        };
        description.map_err(|reason| Error::Unreadable {
            collection: name.to_owned(),
            reason,
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Catalog(Keyspace);

impl Catalog {
    /// `None` if no collection was ever made in `database`.
    pub fn open(database: &Database) -> Result<Option<Self>> {
        let exists = database
            .keyspace_names()
            .iter()
            .any(|name| name == KEYSPACE);
        exists.then(|| Self::open_or_create(database)).transpose()
    }

    pub fn open_or_create(database: &Database) -> Result<Self> {
        Ok(Self(database.keyspace(KEYSPACE, KeyspaceOptions::new())?))
    }

    pub fn get(&self, name: &str) -> Result<Option<Description>> {
        self.0
            .get(name)?
            .map(|bytes| Description::decode(name, &bytes))
            .transpose()
    }

    /// Every collection, in order of name.
    pub fn list(&self) -> Result<Vec<(String, Description)>> {
        let entries = self.0.iter().map(|entry| {
            let entry = entry?;
            let name = String::from_utf8_lossy(entry.key()).into_owned();
            Description::decode(&name, entry.value()).map(|description| (name, description))
        });
        entries.collect()
    }

    /// Forgets a collection, durably, and then drops its keyspaces.
    pub fn remove(&self, database: &Database, name: &str) -> Result<()> {
        let mut batch = database.batch().durability(Durability::Synced);
        batch.delete(&self.0, name);
        batch.commit()?;
        self.sweep(database)
    }

    /// Drops the keyspaces of collections that are not listed. A crash can leave those behind, and
    /// a new collection with the same number would find them.
    pub fn sweep(&self, database: &Database) -> Result<()> {
        let listed: HashSet<u32> = self
            .list()?
            .iter()
            .map(|(_, description)| description.number)
            .collect();
        let owner = |keyspace: &str| {
            keyspace
                .strip_prefix("collection ")?
                .split_once('/')?
                .0
                .parse()
                .ok()
        };
        for keyspace in database.keyspace_names() {
            if owner(&keyspace).is_some_and(|number| !listed.contains(&number)) {
                database.drop_keyspace(&keyspace)?;
            }
        }
        Ok(())
    }

    pub fn put(&self, batch: &mut Batch, name: &str, description: &Description) {
        batch.put(
            &self.0,
            name,
            serde_json::to_vec(description).expect("a description is plain data"),
        );
    }
}
