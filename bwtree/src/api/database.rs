//! An open database.

use std::path::Path;
use std::sync::Arc;

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::storage::Storage;

use super::child_databases::ChildDatabases;
use super::view::View;
use crate::engine::{Background, Engine, SharedBudget};
use crate::{
    Batch, Damage, Durability, Error, Keyspace, KeyspaceOptions, Options, Result, Snapshot, Stats,
    StorageError, Transaction, Verified,
};

/// A directory of keyspaces that share a write-ahead log and a memory limit.
///
/// Clones are handles to the same database. It stays open, and a writer keeps its lock, until the
/// last handle, keyspace, snapshot and iterator is dropped. A forked child must neither use nor drop one.
#[derive(Clone, Debug)]
pub struct Database(pub(super) Arc<Open>);

#[derive(Debug)]
pub(super) struct Open {
    pub children: ChildDatabases,
    /// Successive views of a read-only database can share one.
    pub background: Arc<Background>,
    /// Set in a read-only database that does not lock writers out.
    pub view: Option<View>,
}

impl Database {
    /// Opens the database in the directory `path` with the default [`Options`], creating it if
    /// there is none.
    ///
    /// ```
    /// # use chainleaf_bwtree::Database;
    /// # let folder = tempfile::tempdir()?;
    /// let db = Database::open(folder.path())?;
    /// assert!(db.keyspace_names().is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::Storage`] if the database is in use ([`StorageError::Locked`]), if its checkpoint
    ///   or log is damaged ([`StorageError::Damaged`]), if a newer release wrote it
    ///   ([`StorageError::UnknownVersion`]), or if I/O fails ([`StorageError::Io`]).
    /// - [`Error::Thread`] if a background thread cannot be started.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    pub(crate) fn start(
        options: &Options,
        storage: Arc<dyn Storage>,
        shared_budget: Arc<SharedBudget>,
    ) -> Result<Self> {
        if options.read_only && !options.excludes_writers && !options.is_salvaging {
            return Self::start_reading(options, storage, shared_budget);
        }
        let background = Background::start(Engine::open(options, storage)?, shared_budget)?;
        Ok(Self::assemble(Arc::new(background), None))
    }

    pub(super) fn assemble(background: Arc<Background>, view: Option<View>) -> Self {
        Self(Arc::new(Open {
            children: ChildDatabases::default(),
            background,
            view,
        }))
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Engine {
        self.0.background.engine()
    }

    /// Fails unless `keyspace` is one of this database's.
    #[inline]
    pub(super) fn check_owns(&self, keyspace: &Keyspace) -> Result<()> {
        if Arc::ptr_eq(&self.0, &keyspace.database().0) {
            return Ok(());
        }
        Err(Error::ForeignKeyspace {
            keyspace: keyspace.name().to_owned(),
        })
    }

    /// Opens the keyspace called `name`, creating it if there is none. A keyspace is an ordered
    /// map, like a column family or a table in other stores.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// assert_eq!(db.keyspace_names(), ["users"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::WrongMergeOperator`] if the keyspace has a merge operator, and `options` has none
    ///   or one of another name.
    /// - [`Error::InvalidOption`] if a setting in `options` is out of range, or the database has
    ///   used up its 2^32 - 1 keyspace ids.
    /// - [`Error::KeyTooLarge`] if `name` or the operator's name is longer than
    ///   [`KEY_BYTES_MAX`](crate::KEY_BYTES_MAX).
    /// - [`Error::CannotExpire`] if `options` has a time to live, and the keyspace has a merge operator or
    ///   was created without one.
    /// - [`Error::MissingCodec`] if this build lacks the compression in `options`.
    /// - [`Error::NoSuchKeyspace`] if the keyspace does not exist and the database is read-only.
    /// - [`Error::Storage`] if a new or changed definition cannot be written to the log.
    pub fn keyspace(&self, name: &str, options: KeyspaceOptions) -> Result<Keyspace> {
        Ok(Keyspace::new(
            self.clone(),
            name,
            self.engine().open_keyspace(name, &options)?,
        ))
    }

    /// The names of the keyspaces, sorted.
    pub fn keyspace_names(&self) -> Vec<String> {
        self.engine().keyspace_names()
    }

    /// Deletes a keyspace and everything in it, and returns whether it existed. It costs as much as
    /// [`Keyspace::delete_range`]. Handles to the keyspace then read as empty and refuse writes;
    /// earlier snapshots still see its contents.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// db.keyspace("scratch", KeyspaceOptions::new())?;
    /// assert!(db.drop_keyspace("scratch")?);
    /// assert!(!db.drop_keyspace("scratch")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if the disk is full or I/O fails. See [`Error::was_applied`] before
    ///   retrying.
    pub fn drop_keyspace(&self, name: &str) -> Result<bool> {
        self.engine().drop_keyspace(name)
    }

    /// Whether the database was opened [read-only](Options::read_only).
    pub fn is_read_only(&self) -> bool {
        self.engine().options.read_only
    }

    /// An empty batch of writes.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let mut batch = db.batch();
    /// batch.put(&users, "ada", "London");
    /// batch.put(&users, "grace", "New York");
    /// batch.commit()?;
    /// assert_eq!(users.iter().count(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn batch(&self) -> Batch {
        Batch::new(self.clone())
    }

    /// Takes an MVCC snapshot: a consistent view of every keyspace as it is now.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// let before = db.snapshot();
    /// users.delete("ada")?;
    /// assert_eq!(before.get(&users, "ada")?, Some(b"London".to_vec()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.clone())
    }

    /// Begins an optimistic, serializable transaction.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let mut transaction = db.transaction();
    /// if transaction.get(&users, "ada")?.is_none() {
    ///     transaction.put(&users, "ada", "London")?;
    /// }
    /// transaction.commit()?;
    /// assert!(users.get("ada")?.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self.snapshot())
    }

    /// Returns once every write made so far would survive a power loss.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// db.sync()?; // The put now survives a power loss.
    /// assert!(db.stats()?.syncs > 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if the log cannot be written or synced. After a failed sync, writes fail
    /// with [`StorageError::Poisoned`] until the database is reopened.
    pub fn sync(&self) -> Result<()> {
        self.engine().sync()
    }

    /// [`Self::sync`], without blocking. Dropping the future affects no other caller, but can
    /// wait as it does for [`Batch::commit_async`].
    pub async fn sync_async(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        match self
            .submit(|engine| Ok(engine.log()?.last()), 0, Durability::Synced)
            .await
        {
            // `NotDurable` says that a write was applied, but a sync has none. Report only the
            // cause.
            Err(Error::Storage(StorageError::NotDurable(cause))) => Err((*cause).clone().into()),
            synced => synced.map(drop),
        }
    }

    pub(super) async fn submit(
        &self,
        write: impl FnOnce(&Engine) -> Result<SequenceNumber> + Send + 'static,
        write_bytes: usize,
        durability: Durability,
    ) -> Result<SequenceNumber> {
        self.0
            .background
            .submit(write, write_bytes, durability)
            .await
    }

    /// Writes every changed page and empties the write-ahead log, so that an open after a crash has
    /// nothing to replay. The database does this by itself as the log fills.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// db.checkpoint()?;
    /// assert_eq!(db.stats()?.log_bytes, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if the disk is full or I/O fails.
    pub fn checkpoint(&self) -> Result<()> {
        self.engine().clean_and_checkpoint()
    }

    /// Rewrites every page and removes the old files. What was deleted or overwritten before the
    /// call is then in no file, unless a snapshot still sees it or the [feed](Options::feed_bytes) retains it. The first bytes of a deleted key can also
    /// stay as the boundary of a page, if the disk has no space for a second copy of the data, or if the
    /// neighbouring keys are being written during the call.
    ///
    /// It works in small steps, so reads and writes continue. If the disk has no space for a second
    /// copy of the data, it frees a few files at a time. It waits for backups that are in progress.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", vec![0; 100_000])?;
    /// db.checkpoint()?;
    /// users.delete("ada")?;
    /// db.compact()?;
    /// assert!(db.stats()?.disk_bytes < 100_000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if I/O fails, or the disk has no space to copy even one segment.
    pub fn compact(&self) -> Result<()> {
        self.all_children()?
            .iter()
            .try_for_each(|(_, child)| child.compact())?;
        self.engine().compact()?;
        self.engine().remove_old_files()
    }

    /// Reads every page from disk, and checks its checksum, its key order and its position in the
    /// tree. Reads and writes continue meanwhile.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// assert_eq!(db.verify()?.leaves, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::Storage`] if I/O fails, or with [`StorageError::Damaged`] at the first damage.
    ///   That names the file, the offset and the keys. To list all damage, call
    ///   [`Self::find_damage`].
    /// - [`Error::Inconsistent`] if the tree in memory breaks one of its invariants.
    pub fn verify(&self) -> Result<Verified> {
        self.checkpoint_if_writable()?;
        let mut verified = self.engine().verify()?;
        for (_, child) in self.all_children()? {
            let Verified { leaves, bytes } = child.verify()?;
            (verified.leaves, verified.bytes) = (verified.leaves + leaves, verified.bytes + bytes);
        }
        Ok(verified)
    }

    /// Reads every page from disk, and lists the ranges of keys that cannot be read. Reads and
    /// writes continue meanwhile.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// // Give up on the damaged keys, so that scans work again.
    /// for damage in db.find_damage()? {
    ///     let keyspace = db.keyspace(&damage.keyspace, KeyspaceOptions::new())?;
    ///     match damage.end {
    ///         Some(end) => keyspace.delete_range(damage.start..end)?,
    ///         None => keyspace.delete_range(damage.start..)?,
    ///     }
    /// }
    /// db.verify()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if I/O fails, or the checkpoint file itself is damaged. Damaged pages are
    /// returned, and are not an error.
    pub fn find_damage(&self) -> Result<Vec<Damage>> {
        self.checkpoint_if_writable()?;
        let mut found = self.engine().find_damage()?;
        for (name, child) in self.all_children()? {
            found.extend(
                child
                    .find_damage()?
                    .into_iter()
                    .map(|damage| damage.in_child(&name)),
            );
        }
        Ok(found)
    }

    pub(super) fn checkpoint_if_writable(&self) -> Result<()> {
        if self.engine().options.read_only {
            Ok(())
        } else {
            self.checkpoint()
        }
    }

    /// The database's current size, and counts of its work since it was opened. It visits every
    /// page in memory.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// let stats = db.stats()?;
    /// assert!(stats.committed_bytes > 0 && stats.damage.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if the database's files cannot be listed or measured.
    pub fn stats(&self) -> Result<Stats> {
        let own = Stats::gather(self.engine())?;
        self.all_children()?
            .iter()
            .try_fold(own, |sum, (name, child)| {
                Ok(sum.with_child(name, child.stats()?))
            })
    }

    /// Makes every write durable, takes a checkpoint so that the next open has nothing to replay,
    /// and drops this handle. Dropping the last handle does the same, but can only log an error.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// let db = Database::open(folder.path())?;
    /// db.keyspace("users", KeyspaceOptions::new())?.put("ada", "London")?;
    /// db.close()?;
    /// assert_eq!(Database::open(folder.path())?.keyspace_names(), ["users"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if the final checkpoint cannot be written. The next open then recovers
    /// from the log.
    pub fn close(self) -> Result<()> {
        let children = self.open_children().into_iter().map(Self::close);
        children.fold(self.engine().close(), Result::and)
    }
}
