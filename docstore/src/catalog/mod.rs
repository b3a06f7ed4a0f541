//! The catalog of a store's collections. One keyspace maps each name to its description, and
//! another to its partition map and its preferences. These values are JSON, so the names of their fields are part of the
//! format.

pub(crate) mod description;
pub(crate) mod map;
pub(crate) mod partition_key;
pub(crate) mod policy;
pub(crate) mod preferences;

use std::collections::HashSet;

use chainleaf_bwtree::{Batch, Database, Durability, Keyspace, KeyspaceOptions};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use self::description::{Description, child_prefix, keyspace_prefix, parse_child_name};
use self::map::Map;
use self::preferences::Preferences;
use crate::document::encoding::FORMAT_VERSION;
use crate::{Error, Result};

pub(crate) const DESCRIPTIONS: &str = "collections";
pub(crate) const MAPS: &str = "collection maps";

/// Whether any keyspace or child database belongs to the collection with this `number`.
pub(crate) fn has_data(database: &Database, number: u32) -> Result<bool> {
    let keyspaces = database.keyspace_names_with_prefix(&keyspace_prefix(number));
    let children = database.part_names_with_prefix(&child_prefix(number))?;
    Ok(!keyspaces.is_empty() || !children.is_empty())
}

/// Drops the keyspaces and child databases of the collection with this `number`.
pub(crate) fn drop_data(database: &Database, number: u32) -> Result<()> {
    for keyspace in database.keyspace_names_with_prefix(&keyspace_prefix(number)) {
        database.drop_keyspace(&keyspace)?;
    }
    for child in database.part_names_with_prefix(&child_prefix(number))? {
        database.remove_part(&child)?;
    }
    Ok(())
}

// No name has these bytes, since they are not UTF-8.
fn settled_key(name: &str) -> Vec<u8> {
    [name.as_bytes(), &[0xFF]].concat()
}

fn preferences_key(name: &str) -> Vec<u8> {
    [name.as_bytes(), &[0xFE]].concat()
}

/// All the keys that a collection can have in [`MAPS`].
fn map_keys(name: &str) -> [Vec<u8>; 3] {
    [name.into(), settled_key(name), preferences_key(name)]
}

/// Decodes a JSON value of the collection called `name`. `what` names the value in an error.
fn decode<T: DeserializeOwned>(name: &str, what: &str, bytes: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let decoded = match serde_json::from_slice(bytes) {
        Ok(Versioned { version }) if version != FORMAT_VERSION => Err(format!(
            "its {what} has format version {version}, and this release reads version {FORMAT_VERSION}"
        )),
        _ => serde_json::from_slice(bytes)
            .map_err(|error| format!("its {what} is malformed: {error}")),
    };
    decoded.map_err(|reason| Error::Unreadable {
        collection: name.to_owned(),
        reason,
    })
}

#[derive(Clone, Debug)]
pub(crate) struct Catalog {
    descriptions: Keyspace,
    maps: Keyspace,
}

impl Catalog {
    /// `None` if no collection was ever made in `database`.
    pub fn open(database: &Database) -> Result<Option<Self>> {
        let exists = database.has_keyspace(DESCRIPTIONS);
        exists.then(|| Self::open_or_create(database)).transpose()
    }

    /// New keyspaces become durable with the batch that lists the first collection.
    pub fn open_or_create(database: &Database) -> Result<Self> {
        // Create `MAPS` first, so that any database that has `DESCRIPTIONS` has both keyspaces.
        let maps = database.keyspace_buffered(MAPS, KeyspaceOptions::new())?;
        Ok(Self {
            maps,
            descriptions: database.keyspace_buffered(DESCRIPTIONS, KeyspaceOptions::new())?,
        })
    }

    pub fn get(&self, name: &str) -> Result<Option<Description>> {
        self.descriptions
            .get(name)?
            .map(|bytes| decode(name, "description", &bytes))
            .transpose()
    }

    pub fn map(&self, name: &str) -> Result<Map> {
        let Some(bytes) = self.maps.get(name)? else {
            return Ok(Map::default());
        };
        let reason = "its map of partitions does not cover each hash once".to_owned();
        let map = Some(decode(name, "map of partitions", &bytes)?).filter(Map::is_sound);
        map.ok_or_else(|| Error::Unreadable {
            collection: name.to_owned(),
            reason,
        })
    }

