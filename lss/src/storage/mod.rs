//! The interface between the store and its disk. No other module touches a file.

mod buffer;
mod folder;
mod join_on_drop;
mod local;
mod local_file;
mod lock;
mod overlay;
mod pool;
#[cfg(target_os = "linux")]
mod ring;
#[cfg(feature = "simulation")]
pub mod simulated;
#[cfg(target_os = "linux")]
mod uring;
#[cfg(target_os = "linux")]
mod window;

use std::any::Any;
use std::fmt::Debug;
use std::io;
use std::path::Path;
use std::sync::Arc;

pub use buffer::Buffer;
pub use local::{LocalOptions, LocalStorage};
pub(crate) use overlay::Overlay;

/// The greatest alignment that direct I/O needs, and the unit in which segments are written.
pub const BLOCK_BYTES: usize = 4096;

/// Whether the process or the system has run out of file descriptors, which may be transient.
pub(crate) fn lacks_descriptors(cause: &io::Error) -> bool {
    #[cfg(unix)]
    return matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE));
    #[cfg(not(unix))]
    return cause.raw_os_error() == Some(4); // ERROR_TOO_MANY_OPEN_FILES
}

/// One flat directory of files. It can also have *parts*: the named directories of child stores.
///
/// A change to a file lasts through a power loss only after [`File::sync`], and a change to a name
/// only after [`Storage::sync_directory`]. Until then it may be lost, torn or reordered.
pub trait Storage: Debug + Send + Sync {
    /// Where the directory is, for messages.
    fn path(&self) -> &Path;
    /// Creates the directory durably, if it is missing.
    fn create_directory(&self) -> io::Result<()>;
    /// Takes the directory's lock until the result is dropped. Any number can hold it `shared`.
    /// `WouldBlock` means that someone else holds a conflicting lock.
    fn lock(&self, shared: bool) -> io::Result<Box<dyn Any + Send + Sync>>;
    /// The names of the files.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Creates an empty file, or empties the one of that name.
    fn create(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Creates a file that has no name and is not in the directory. It is deleted when it is
    /// dropped.
    fn create_temporary(&self) -> io::Result<Arc<dyn File>>;
    /// [`Self::create_temporary`], but on the same disk as the other files, with the access of a segment.
    #[doc(hidden)]
    fn create_spill(&self) -> io::Result<Arc<dyn File>> {
        self.create_temporary()
    }
    /// How many more bytes the disk can take, if that is known.
    fn free_bytes(&self) -> Option<u64>;
    /// Opens a file that exists.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Gives a file another name, atomically replacing any file that has it.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Makes `name` a hard link to the file at `original`, which is in another directory.
    fn link(&self, _original: &Path, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Removes a name. Open handles keep working.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes every earlier change to a name durable.
    fn sync_directory(&self) -> io::Result<()>;
    /// The directory of the child store called `name`, which need not exist.
    fn part(&self, name: &str, read_only: bool) -> Arc<dyn Storage>;
    /// The names of the child stores that exist.
    fn parts(&self) -> io::Result<Vec<String>>;
    /// Removes this directory, which must be a child store's, with all its files. A crash leaves it
    /// either whole or absent from [`Self::parts`].
    fn destroy(&self) -> io::Result<()>;
    /// Starts all of `reads` together and does not wait for them.
    fn submit(&self, reads: Vec<Read>);
    /// [`Self::submit`], for a caller who would wait. It may do the reads before it returns.
    fn run(&self, reads: Vec<Read>) {
        match <[Read; 1]>::try_from(reads) {
            Ok([only]) => only.run(),
            Err(reads) => self.submit(reads),
        }
    }
    /// How reads reach the device.
    fn io_mode(&self) -> IoMode;
}

/// An open file.
pub trait File: Debug + Send + Sync {
    /// The file's length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Fills `into`, or as much of it as the file holds, and returns that length.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize>;
    /// Writes all of `bytes`. After an error any part of them may have been written.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Claims space for `len` bytes at `offset`, past all that has been written. They read as zeros.
    fn allocate(&self, offset: u64, len: u64) -> io::Result<()>;
    /// Truncates the file to `size` bytes.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes every earlier change to the contents durable.
    fn sync(&self) -> io::Result<()>;

    /// The length of a [`Window`] on this file, or `None` if it can have none.
    fn window_bytes(&self) -> Option<usize> {
        None
    }

    /// Maps [`Self::window_bytes`] from `offset` on. They must have been allocated, and must not be
    /// truncated while the window lives.
    fn map(&self, _offset: u64) -> io::Result<Box<dyn Window>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Fills `into` if the operating system has the bytes cached, and returns whether it did.
    fn read_cached(&self, _offset: u64, _into: &mut [u8]) -> bool {
        false
    }

    /// What every offset, length and buffer address must be a multiple of.
    fn alignment(&self) -> usize {
        1
    }

    /// The operating system's handle, if there is one.
    fn os_file(&self) -> Option<&std::fs::File> {
        None
    }
}

/// A part of a file that is mapped into memory. Writing to it is like [`File::write_at`], but takes
/// no system call and cannot fail.
pub trait Window: Debug + Send {
    /// Writes `bytes` at `offset` from the start of the window. They must fit in it.
    fn write(&mut self, offset: usize, bytes: &[u8]);
}

/// How a file will be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// At any offset and length.
    Bytes,
    /// In multiples of [`File::alignment`], which allows direct I/O.
    Blocks,
}

/// How reads reach the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoMode {
    /// Whether batches of reads go through io_uring, rather than a pool of threads.
    pub io_uring: bool,
    /// Whether pages bypass the operating system's cache.
    pub direct: bool,
}

/// A read request that owns its buffer, so that it can outlive the caller who submitted it.
pub struct Read {
    /// The file to read.
    pub file: Arc<dyn File>,
    /// Where to start.
    pub offset: u64,
    /// Where the bytes go. Its length is the length of the read.
    pub buffer: Buffer,
    /// Called once, on any thread, with the buffer shortened to the bytes that the file held.
    pub done: Box<dyn FnOnce(io::Result<Buffer>) + Send>,
}

impl Read {
    /// Does the read on this thread.
    pub fn run(mut self) {
        let result = self.file.read_at(self.offset, &mut self.buffer);
        self.finish(result);
    }

    /// Calls `done`. The file is dropped first, since whoever is woken may need a free file
    /// descriptor.
    fn finish(self, len: io::Result<usize>) {
        drop(self.file);
        (self.done)(len.map(|len| self.buffer.narrow(0..len)));
    }
}
