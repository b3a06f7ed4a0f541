//! Copies a database while it is in use.

use std::path::Path;
use std::sync::Arc;

use chainleaf_lss::storage::Storage;
use chainleaf_lss::{OpenMode, Store};

use crate::{Database, Result};
#[cfg(doc)]
use crate::{Error, StorageError};

impl Database {
    /// Copies the database into the directory `destination`, which must not hold one. The copy has
    /// every batch that this handle could read at the call. Reads and writes continue meanwhile.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// # let backups = tempfile::tempdir()?;
    /// users.put("ada", "London")?;
    /// db.backup(backups.path().join("monday"))?;
    ///
    /// let copy = Database::open(backups.path().join("monday"))?;
    /// assert!(copy.keyspace("users", KeyspaceOptions::new())?.get("ada")?.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if `destination` already holds a database, is in use or cannot be
    /// written. Every page of the copy is read back and checked, so a damaged database fails with
    /// [`StorageError::Damaged`]. A copy that fails, or is killed, cannot be opened, and the next
    /// backup to that directory replaces it.
    pub fn backup(&self, destination: impl AsRef<Path>) -> Result<()> {
        self.backup_to(self.local_storage(destination.as_ref(), false), None)
    }

    /// [`Self::backup`], which writes only the segments that the earlier backup in `base` lacks. It shares the others
    /// with `base` by hard links, so both must be on one file system. Each backup is still a whole database, which
    /// can be opened, written or deleted without affecting the other.
    ///
    /// Every segment is read and compared, so one that has been damaged in `base` is copied anew.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// # let backups = tempfile::tempdir()?;
    /// let (monday, tuesday) = (backups.path().join("monday"), backups.path().join("tuesday"));
    /// db.backup(&monday)?;
    /// users.put("ada", "London")?;
    /// db.backup_incremental(&tuesday, &monday)?;
    /// std::fs::remove_dir_all(monday)?;
    /// Database::open(tuesday)?.verify()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::backup`], and [`Error::Storage`] if `base` holds no database or a link cannot be made.
    pub fn backup_incremental(
        &self,
        destination: impl AsRef<Path>,
        base: impl AsRef<Path>,
    ) -> Result<()> {
        let base = self.local_storage(base.as_ref(), true);
        Store::check_exists(base.clone())?;
        self.backup_to(self.local_storage(destination.as_ref(), false), Some(base))
    }

    /// [`Self::backup`], to a simulated disk.
    #[cfg(feature = "simulation")]
    pub fn backup_simulated(&self, disk: &crate::simulated::SimulatedDisk) -> Result<()> {
        self.backup_to(Arc::new(disk.clone()), None)
    }

    fn local_storage(&self, path: &Path, read_only: bool) -> Arc<dyn Storage> {
        self.engine().options.local_storage(path, read_only)
    }

    fn backup_to(
        &self,
        destination: Arc<dyn Storage>,
        base: Option<Arc<dyn Storage>>,
    ) -> Result<()> {
        // Every child database that the checkpoint's data refers to was complete when the
        // checkpoint was taken, and the pin keeps it from being removed during the copy.
        let (_pin, engine) = (self.0.children.pin(), self.engine());
        self.checkpoint_if_writable()?;
        let with_log = self.is_read_only() && engine.uncheckpointed_log_bytes() > 0;
        // The engine's own store may be that of an earlier view, whose log is shorter.
        let open = |files| Store::open(files, OpenMode::ReadOnly, engine.options.segment_bytes);
        let of_view = self
            .frozen_files()
            .map(|files| open(files.storage()))
            .transpose()?;
        let store = of_view.as_ref().map_or(&engine.store, |(store, _)| store);
        store.copy_to(
            destination.clone(),
            base.clone(),
            with_log,
            |checkpoint, copied| {
                if let Err(in_copy) = engine.verify_pages(checkpoint, copied) {
                    // If the original has the same damage, the error should name the original's file.
                    engine.verify_pages(checkpoint, store.pages())?;
                    return Err(in_copy);
                }
                self.all_children()?.iter().try_for_each(|(name, child)| {
                    let base = base.as_ref().map(|base| base.part(name, true));
                    child.backup_to(destination.part(name, false), base)
                })
            },
        )
    }
}
