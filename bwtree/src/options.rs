//! How a database and its keyspaces are set up.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use chainleaf_lss::storage::{LocalOptions, LocalStorage, Storage};

use crate::engine::SharedBudget;
use crate::tree::Settings;
use crate::{Database, Error, MergeOperator, Result};

/// How durable a write is when its call returns.
///
/// At every level, a crash leaves whole batches only, and never a batch without all earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// The write is in the write-ahead log's buffer, in this process. It is written and synced
    /// within a second.
    Buffered,
    /// The operating system has the write. It survives a crash of the process, and is synced within
    /// a second.
    #[default]
    Flushed,
    /// The write is on the device. It survives a power loss. Concurrent writes share a sync.
    Synced,
}

/// How long a keyspace's unused pages stay in memory, compared with those of other keyspaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CachePriority {
    /// For bulky data that is rarely read twice.
    Low,
    /// Twice as long as `Low`.
    #[default]
    Normal,
    /// For data that most requests need. While they are in use, its pages stay before all others, and may fill
    /// nearly the whole cache.
    High,
}

impl CachePriority {
    pub(crate) const fn heat(self) -> u8 {
        match self {
            Self::Low => 1,
            Self::Normal => 3,
            Self::High => 7,
        }
    }
}

pub(crate) fn in_range(name: &'static str, value: u64, range: RangeInclusive<u64>) -> Result<u64> {
    let (min, max) = (*range.start(), *range.end());
    range
        .contains(&value)
        .then_some(value)
        .ok_or(Error::InvalidOption {
            name,
            value,
            min,
            max,
        })
}

/// How to open a [`Database`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) memory_bytes: u64,
    log_bytes: Option<u64>,
    pub(crate) segment_bytes: u64,
    pub(crate) durability: Durability,
    pub(crate) create: bool,
    pub(crate) read_only: bool,
    /// Damaged keys read as absent, and replay of the log stops at any damage.
    pub(crate) is_salvaging: bool,
    direct_io: bool,
    io_uring: bool,
    pub(crate) background_threads: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            memory_bytes: 256 << 20,
            log_bytes: None,
            segment_bytes: 16 << 20,
            durability: Durability::default(),
            create: true,
            read_only: false,
            is_salvaging: false,
            direct_io: false,
            io_uring: true,
            background_threads: true,
        }
    }
}

