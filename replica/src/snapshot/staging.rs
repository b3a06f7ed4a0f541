//! Holds a snapshot's files beside the store's own, and then puts them in their place.
//!
//! 1. A staged file's name is its own, after a prefix that is unique to the transfer.
//! 2. The files are synced and verified before the store is touched.
//! 3. One synced record in the log's database then commits the switch. From there on every step can be repeated,
//!    and a node that starts with that record finishes the switch.

use std::any::Any;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use chainleaf_docstore::DatabaseOptions;
use chainleaf_lss::is_store_file;
use chainleaf_lss::storage::{Access, File, IoMode, Read, Storage};
use serde::{Deserialize, Serialize};

use crate::format::applied_in;
use crate::log::Log;
use crate::types::{IntoIo, LogId};

const PREFIX: &str = "incoming-";
/// In the log's database: the [`Switch`] that has been committed and not finished.
pub const SWITCH: &str = "switch";

#[derive(Serialize, Deserialize)]
pub struct Switch {
    prefix: String,
    names: Vec<String>,
}

impl Switch {
    fn finish(&self, files: &dyn Storage, log: &Log) -> io::Result<()> {
        let present = files.list()?;
        for old in present
            .iter()
            .filter(|name| is_store_file(name) && !self.names.contains(name))
        {
            files.remove(old)?;
        }
        for name in &self.names {
            let staged = format!("{}{name}", self.prefix);
            if present.contains(&staged) {
                files.rename(&staged, name)?;
            }
        }
        files.sync_directory()?;
        log.save(SWITCH, None::<&Self>)
    }
}

fn remove_all(files: &dyn Storage, prefix: &str) -> io::Result<()> {
    let names = files.list()?;
    let mut staged = names.iter().filter(|name| name.starts_with(prefix));
    staged.try_for_each(|name| files.remove(name))
}

/// Finishes a switch that a crash cut short, and removes the files of any unfinished transfer.
pub fn recover(files: &Arc<dyn Storage>, log: &Log) -> io::Result<()> {
    if let Some(switch) = log.get::<Switch>(SWITCH)? {
        switch.finish(&**files, log)?;
    }
    remove_all(&**files, PREFIX)
}

/// The files of one transfer, as a directory of their own. Dropping it removes them, unless they are being installed.
#[derive(Debug)]
pub struct Staging {
    files: Arc<dyn Storage>,
    pub transfer: u64,
    is_kept: AtomicBool,
}

impl Staging {
    pub fn new(files: Arc<dyn Storage>, transfer: u64) -> Arc<Self> {
        Arc::new(Self {
            files,
            transfer,
            is_kept: AtomicBool::new(false),
        })
    }

    fn staged(&self, name: &str) -> String {
        format!("{PREFIX}{:016x}.{name}", self.transfer)
    }

    pub fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = match offset {
            _ if !is_store_file(name) => {
                Err(io::Error::other(format!("a store has no file {name:?}")))
            }
            0 => self.create(name, Access::Bytes),
            _ => self.open(name, Access::Bytes),
        };
        file?.write_at(offset, bytes)
    }

    /// Syncs the files. Then checks that they are those of `sizes`, that every page is sound, and that the store is at `position`.
    pub fn verify(
        self: &Arc<Self>,
        sizes: &[(String, u64)],
        position: Option<LogId>,
        options: &DatabaseOptions,
    ) -> io::Result<()> {
        for (name, size) in sizes {
            let file = self.open(name, Access::Bytes)?;
            if file.size()? != *size {
                return Err(io::Error::other(format!(
                    "the snapshot's file {name} is incomplete"
                )));
            }
            file.sync()?;
        }
        self.sync_directory()?;
        let database = options.open_storage(self.clone()).io()?;
        database.verify().io()?;
        match applied_in(&database)? == position {
            true => Ok(()),
            false => Err(io::Error::other(
                "the snapshot's files are of another position in the log",
            )),
        }
    }

    /// Replaces the store's files. The store must be closed.
    pub fn install(&self, log: &Log) -> io::Result<()> {
        let switch = Switch {
            prefix: self.staged(""),
            names: self.list()?,
        };
        self.is_kept.store(true, SeqCst);
        log.save(SWITCH, Some(&switch))?;
        switch.finish(&*self.files, log)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.is_kept.load(SeqCst) {
            let _otherwise_removed_at_the_next_start = self.destroy();
        }
    }
}

impl Storage for Staging {
    fn path(&self) -> &Path {
        self.files.path()
    }

    fn create_directory(&self) -> io::Result<()> {
        Ok(())
    }

    /// No other transfer has its prefix.
    fn lock(&self, _: bool) -> io::Result<Box<dyn Any + Send + Sync>> {
        Ok(Box::new(()))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let (names, prefix) = (self.files.list()?, self.staged(""));
        let own = names.iter().filter_map(|name| name.strip_prefix(&prefix));
        Ok(own.map(str::to_owned).collect())
    }

    fn create(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.files.create(&self.staged(name), access)
    }

    fn create_temporary(&self) -> io::Result<Arc<dyn File>> {
        self.files.create_spill()
    }

    fn free_bytes(&self) -> Option<u64> {
        self.files.free_bytes()
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.files.open(&self.staged(name), access)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.files.rename(&self.staged(from), &self.staged(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.files.remove(&self.staged(name))
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.files.sync_directory()
    }

    fn part(&self, name: &str, read_only: bool) -> Arc<dyn Storage> {
        self.files.part(&self.staged(name), read_only)
    }

    /// A replica's store has no child databases.
    fn parts(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn destroy(&self) -> io::Result<()> {
        remove_all(&*self.files, &self.staged(""))
    }

    fn submit(&self, reads: Vec<Read>) {
        self.files.submit(reads);
    }

    fn io_mode(&self) -> IoMode {
        self.files.io_mode()
    }
}
