//! Wraps [`Storage`] for the rest of the crate: errors name their file, I/O is counted, and after
//! one failed sync every later change is refused.
//!
//! A kernel may drop the dirty pages of a failed sync and then report the next sync as a success,
//! so a retry proves nothing.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::{Access, Buffer, File, Storage};
use crate::sync::relaxed::Counter;
use crate::{Error, Result};

/// A store's I/O since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoStats {
    /// Read calls.
    pub reads: u64,
    /// Bytes that those calls asked for.
    pub read_bytes: u64,
    /// Bytes written, to the log, the segments and checkpoints.
    pub written_bytes: u64,
    /// Syncs of files and of the directory.
    pub syncs: u64,
}

#[derive(Debug)]
pub(crate) struct Directory {
    pub storage: Arc<dyn Storage>,
    failed_sync: OnceLock<Arc<Error>>,
    reads: Counter,
    read_bytes: Counter,
    written_bytes: Counter,
    syncs: Counter,
}

/// An open file that knows its name.
#[derive(Debug)]
pub(crate) struct NamedFile {
    directory: Arc<Directory>,
    pub path: PathBuf,
    pub file: Arc<dyn File>,
}

impl Directory {
    pub fn new(storage: Arc<dyn Storage>) -> Arc<Self> {
        Arc::new(Self {
            storage,
            failed_sync: OnceLock::new(),
            reads: Counter::default(),
            read_bytes: Counter::default(),
            written_bytes: Counter::default(),
            syncs: Counter::default(),
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.storage.path().join(name)
    }

    pub fn stats(&self) -> IoStats {
        IoStats {
            reads: self.reads.get(),
            read_bytes: self.read_bytes.get(),
            written_bytes: self.written_bytes.get(),
            syncs: self.syncs.get(),
        }
    }

    pub fn count_read(&self, bytes: usize) {
        self.reads.add(1);
        self.read_bytes.add(bytes as u64);
    }

    pub fn count_written(&self, bytes: u64) {
        self.written_bytes.add(bytes);
    }

    pub fn check_writable(&self) -> Result<()> {
        match self.failed_sync.get() {
            Some(cause) => Err(Error::Poisoned(cause.clone())),
            None => Ok(()),
        }
    }

    fn run_sync(&self, path: PathBuf, sync: impl FnOnce() -> io::Result<()>) -> Result<()> {
        self.check_writable()?;
        self.syncs.add(1);
        sync().map_err(|cause| {
            let error = Error::io("sync", path, cause);
            self.failed_sync.get_or_init(|| Arc::new(error.clone()));
            error
        })
    }

    pub fn sync(&self) -> Result<()> {
        self.run_sync(self.storage.path().to_owned(), || {
            self.storage.sync_directory()
        })
    }

    pub fn list(&self) -> Result<Vec<String>> {
        let failed = |cause| Error::io("list", self.storage.path().to_owned(), cause);
        self.storage.list().map_err(failed)
    }

    /// The names of the child stores, sorted.
    pub fn child_names(&self) -> Result<Vec<String>> {
        let failed = |cause| Error::io("list the parts of", self.storage.path().to_owned(), cause);
        let mut names = self.storage.parts().map_err(failed)?;
        names.sort_unstable();
        Ok(names)
    }

    /// The numbers of the files of one kind, ascending.
    pub fn numbers(&self, kind: FileKind) -> Result<Vec<u64>> {
        let names = self.list()?;
        let mut numbers: Vec<u64> = names
            .iter()
            .filter_map(|name| kind.number_in(name))
            .collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn create(self: &Arc<Self>, name: &str, access: Access) -> Result<NamedFile> {
        self.check_writable()?;
        self.named("create", name, self.storage.create(name, access))
    }

    pub fn open(self: &Arc<Self>, name: &str, access: Access) -> Result<NamedFile> {
        self.named("open", name, self.storage.open(name, access))
    }

    fn named(
        self: &Arc<Self>,
        action: &'static str,
        name: &str,
        file: io::Result<Arc<dyn File>>,
    ) -> Result<NamedFile> {
        let (directory, path) = (self.clone(), self.path(name));
        match file {
            Ok(file) => Ok(NamedFile {
                directory,
                path,
                file,
            }),
            Err(cause) => Err(Error::io(action, path, cause)),
        }
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.check_writable()?;
        let failed = |cause| Error::io("rename", self.path(from), cause);
        self.storage.rename(from, to).map_err(failed)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.check_writable()?;
        let failed = |cause| Error::io("remove", self.path(name), cause);
        self.storage.remove(name).map_err(failed)
    }
}

impl NamedFile {
    fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |cause| Error::io(action, self.path.clone(), cause)
    }

    pub fn damaged(&self, offset: u64, reason: impl Into<String>) -> Error {
        Error::damaged(self.path.clone(), offset, reason)
    }

    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(self.failed("measure"))
    }

    /// Fills `into`, or as much of it as the file holds, and returns that length.
    pub fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        self.directory.count_read(into.len());
        self.file.read_at(offset, into).map_err(self.failed("read"))
    }

    pub fn check_header(&self, kind: FileKind, number: u64) -> Result<()> {
        let alignment = self.file.alignment();
        let mut header = Buffer::zeroed(HEADER_BYTES.next_multiple_of(alignment), alignment);
        let len = self.read_at(0, &mut header)?;
        kind.check_header(number, &header[..len], &self.path)?;
        Ok(())
    }

    /// Extends the file from `size` to `new_size` bytes and allocates the space, so that later
    /// writes there do not run out of it.
    pub fn allocate(&self, size: u64, new_size: u64) -> Result<()> {
        self.directory.check_writable()?;
        let allocated = self.file.allocate(size, new_size - size);
        allocated.map_err(self.failed("make room in"))
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.directory.check_writable()?;
        self.directory.count_written(bytes.len() as u64);
        self.file
            .write_at(offset, bytes)
            .map_err(self.failed("write"))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.directory.check_writable()?;
        self.file.truncate(size).map_err(self.failed("truncate"))
    }

    pub fn sync(&self) -> Result<()> {
        self.directory
            .run_sync(self.path.clone(), || self.file.sync())
    }
}