impl Options {
    pub(crate) const MEMORY_BYTES_MIN: u64 = 4 << 10;

    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The limit on the database's heap memory: pages, deltas, the index over them and I/O buffers.
    /// Writers wait when it is reached. The default is 256 MiB, and the least is 4 KiB.
    ///
    /// The limit holds for any amount of data, since the index is evicted too. A single value or
    /// batch that does not fit is the exception: a few copies of it are held while it is in use.
    ///
    /// ```
    /// # use chainleaf_bwtree::Options;
    /// # let folder = tempfile::tempdir()?;
    /// let db = Options::new().memory_bytes(64 << 20).open(folder.path())?;
    /// assert_eq!(db.stats()?.memory_limit_bytes, 64 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn memory_bytes(mut self, bytes: u64) -> Self {
        self.memory_bytes = bytes;
        self
    }

    /// The most bytes of write-ahead log that a recovery may have to replay. A checkpoint starts at
    /// 50% of this. From 75% on, writers are slowed down until the checkpoint ends. From 1 KiB to 1
    /// GiB; the default is half of the memory limit, but at least 16 MiB.
    pub fn log_bytes(mut self, bytes: u64) -> Self {
        self.log_bytes = Some(bytes);
        self
    }

    /// The size of a segment: a file of pages, and the unit in which disk space is freed. From 4
    /// KiB to 512 MiB; the default is 16 MiB. A database that is smaller than 16 such segments uses
    /// smaller ones, down to 256 KiB.
    pub fn segment_bytes(mut self, bytes: u64) -> Self {
        self.segment_bytes = bytes;
        self
    }

    /// The durability of writes that do not set their own. The default is [`Durability::Flushed`].
    ///
    /// ```
    /// # use chainleaf_bwtree::{Durability, KeyspaceOptions, Options};
    /// # let folder = tempfile::tempdir()?;
    /// let db = Options::new().durability(Durability::Synced).open(folder.path())?;
    /// let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let syncs = db.stats()?.syncs;
    /// users.put("ada", "London")?;
    /// assert!(db.stats()?.syncs > syncs);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// Whether to create the database if there is none. The default is `true`.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Error, Options, StorageError};
    /// # let folder = tempfile::tempdir()?;
    /// let opened = Options::new().create(false).open(folder.path().join("missing"));
    /// assert!(matches!(opened, Err(Error::Storage(StorageError::NotFound { .. }))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Whether to refuse writes. Any number of read-only opens can share a database, as long as
    /// nobody has it open for writing. A read-only open changes no file, and needs no write access.
    /// After a crash it replays the log in memory, and spills what does not fit to the system's
    /// temporary directory.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, Error, KeyspaceOptions, Options};
    /// # let folder = tempfile::tempdir()?;
    /// # Database::open(folder.path())?.keyspace("users", KeyspaceOptions::new())?;
    /// let db = Options::new().read_only(true).open(folder.path())?;
    /// let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// assert!(matches!(users.put("ada", "London"), Err(Error::ReadOnly)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Whether pages bypass the operating system's cache, where the file system allows it. The
    /// default is `false`.
    pub fn direct_io(mut self, direct_io: bool) -> Self {
        self.direct_io = direct_io;
        self
    }

    /// Whether to read through io_uring, where the kernel allows it. The default is `true`.
    pub fn io_uring(mut self, io_uring: bool) -> Self {
        self.io_uring = io_uring;
        self
    }

    /// Opens the database in the directory `path`, recovering it if it was not closed.
    ///
    /// ```
    /// # use chainleaf_bwtree::Options;
    /// # let folder = tempfile::tempdir()?;
    /// let db = Options::new().log_bytes(32 << 20).open(folder.path())?;
    /// assert!(!db.is_read_only());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidOption`] if an option is out of range.
    /// - [`Error::Storage`] if there is no database, and [`Self::create`] is off or
    ///   [`Self::read_only`] is on ([`StorageError::NotFound`](crate::StorageError::NotFound)).
    /// - [`Error::Storage`] if the database is in use
    ///   ([`StorageError::Locked`](crate::StorageError::Locked)), if its checkpoint or log is
    ///   damaged ([`StorageError::Damaged`](crate::StorageError::Damaged)), if a newer release
    ///   wrote it ([`StorageError::UnknownVersion`](crate::StorageError::UnknownVersion)), or if
    ///   I/O fails ([`StorageError::Io`](crate::StorageError::Io)).
    /// - [`Error::Thread`] if a background thread cannot be started.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Database> {
        self.open_with(self.local_storage(path.as_ref(), self.read_only))
    }

    /// Whether maintenance runs on threads of its own. Without them writers do it, so a test with one
    /// thread makes the same calls to the disk every time.
    #[cfg(feature = "simulation")]
    pub fn background_threads(mut self, background_threads: bool) -> Self {
        self.background_threads = background_threads;
        self
    }

    /// Opens the database on a simulated disk.
    #[cfg(feature = "simulation")]
    pub fn open_simulated(&self, disk: &crate::simulated::SimulatedDisk) -> Result<Database> {
        self.open_with(Arc::new(disk.clone()))
    }

    fn open_with(&self, storage: Arc<dyn Storage>) -> Result<Database> {
        in_range(
            "memory_bytes",
            self.memory_bytes,
            Self::MEMORY_BYTES_MIN..=1 << 60,
        )?;
        in_range(
            "log_bytes",
            self.log_bytes_max(self.memory_bytes),
            1 << 10..=1 << 30,
        )?;
        in_range("segment_bytes", self.segment_bytes, 4 << 10..=512 << 20)?;
        Database::start(self, storage, SharedBudget::new(self.memory_bytes))
    }

    pub(crate) fn local_storage(&self, path: &Path, read_only: bool) -> Arc<dyn Storage> {
        let Self {
            io_uring,
            direct_io,
            ..
        } = *self;
        Arc::new(LocalStorage::new(
            path,
            LocalOptions {
                io_uring,
                direct_io,
                read_only,
            },
        ))
    }

    pub(crate) fn log_bytes_max(&self, memory_bytes: u64) -> u64 {
        self.log_bytes
            .unwrap_or((memory_bytes / 2).clamp(16 << 20, 1 << 30))
    }
}

