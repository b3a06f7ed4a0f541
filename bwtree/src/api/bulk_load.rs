//! Creates a keyspace from rows that are already sorted.

use crate::engine::Loader;
use crate::{Database, Keyspace, KeyspaceOptions, Result, expiry};

/// A new keyspace that is being filled in order of key. See [`Database::bulk_load`].
///
/// Nothing else can see the keyspace until [`Self::commit`]. If the load is dropped before that, or
/// the process crashes, the keyspace never appears, and its disk space is freed.
#[derive(Debug)]
#[must_use = "a bulk load does nothing until it is committed"]
pub struct BulkLoad {
    database: Database,
    /// `None` only during the commit.
    loader: Option<Loader>,
}

impl Database {
    /// Starts creating the keyspace `name` from rows in ascending order of key.
    ///
    /// A bulk load builds full leaves and writes each once, bypassing the write-ahead log and the
    /// cache. It writes less than batches would, and can be of any size. Other reads and writes go
    /// on meanwhile.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let mut load = db.bulk_load("squares", KeyspaceOptions::new())?;
    /// for number in 0..1000_u64 {
    ///     load.put(number.to_be_bytes(), (number * number).to_string())?;
    /// }
    /// let squares = load.commit()?;
    /// assert_eq!(squares.get(12_u64.to_be_bytes())?, Some(b"144".to_vec()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::KeyspaceExists`](crate::Error::KeyspaceExists) if there is a keyspace `name`.
    /// - [`Error::ReadOnly`](crate::Error::ReadOnly) if the database is read-only.
    /// - [`Error::InvalidOption`](crate::Error::InvalidOption) and
    ///   [`Error::KeyTooLarge`](crate::Error::KeyTooLarge), as for [`Self::keyspace`].
    pub fn bulk_load(&self, name: &str, options: KeyspaceOptions) -> Result<BulkLoad> {
        Ok(BulkLoad::new(
            self.clone(),
            self.engine().start_load(name, &options)?,
        ))
    }
}

impl BulkLoad {
    pub(super) fn new(database: Database, loader: Loader) -> Self {
        Self {
            database,
            loader: Some(loader),
        }
    }

    /// Adds a row, whose key must be greater than all earlier ones.
    ///
    /// # Errors
    ///
    /// After an error the row has not been added, and the load can go on.
    ///
    /// - [`Error::KeyOutOfOrder`](crate::Error::KeyOutOfOrder) if `key` is not greater than the
    ///   last key.
    /// - [`Error::KeyTooLarge`](crate::Error::KeyTooLarge) and
    ///   [`Error::ValueTooLarge`](crate::Error::ValueTooLarge), as for [`Keyspace::put`].
    /// - [`Error::Storage`](crate::Error::Storage) if the disk is full or I/O fails.
    #[inline]
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let features = self.loader.as_ref().map(|loader| &loader.space().features);
        match features.and_then(|features| features.time_to_live_ms()) {
            Some(time) => {
                self.put_stored(key.as_ref(), &expiry::with_deadline(value.as_ref(), time))
            }
            None => self.put_stored(key.as_ref(), value.as_ref()),
        }
    }

    #[inline]
    pub(super) fn put_stored(&mut self, key: &[u8], stored: &[u8]) -> Result<()> {
        let loader = self.loader.as_mut().expect("only the commit takes it");
        loader.put(self.database.engine(), key, stored)
    }

    /// Makes the keyspace appear with all its rows. When this returns they are synced, whatever the
    /// database's [`Durability`](crate::Durability). To an earlier snapshot the keyspace is empty.
    ///
    /// # Errors
    ///
    /// - [`Error::KeyspaceExists`](crate::Error::KeyspaceExists) if a keyspace of the same name has
    ///   been created since the load began.
    /// - [`Error::Storage`](crate::Error::Storage) if the disk is full or I/O fails. The keyspace
    ///   then exists only if [`Error::was_applied`](crate::Error::was_applied).
    pub fn commit(mut self) -> Result<Keyspace> {
        let mut loader = self.loader.take().expect("only the commit takes it");
        let engine = self.database.engine();
        let committed = loader.commit(engine);
        let name = loader.end(engine, committed.is_ok());
        Ok(Keyspace::new(self.database.clone(), &name, committed?))
    }
}

impl Drop for BulkLoad {
    fn drop(&mut self) {
        if let Some(loader) = self.loader.take() {
            loader.end(self.database.engine(), false);
        }
    }
}
