//! Copies what can be read of a damaged database into a new one.

use std::path::Path;

use chainleaf_lss::SequenceNumber;

use crate::engine::{CommitOptions, Cursor, Duplicate, Record, Spaces};
use crate::page::Op;
use crate::tree::Space;
use crate::{BulkLoad, Database, Durability, Error, Options, Result, Salvaged, StorageError};

/// A copy is committed in batches of about this size.
const BATCH_BYTES: usize = 256 << 10;

impl Options {
    /// Copies every key that can be read from the database in `source` into a new one in `destination`,
    /// and reports what was lost. The source is not changed, and nothing may be writing to it.
    ///
    /// Keyspaces keep their settings, and need no merge operator here. If the log is damaged, the copy
    /// has the batches before the damage. The two databases share the memory limit.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions, Options};
    /// # let folder = tempfile::tempdir()?;
    /// # let (damaged, sound) = (folder.path().join("a"), folder.path().join("b"));
    /// # Database::open(&damaged)?.keyspace("rows", KeyspaceOptions::new())?.put("key", "value")?;
    /// let salvaged = Options::new().salvage(&damaged, &sound)?;
    /// for damage in &salvaged.damage {
    ///     eprintln!("{damage}");
    /// }
    /// assert_eq!(salvaged.keys, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if `destination` holds a database with keyspaces, if both copies of the
    /// source's checkpoint are damaged, or if either database cannot be opened or written.
    /// [`Error::InvalidOption`] and [`Error::Thread`] as for [`Self::open`]. After an error, the
    /// destination may have some of the keys.
    pub fn salvage(
        &self,
        source: impl AsRef<Path>,
        destination: impl AsRef<Path>,
    ) -> Result<Salvaged> {
        let half = self
            .clone()
            .memory_bytes((self.memory_bytes / 2).max(Self::MEMORY_BYTES_MIN));
        let source = half.open_for_salvage(source)?;
        source.salvage_into(half.read_only(false).create(true).open(destination)?)
    }

    /// [`Self::salvage`], between simulated disks.
    #[cfg(feature = "simulation")]
    pub fn salvage_simulated(
        &self,
        source: &crate::simulated::SimulatedDisk,
        destination: &crate::simulated::SimulatedDisk,
    ) -> Result<Salvaged> {
        let source = self.clone().salvaging().open_simulated(source)?;
        source.salvage_into(self.open_simulated(destination)?)
    }

    /// Opens a database read-only, such that damaged keys read as absent and replay of the
    /// write-ahead log stops at any damage. [`Stats::damage`](crate::Stats::damage) then lists the
    /// damage that reads have found.
    #[doc(hidden)]
    pub fn open_for_salvage(&self, path: impl AsRef<Path>) -> Result<Database> {
        self.clone().salvaging().open(path)
    }

    /// The options of [`Self::open_for_salvage`].
    #[doc(hidden)]
    pub fn salvaging(mut self) -> Self {
        self.is_salvaging = true;
        self.read_only(true)
    }
}

impl Database {
    fn salvage_into(&self, destination: Self) -> Result<Salvaged> {
        if !destination.keyspace_names().is_empty() {
            return Err(destination.engine().store.refuse_to_overwrite().into());
        }
        let keys = self.copy_everything(&destination)?;
        destination.close()?;
        Ok(Salvaged {
            keys,
            damage: self.stats()?.damage,
            log_damage: self.log_damage(),
        })
    }

    fn copy_everything(&self, to: &Self) -> Result<u64> {
        let mut keys = 0;
        for name in self.keyspace_names() {
            keys += self.copy_keyspace(&name, to)?;
        }
        for name in self.part_names()? {
            keys += match self.open_part(&name, true) {
                // The child's creation was interrupted, so it never had a key.
                Err(Error::Storage(StorageError::NotFound { .. })) => 0,
                child => child?.copy_everything(&to.create_part(&name)?)?,
            };
        }
        Ok(keys)
    }

    /// The damage at which a salvage stopped replaying the log, in this database and in each open
    /// child database.
    #[doc(hidden)]
    pub fn log_damage(&self) -> Vec<StorageError> {
        let in_children = self
            .open_children()
            .into_iter()
            .flat_map(|child| child.log_damage());
        self.engine()
            .log_damage
            .clone()
            .into_iter()
            .chain(in_children)
            .collect()
    }

    /// Creates the keyspace called `name` in `to`, and copies into it the keys that can be read,
    /// with any merge operands that have not been applied. Returns how many keys there were.
    #[doc(hidden)]
    pub fn copy_keyspace(&self, name: &str, to: &Self) -> Result<u64> {
        let (from, duplicate) = self.engine().duplicate_keyspace(name, to.engine())?;
        let copy = match duplicate {
            Duplicate::Empty(copy) => copy,
            Duplicate::Loading(loader) => {
                let mut load = BulkLoad::new(to.clone(), loader);
                let keys = self.export(&from, |op| load.put_stored(op.key, op.value))?;
                return load.commit().map(|_| keys);
            }
        };
        let (spaces, mut record) = (Spaces::from([(copy.id, copy.clone())]), Record::default());
        let options = CommitOptions {
            reads: None,
            durability: Durability::Buffered,
            uses_reserve: false,
        };
        let keys = self.export(&from, |op| {
            if record.len() >= BATCH_BYTES {
                (to.engine()).commit_record(std::mem::take(&mut record), &spaces, options)?;
            }
            record.push(copy.id, op);
            Ok(())
        })?;
        to.engine().commit_record(record, &spaces, options)?;
        Ok(keys)
    }

    /// Gives `write` the writes that would recreate `space`, in order of key. Returns how many keys
    /// there were.
    fn export(&self, space: &Space, mut write: impl FnMut(Op<'_>) -> Result<()>) -> Result<u64> {
        let (snapshot, mut rest) = (self.snapshot(), Cursor::default());
        let (mut keys, mut last_key) = (0, None::<Vec<u8>>);
        while !rest.range().is_empty() {
            // The leaf is copied first, since `write` may wait for the disk.
            let mut leaf = Vec::new();
            let copy =
                |kind, key: &[u8], value: &[u8]| leaf.push((kind, key.to_vec(), value.to_vec()));
            (self.engine()).scan_writes(space, &mut rest, snapshot.at(), copy)?;
            for (kind, key, value) in leaf {
                write(Op {
                    sequence: SequenceNumber::ZERO,
                    kind,
                    key: &key,
                    value: &value,
                })?;
                keys += u64::from(last_key.as_ref() != Some(&key));
                last_key = Some(key);
            }
        }
        Ok(keys)
    }
}