    /// Returns when `map` is durable.
    pub fn put_map(&self, database: &Database, name: &str, map: &Map) -> Result<()> {
        let mut batch = database.batch().durability(Durability::Synced);
        batch.put(
            &self.maps,
            name,
            serde_json::to_vec(map).expect("a map is plain data"),
        );
        Ok(batch.commit()?)
    }

    /// A version up to which every partition had synced all its batches. See [`crate::collection::changes`].
    pub fn settled_version(&self, name: &str) -> Result<u64> {
        let stored = self.maps.get(settled_key(name))?;
        Ok(stored
            .and_then(|bytes| bytes.try_into().ok())
            .map_or(0, u64::from_le_bytes))
    }

    pub fn put_settled_version(&self, name: &str, version: u64) -> Result<()> {
        Ok(self.maps.put(settled_key(name), version.to_le_bytes())?)
    }

    pub fn preferences(&self, name: &str) -> Result<Preferences> {
        let Some(bytes) = self.maps.get(preferences_key(name))? else {
            return Ok(Preferences::default());
        };
        serde_json::from_slice(&bytes).map_err(|error| Error::Unreadable {
            collection: name.to_owned(),
            reason: format!("its preferences are malformed, or from a later release: {error}"),
        })
    }

    /// Returns when `preferences` are durable.
    pub fn put_preferences(
        &self,
        database: &Database,
        name: &str,
        preferences: &Preferences,
    ) -> Result<()> {
        database.require_format_2()?;
        let mut batch = database.batch().durability(Durability::Synced);
        let json = serde_json::to_vec(preferences).expect("preferences are plain data");
        batch.put(&self.maps, preferences_key(name), json);
        Ok(batch.commit()?)
    }

    /// Durably lists a collection under another name. Its child databases go on listing it under the
    /// name that it had when they were made.
    pub fn rename(
        &self,
        database: &Database,
        (old, new): (&str, &str),
        description: &Description,
    ) -> Result<()> {
        database.require_format_2()?;
        let mut batch = database.batch().durability(Durability::Synced);
        batch.delete(&self.descriptions, old);
        self.put(&mut batch, new, description);
        for (from, to) in map_keys(old).into_iter().zip(map_keys(new)) {
            match self.maps.get(&from)? {
                Some(value) => batch.put(&self.maps, to, value),
                None => batch.delete(&self.maps, to),
            }
            batch.delete(&self.maps, from);
        }
        Ok(batch.commit()?)
    }

    /// Every collection, in order of name.
    pub fn list(&self) -> Result<Vec<(String, Description)>> {
        let entries = self.descriptions.iter().map(|entry| {
            let entry = entry?;
            let name = String::from_utf8_lossy(entry.key()).into_owned();
            decode(&name, "description", entry.value()).map(|description| (name, description))
        });
        entries.collect()
    }

    /// Durably removes a collection from the catalog. Its keyspaces and partitions are left for
    /// [`drop_data`].
    pub fn remove(&self, database: &Database, name: &str) -> Result<()> {
        let mut batch = database.batch().durability(Durability::Synced);
        batch.delete(&self.descriptions, name);
        for key in map_keys(name) {
            batch.delete(&self.maps, key);
        }
        Ok(batch.commit()?)
    }

    /// Drops the keyspaces and partitions of collections that are not listed. A crash can leave
    /// them behind, and a new collection with the same number would inherit them.
    ///
    /// It reads every description, and returns a number above those of all listed collections.
    pub fn remove_orphans(&self, database: &Database) -> Result<u32> {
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
        for child in database.part_names()? {
            if parse_child_name(&child).is_some_and(|(number, _)| !listed.contains(&number)) {
                database.remove_part(&child)?;
            }
        }
        Ok(listed.iter().max().map_or(0, |number| number + 1))
    }

    pub fn put(&self, batch: &mut Batch, name: &str, description: &Description) {
        batch.put(
            &self.descriptions,
            name,
            serde_json::to_vec(description).expect("a description is plain data"),
        );
    }
}
