//! Opens the store and the collection that the flags name.

use std::path::Path;

use anyhow::{Result, bail};
use chainleaf_docstore::{Collection, DatabaseOptions, Linker, Store};

use crate::arguments::Shared;

/// What a batch of rows and a step of the linker take beside the store.
const WRITING_BYTES: u64 = 32 << 20;
const DEFAULT_COLLECTION: &str = "default";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Any number of commands can do this at once.
    Read,
    Write,
    /// Write, making the store if there is none.
    Create,
}

impl Shared {
    pub fn open(&self, path: &Path, access: Access) -> Result<Store> {
        let reserve = if access == Access::Read {
            0
        } else {
            WRITING_BYTES.min(self.memory / 4)
        };
        let options = DatabaseOptions::new()
            .memory_bytes(self.memory - reserve)
            .direct_io(self.direct_io);
        let database = options
            .read_only(access == Access::Read)
            .create(access == Access::Create)
            .open(path)?;
        Ok(Store::new(
            database,
            self.threads.map_or_else(Linker::default, Linker::new),
        ))
    }

    /// The name of the collection that is meant, which need not exist.
    pub fn collection_name(&self, store: &Store) -> Result<String> {
        Ok(match (&self.collection, &store.collection_names()?[..]) {
            (Some(name), _) | (None, [name]) => name.clone(),
            _ => DEFAULT_COLLECTION.to_owned(),
        })
    }

    pub fn existing_collection(&self, store: &Store) -> Result<Collection> {
        let (name, names) = (self.collection_name(store)?, store.collection_names()?);
        match &names[..] {
            _ if names.contains(&name) => Ok(store.collection(&name)?),
            [] => bail!("the store has no collection yet; import something first"),
            _ => bail!("there is no collection {name:?}; pass --collection with one of {names:?}"),
        }
    }

    /// The collection that was named, or else all of them.
    pub fn chosen_collections(&self, store: &Store) -> Result<Vec<Collection>> {
        if self.collection.is_some() {
            return Ok(vec![self.existing_collection(store)?]);
        }
        store
            .collection_names()?
            .iter()
            .map(|name| Ok(store.collection(name)?))
            .collect()
    }
}
