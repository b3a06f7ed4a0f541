//! How a database is set up.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chainleaf_lss::storage::{LocalOptions, LocalStorage, Storage};

use crate::engine::SharedBudget;
use crate::{Database, Error, Result, StorageError};

/// The subfolder that marks a directory as one node of a replica set, and has that node's log.
pub const REPLICA_FOLDER: &str = "chainleaf-replica";

const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(5);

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
    /// A read-only open takes the shared lock, and holds few files open.
    pub(crate) excludes_writers: bool,
    lock_timeout: Duration,
    pub(crate) feed_bytes: u64,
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
            excludes_writers: false,
            lock_timeout: Duration::ZERO,
            feed_bytes: 0,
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

    /// Whether to refuse writes. Any number of read-only opens can share a database, with each other and
    /// with one writer. Each sees the database as it was at the open, until [`Database::refresh`].
    ///
    /// A read-only open changes no file, and needs no write access. It replays the log in memory, and
    /// spills what does not fit to the system's temporary directory. It holds every segment open, for
    /// which it may use half of the process's limit on open files. If that is too few, it locks writers out
    /// instead, or fails with [`StorageError::TooManyFiles`] if there is one already.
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

    /// How long an open waits for another writer to close the database, before it fails with
    /// [`StorageError::Locked`]. The default is not to wait.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.lock_timeout = timeout;
        self
    }

    /// How much of the write-ahead log to keep for [`Database::feed`], beyond what a recovery needs. It counts
    /// space on disk, which is at least 4 KiB for each checkpoint. Whole files are kept,
    /// so there can be up to [`Self::log_bytes`] more. The default is 0, which turns the
    /// feed off. It is not remembered: an open for writing removes whatever its own value does not cover.
    pub fn feed_bytes(mut self, bytes: u64) -> Self {
        self.feed_bytes = bytes;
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
    ///   [`Self::read_only`] is on ([`StorageError::NotFound`]).
    /// - [`Error::Storage`] if the database is in use
    ///   ([`StorageError::Locked`]), if its checkpoint or log is
    ///   damaged ([`StorageError::Damaged`]), if a newer release
    ///   wrote it ([`StorageError::UnknownVersion`]), or if
    ///   I/O fails ([`StorageError::Io`]).
    /// - [`Error::MissingCodec`] if a keyspace is compressed in a way that this build cannot read.
    /// - [`Error::Thread`] if a background thread cannot be started.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Database> {
        let path = path.as_ref();
        if !self.read_only && path.join(REPLICA_FOLDER).is_dir() {
            return Err(Error::Replica { path: path.into() });
        }
        self.open_storage(self.local_storage(path, self.read_only))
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
        self.open_storage(Arc::new(disk.clone()))
    }

    #[doc(hidden)]
    pub fn open_storage(&self, storage: Arc<dyn Storage>) -> Result<Database> {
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
        let began = Instant::now();
        loop {
            match Database::start(self, storage.clone(), SharedBudget::new(self.memory_bytes)) {
                Err(Error::Storage(StorageError::Locked { .. }))
                    if began.elapsed() < self.lock_timeout =>
                {
                    std::thread::sleep(LOCK_POLL_INTERVAL);
                }
                opened => return opened,
            }
        }
    }

    #[doc(hidden)]
    pub fn local_storage(&self, path: &Path, read_only: bool) -> Arc<dyn Storage> {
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
