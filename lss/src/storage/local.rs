//! A directory on the local file system.

use std::any::Any;
use std::fs::{self, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::folder::{self, sync_directory};
use super::local_file::LocalFile;
use super::lock::DirectoryLock;
use super::pool::ReadPool;
use super::{Access, File, IoMode, Read, Storage};
#[cfg(target_os = "linux")]
use super::{lacks_descriptors, uring::Uring};

/// The folder that holds the child stores.
const CHILDREN_FOLDER: &str = "parts";

/// The features to request from the operating system. [`Storage::io_mode`] reports any that it
/// refuses as off.
#[derive(Clone, Copy, Debug)]
pub struct LocalOptions {
    /// Send batches of reads through io_uring.
    pub io_uring: bool,
    /// Keep pages out of the operating system's cache.
    pub direct_io: bool,
    /// Open files without asking for the right to write them.
    pub read_only: bool,
}

/// [`Storage`] in a real directory.
#[derive(Debug)]
pub struct LocalStorage {
    /// As the caller wrote it, for messages.
    path: PathBuf,
    /// Absolute, since the process may change its directory.
    absolute: PathBuf,
    options: LocalOptions,
    is_child: bool,
    direct_refused: OnceLock<()>,
    /// The directory's handle, kept open once the exclusive lock is taken, so that a sync cannot
    /// fail for lack of a file descriptor.
    folder: OnceLock<fs::File>,
    readers: Arc<Readers>,
}

/// The read backends and their threads, which a store shares with its child stores. A thread
/// inherits the priority of the one that starts it. So [`Storage::io_mode`], which a store calls as
/// it opens, starts whichever backend is in use.
#[derive(Debug, Default)]
struct Readers {
    #[cfg(target_os = "linux")]
    ring: OnceLock<Option<Uring>>,
    pool: OnceLock<ReadPool>,
}

impl LocalStorage {
    /// Storage at `path`. Nothing is touched until it is used.
    pub fn new(path: impl Into<PathBuf>, options: LocalOptions) -> Self {
        let path = path.into();
        Self {
            absolute: std::path::absolute(&path).unwrap_or_else(|_| path.clone()),
            path,
            options,
            is_child: false,
            direct_refused: OnceLock::new(),
            folder: OnceLock::new(),
            readers: Arc::default(),
        }
    }

    #[cfg(target_os = "linux")]
    fn ring(&self) -> Option<&Uring> {
        let ring = &self.readers.ring;
        if self.options.io_uring && ring.get().is_none() {
            match Uring::start() {
                Ok(started) => drop(ring.set(Some(started))),
                Err(cause) if lacks_descriptors(&cause) => {}
                Err(cause) => {
                    tracing::info!(%cause, "io_uring is refused");
                    ring.get_or_init(|| None);
                }
            }
        }
        ring.get()?.as_ref().filter(|ring| ring.is_working())
    }

    fn pool(&self) -> &ReadPool {
        self.readers.pool.get_or_init(ReadPool::start)
    }

    fn uses_direct_io(&self) -> bool {
        cfg!(target_os = "linux") && self.options.direct_io && self.direct_refused.get().is_none()
    }

    fn open_file(&self, name: &str, access: Access, create: bool) -> io::Result<Arc<dyn File>> {
        let path = self.absolute.join(name);
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(!self.options.read_only)
            .create(create)
            .truncate(create);
        if access == Access::Blocks && self.uses_direct_io() {
            match LocalFile::open_direct(&path, options.clone()) {
                Err(cause) if cause.kind() == io::ErrorKind::InvalidInput => {
                    tracing::info!(%cause, "direct I/O is refused");
                    self.direct_refused.get_or_init(|| ());
                }
                result => return Ok(Arc::new(result?)),
            }
        }
        Ok(Arc::new(LocalFile::open(&path, &options)?))
    }
}

impl Storage for LocalStorage {
    fn path(&self) -> &Path {
        &self.path
    }

    fn create_directory(&self) -> io::Result<()> {
        let path = &self.absolute;
        if self.is_child {
            folder::finish_removal(path)?;
        }
        let missing = path
            .ancestors()
            .take_while(|folder| !folder.exists())
            .count();
        fs::create_dir_all(path)?;
        path.ancestors()
            .skip(1)
            .take(missing)
            .try_for_each(sync_directory)
    }

    fn lock(&self, shared: bool) -> io::Result<Box<dyn Any + Send + Sync>> {
        let lock = if shared {
            DirectoryLock::shared(&self.absolute)?
        } else {
            DirectoryLock::exclusive(&self.absolute)?
        };
        if cfg!(unix) && !shared {
            let _known = self.folder.set(fs::File::open(&self.absolute)?);
        }
        Ok(Box::new(lock))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let names = folder::list(&self.absolute)?;
        match self.is_child && folder::is_marked(&names) {
            true => Err(io::ErrorKind::NotFound.into()),
            false => Ok(names),
        }
    }

    fn create(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.open_file(name, access, true)
    }

    fn create_temporary(&self) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(LocalFile::buffered(tempfile::tempfile()?)))
    }

    fn create_spill(&self) -> io::Result<Arc<dyn File>> {
        let file = tempfile::tempfile_in(&self.absolute)?;
        Ok(Arc::new(match self.uses_direct_io() {
            true => LocalFile::direct_if_allowed(file),
            false => LocalFile::buffered(file),
        }))
    }

    fn free_bytes(&self) -> Option<u64> {
        #[cfg(target_os = "linux")]
        if let Ok(disk) = rustix::fs::statvfs(&self.absolute)
            && disk.f_blocks > 0
        {
            return Some(disk.f_bavail.saturating_mul(disk.f_frsize));
        }
        None
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.open_file(name, access, false)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.absolute.join(from), self.absolute.join(to))
    }

    fn link(&self, original: &Path, name: &str) -> io::Result<()> {
        fs::hard_link(original, self.absolute.join(name))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.absolute.join(name))
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.folder
            .get()
            .map_or_else(|| sync_directory(&self.absolute), fs::File::sync_all)
    }

    fn part(&self, name: &str, read_only: bool) -> Arc<dyn Storage> {
        let options = LocalOptions {
            read_only,
            ..self.options
        };
        let [path, absolute] =
            [&self.path, &self.absolute].map(|parent| parent.join(CHILDREN_FOLDER).join(name));
        Arc::new(Self {
            path,
            is_child: true,
            readers: self.readers.clone(),
            ..Self::new(absolute, options)
        })
    }

    fn parts(&self) -> io::Result<Vec<String>> {
        let parent = self.absolute.join(CHILDREN_FOLDER);
        folder::children(&parent, self.options.read_only)
    }

    fn destroy(&self) -> io::Result<()> {
        folder::remove(&self.absolute)
    }

    fn submit(&self, reads: Vec<Read>) {
        #[cfg(target_os = "linux")]
        if let Some(ring) = self.ring() {
            return ring.submit(reads);
        }
        self.pool().submit(reads);
    }

    fn run(&self, reads: Vec<Read>) {
        match <[Read; 1]>::try_from(reads) {
            Ok([only]) => only.run(),
            #[cfg(target_os = "linux")]
            Err(reads) if let Some(ring) = self.ring() => ring.run(reads),
            Err(reads) => self.submit(reads),
        }
    }

    fn io_mode(&self) -> IoMode {
        #[cfg(target_os = "linux")]
        let io_uring = self.ring().is_some();
        #[cfg(not(target_os = "linux"))]
        let io_uring = false;
        if !io_uring {
            self.pool();
        }
        IoMode {
            io_uring,
            direct: self.uses_direct_io(),
        }
    }
}
