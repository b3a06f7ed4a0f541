//! Where a node keeps its store and its log.
//!
//! The store is in the folder itself, so that other processes can read it as they would any store. The log is a
//! database of its own in a subfolder, since a snapshot replaces the whole store. While that subfolder exists,
//! no other program can open the store for writing.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chainleaf_docstore::bwtree::REPLICA_FOLDER;
use chainleaf_docstore::{Database, DatabaseOptions, Linker, Store};
use chainleaf_lss::storage::Storage;

use crate::types::IntoIo;

/// The log's share of the memory limit, as a divisor. Only its newest entries are read often.
const LOG_SHARE: u64 = 8;

/// A node's files.
pub struct Folder {
    /// The store's directory, with buffered I/O.
    pub(crate) files: Arc<dyn Storage>,
    pub(crate) log: Database,
    pub(crate) open_store: Box<dyn Fn() -> io::Result<Store> + Send + Sync>,
    /// For reading a snapshot before it is installed.
    pub(crate) verifying: DatabaseOptions,
    /// `None` in a simulation, which starts no threads.
    pub(crate) log_path: Option<PathBuf>,
}

impl Folder {
    /// Opens or creates the folder at `path`. The store and the log together keep to `memory_bytes`.
    ///
    /// # Errors
    ///
    /// It fails if the log cannot be opened, or another process is writing to the store.
    pub fn open(
        path: &Path,
        options: DatabaseOptions,
        memory_bytes: u64,
        linker: Linker,
    ) -> io::Result<Self> {
        let log_bytes = memory_bytes / LOG_SHARE;
        let for_log = options.clone().direct_io(false).memory_bytes(log_bytes);
        let for_store = options.memory_bytes(memory_bytes - log_bytes);
        let log_path = path.join(REPLICA_FOLDER);
        // A store that cannot be had must not be marked as a replica's.
        if !log_path.exists() {
            for_store.open(path).and_then(Database::close).io()?;
        }
        let storage = for_store.local_storage(path, false);
        Ok(Self {
            files: for_log.local_storage(path, false),
            log: for_log.open(&log_path).io()?,
            open_store: Box::new(move || {
                let database = for_store.open_storage(storage.clone()).io()?;
                Ok(Store::new(database, linker.clone()))
            }),
            verifying: for_log.read_only(true),
            log_path: Some(log_path),
        })
    }

    /// A folder on two simulated disks.
    ///
    /// # Errors
    ///
    /// It fails if the log cannot be opened.
    #[cfg(feature = "simulation")]
    pub fn simulated(
        store: &chainleaf_lss::storage::simulated::SimulatedDisk,
        log: &chainleaf_lss::storage::simulated::SimulatedDisk,
    ) -> io::Result<Self> {
        let options = DatabaseOptions::new()
            .memory_bytes(4 << 20)
            .log_bytes(64 << 10)
            .segment_bytes(64 << 10)
            .background_threads(false);
        let disk = store.clone();
        Ok(Self {
            files: Arc::new(store.clone()),
            log: options.open_simulated(log).io()?,
            verifying: options.clone().read_only(true),
            open_store: Box::new(move || Ok(Store::manual(options.open_simulated(&disk).io()?))),
            log_path: None,
        })
    }
}
