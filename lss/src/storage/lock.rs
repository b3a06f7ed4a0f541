//! The lock on a store's directory: an `flock` on the file `lock`, which every release takes.
//!
//! 1. An `flock` lasts until every copy of its descriptor is closed, and `fork` copies descriptors.
//!    So all locked descriptors are in one table, which a fork handler empties in the child. A child
//!    then cannot keep a store locked after its parent has died.
//! 2. A descriptor is opened and added to the table under the table's mutex, which the fork
//!    handlers hold across the fork. So no child process gets a descriptor that is not in its
//!    table.
//! 3. A reader that can neither find nor create the file, as on a read-only mount or a full disk,
//!    locks the directory itself and then looks for the file again. A writer locks the file and then
//!    looks for a lock on the directory. So at least one of the two sees the other.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

const FILE_NAME: &str = "lock";

struct Table {
    /// A vector, because the child must empty it without calling the allocator.
    files: Vec<(u64, File)>,
    /// No id is used twice, so a lock that a child inherited never names one that the child took.
    next_id: u64,
}

/// The mutex is the standard library's, which a forked child can unlock. `parking_lot` would consult
/// a table of waiting threads that the child does not have.
static TABLE: Mutex<Table> = Mutex::new(Table {
    files: Vec::new(),
    next_id: 0,
});

fn table() -> MutexGuard<'static, Table> {
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A shared or exclusive lock, which is released when this is dropped.
pub(super) struct DirectoryLock {
    id: u64,
    process: u32,
}

type TryLock = fn(&File) -> Result<(), TryLockError>;

impl DirectoryLock {
    /// Fails with `WouldBlock` if any other lock is held.
    pub fn exclusive(directory: &Path) -> io::Result<Self> {
        let lock = Self::take(&directory.join(FILE_NAME), &creating(), File::try_lock)?;
        if has_readers_without_file(directory) {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(lock)
    }

    /// Fails with `WouldBlock` if an exclusive lock is held. It needs no right or space to write.
    pub fn shared(directory: &Path) -> io::Result<Self> {
        let path = directory.join(FILE_NAME);
        let take = |path, options| Self::take(path, &options, File::try_lock_shared);
        match take(&path, reading()) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {}
            outcome => return outcome,
        }
        match take(&path, creating()) {
            // Only Unix can open a directory as a file.
            Err(cause) if cfg!(unix) && cause.kind() != ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
        let on_directory = take(directory, reading())?;
        match take(&path, reading()) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(on_directory),
            outcome => outcome,
        }
    }

    fn take(path: &Path, options: &OpenOptions, try_lock: TryLock) -> io::Result<Self> {
        #[cfg(unix)]
        fork::install_handlers();
        let mut table = table();
        let file = options.open(path)?;
        try_lock(&file)?;
        let id = table.next_id;
        table.next_id += 1;
        table.files.push((id, file));
        Ok(Self {
            id,
            process: std::process::id(),
        })
    }
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            return;
        }
        let mut table = table();
        if let Some(position) = table.files.iter().position(|(id, _)| *id == self.id) {
            // Closing is not enough: a child that is being spawned runs no fork handler, and has a
            // copy of the descriptor until it calls `exec`.
            let _ = table.files.swap_remove(position).1.unlock();
        }
    }
}

fn reading() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true);
    options
}

fn creating() -> OpenOptions {
    let mut options = reading();
    options.write(true).create(true).truncate(false);
    options
}

/// Whether a reader holds a shared lock on the directory itself (3). An exclusive lock there is another
/// program's, such as that of `flock DIRECTORY COMMAND`, and is no obstacle.
fn has_readers_without_file(directory: &Path) -> bool {
    let probe = |try_lock| DirectoryLock::take(directory, &reading(), try_lock).map(drop);
    probe(File::try_lock).is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock)
        && probe(File::try_lock_shared).is_ok()
}

#[cfg(unix)]
#[allow(unsafe_code)]
mod fork {
    use std::cell::Cell;
    use std::mem::ManuallyDrop;
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::{MutexGuard, Table, table};

    thread_local! {
        /// The table's guard, while this thread forks. It has no destructor, so that it can be used
        /// at any point of a thread's life.
        static GUARD: Cell<Option<ManuallyDrop<MutexGuard<'static, Table>>>> =
            const { Cell::new(None) };
    }

    /// Threads that race may each install the handlers, which tolerate that. A `Once` would instead
    /// hang a child that was forked while another thread was inside it.
    pub fn install_handlers() {
        static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
        if IS_INSTALLED.load(Ordering::Acquire) {
            return;
        }
        // SAFETY: the handlers take no arguments and do not unwind. The child's only closes
        // descriptors and unlocks a mutex that its own thread locked, both of which a child may do.
        let status = unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
        // It fails only for lack of memory, and the next lock then tries again.
        IS_INSTALLED.fetch_or(status == 0, Ordering::Release);
    }

    fn take_guard() -> Option<MutexGuard<'static, Table>> {
        GUARD.take().map(ManuallyDrop::into_inner)
    }

    extern "C" fn before() {
        let guard = take_guard().unwrap_or_else(table);
        GUARD.set(Some(ManuallyDrop::new(guard)));
    }

    extern "C" fn in_parent() {
        drop(take_guard());
    }

    extern "C" fn in_child() {
        if let Some(mut table) = take_guard() {
            // Closing the child's copies leaves the parent's locks held. Unlocking would release them.
            table.files.clear();
        }
    }
}