/// How to open a [`Keyspace`](crate::Keyspace). The keyspace remembers each setting until another
/// value is given. Its merge operator is code, so that must be given every time.
#[derive(Clone, Default)]
#[must_use]
pub struct KeyspaceOptions {
    pub(crate) operator: Option<Arc<dyn MergeOperator>>,
    chain_length: Option<u32>,
    page_bytes: Option<u32>,
    priority: Option<CachePriority>,
    ids_per_hint: Option<u32>,
}

impl KeyspaceOptions {
    pub(crate) const PAGE_BYTES: RangeInclusive<u64> = 64..=1 << 20;
    pub(crate) const CHAIN_LENGTHS: RangeInclusive<u64> = 1..=1024;

    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the operator that [`Keyspace::merge`](crate::Keyspace::merge) uses. A keyspace can gain
    /// an operator, but cannot lose it or change it for one of another name.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Append, Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let lines = db.keyspace("lines", KeyspaceOptions::new().merge_operator(Append))?;
    /// lines.merge("today", "a")?;
    /// lines.merge("today", "b")?;
    /// assert_eq!(lines.get("today")?, Some(b"ab".to_vec()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn merge_operator(mut self, operator: impl MergeOperator) -> Self {
        self.operator = Some(Arc::new(operator));
        self
    }

    /// How many deltas a page may have before a writer consolidates them. Longer chains make writes
    /// cheaper and reads more expensive. From 1 to 1,024; the default is 15.
    pub fn max_chain_length(mut self, length: u32) -> Self {
        self.chain_length = Some(length);
        self
    }

    /// The size at which a leaf splits. From 64 bytes to 1 MiB; the default is 8 KiB.
    pub fn page_bytes(mut self, bytes: u32) -> Self {
        self.page_bytes = Some(bytes);
        self
    }

    /// How long the keyspace's pages stay in memory unused.
    pub fn cache_priority(mut self, priority: CachePriority) -> Self {
        self.priority = Some(priority);
        self
    }

    /// Lets [`Snapshot::multi_get`](crate::Snapshot::multi_get) skip the descent of the tree and
    /// the search within the leaf, for keys of 8 to 16 bytes that end in a big-endian `u64` id and
    /// are mostly consecutive. A hint remembers which leaf holds a block of ids.
    ///
    /// `ids_per_hint` neighbouring ids share a hint. It is rounded down to a power of two, and
    /// should be a quarter to a half of the rows in a page. Zero, the default, keeps no hints.
    pub fn leaf_hints(mut self, ids_per_hint: u32) -> Self {
        self.ids_per_hint = Some(ids_per_hint);
        self
    }

    /// These options applied over a keyspace's `stored` settings, or over the defaults if the
    /// keyspace is new.
    pub(crate) fn settings(&self, stored: Option<Settings>) -> Result<Settings> {
        let stored = stored.unwrap_or(Settings {
            page_bytes: 8 << 10,
            chain_length_max: 15,
            heat: CachePriority::default().heat(),
            hint_bits: None,
        });
        let hint_bits = |ids: u32| ids.checked_ilog2().map(|bits| bits as u8);
        let settings = Settings {
            page_bytes: self.page_bytes.unwrap_or(stored.page_bytes),
            chain_length_max: self.chain_length.unwrap_or(stored.chain_length_max),
            heat: self.priority.map_or(stored.heat, CachePriority::heat),
            hint_bits: self.ids_per_hint.map_or(stored.hint_bits, hint_bits),
        };
        in_range("page_bytes", settings.page_bytes.into(), Self::PAGE_BYTES)?;
        in_range(
            "max_chain_length",
            settings.chain_length_max.into(),
            Self::CHAIN_LENGTHS,
        )?;
        Ok(settings)
    }
}

impl std::fmt::Debug for KeyspaceOptions {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("KeyspaceOptions")
            .field(
                "merge_operator",
                &self.operator.as_ref().map(|operator| operator.name()),
            )
            .field("max_chain_length", &self.chain_length)
            .field("page_bytes", &self.page_bytes)
            .field("cache_priority", &self.priority)
            .field("leaf_hints", &self.ids_per_hint)
            .finish()
    }
}
