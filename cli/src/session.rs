//! Opens the store and the collection that the flags name.

use std::path::Path;

use anyhow::{Result, bail};
use chainleaf_docstore::{Collection, DatabaseOptions, Error, Linker, Store};

use crate::arguments::Shared;

/// The memory that a batch of rows and one step of graph linking use outside the store's limit.
const WRITING_BYTES: u64 = 32 << 20;
const DEFAULT_COLLECTION: &str = "default";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read only. Any number of commands can read at once, and beside a writer.
    Read,
    Write,
    /// Write, making the store if there is none.
    Create,
}

/// The memory limit for the store of a command that writes, and may use `total_bytes` in all.
pub fn memory_for_writing(total_bytes: u64) -> u64 {
    total_bytes - WRITING_BYTES.min(total_bytes / 4)
}

/// A reader holds all of a store's segments open, and the usual soft limit allows only a few GiB of them.
pub fn raise_limit_on_open_files() {
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Resource, getrlimit, setrlimit};
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        let _a_reader_reports_a_low_limit = setrlimit(Resource::Nofile, limit);
    }
}

/// The result of a read, or `None` if it met damage.
pub fn unless_damaged<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(error) if error.is_damage() => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Shared {
    pub fn options(&self, access: Access) -> DatabaseOptions {
        let memory_bytes = if access == Access::Read {
            self.memory
        } else {
            memory_for_writing(self.memory)
        };
        let options = DatabaseOptions::new()
            .memory_bytes(memory_bytes)
            .direct_io(self.direct_io);
        options
            .read_only(access == Access::Read)
            .create(access == Access::Create)
            .lock_timeout(self.lock_timeout)
    }

    pub fn open(&self, path: &Path, access: Access) -> Result<Store> {
        let database = self.options(access).open(path).map_err(Error::from)?;
        Ok(Store::new(database, self.linker()))
    }

    pub fn linker(&self) -> Linker {
        self.threads.map_or_else(Linker::default, Linker::new)
    }

    /// The name of the collection that the command applies to, which need not exist.
    pub fn collection_name(&self, store: &Store) -> Result<String> {
        Ok(match (&self.collection, &store.collection_names()?[..]) {
            (Some(name), _) | (None, [name]) => name.clone(),
            _ => DEFAULT_COLLECTION.to_owned(),
        })
    }

    pub fn collection_if_any(&self, store: &Store) -> Result<Option<Collection>> {
        let name = self.collection_name(store)?;
        let exists = store.collection_names()?.contains(&name);
        Ok(exists.then(|| store.collection(&name)).transpose()?)
    }

    pub fn existing_collection(&self, store: &Store) -> Result<Collection> {
        Ok(store.collection(&self.existing_collection_name(store)?)?)
    }

    fn existing_collection_name(&self, store: &Store) -> Result<String> {
        let (name, names) = (self.collection_name(store)?, store.collection_names()?);
        match &names[..] {
            _ if names.contains(&name) => Ok(name),
            [] => bail!("the store has no collection yet; import something first"),
            _ => bail!("there is no collection {name:?}; pass --collection with one of {names:?}"),
        }
    }

    /// The names of the [chosen collections](Self::chosen_collections), even those too damaged to
    /// open. `None` if the list of collections is itself damaged.
    pub fn readable_collection_names(&self, store: &Store) -> Result<Option<Vec<String>>> {
        match unless_damaged(store.collection_names())? {
            Some(_) if self.collection.is_some() => {
                Ok(Some(vec![self.existing_collection_name(store)?]))
            }
            all => Ok(all),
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
