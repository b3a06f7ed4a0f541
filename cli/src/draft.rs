//! A hidden folder next to the destination, in which output is written until it is complete.
//!
//! The folder holds `lock`, which its process keeps locked, and `draft`, which is the output. A
//! killed process leaves its folder behind, and the next process to write in the same directory
//! removes it.
//!
//! 1. `lock` is locked before `draft` is created, and removed after it. So a draft whose lock can be
//!    taken has no writer.
//! 2. Before its lock is taken, a new folder may be removed as abandoned. Its owner notices, and
//!    creates another.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

const PREFIX: &str = ".chainleaf-partial-";
const LOCK: &str = "lock";
const DRAFT: &str = "draft";

/// Dropping it removes the hidden folder, with the output unless that was published.
pub struct Draft {
    folder: PathBuf,
    _lock: File,
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| *parent != Path::new(""))
        .unwrap_or(Path::new("."))
}

impl Draft {
    /// Removes the abandoned drafts in the folder of `destination`, and starts a new one there.
    pub fn beside(destination: &Path) -> io::Result<Self> {
        let parent = folder_of(destination);
        remove_abandoned(parent);
        loop {
            let folder = tempfile::TempDir::with_prefix_in(PREFIX, parent)?;
            if let Some(lock) = claim(folder.path())? {
                return Ok(Self {
                    folder: folder.keep(),
                    _lock: lock,
                });
            }
        }
    }

    /// Where the caller creates the file or the directory.
    pub fn path(&self) -> PathBuf {
        self.folder.join(DRAFT)
    }

    /// Renames the output, whose contents must be durable, and makes the new name durable.
    pub fn publish(self, destination: &Path) -> io::Result<()> {
        fs::rename(self.path(), destination)?;
        drop(self);
        // Windows cannot open a directory this way, and journals changes to names by itself.
        if cfg!(unix) {
            File::open(folder_of(destination))?.sync_all()?;
        }
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _left_to_the_next_process = remove(&self.folder);
    }
}

/// Locks a new folder. `None` means that another process mistook it for an abandoned one (invariant
/// 2).
fn claim(folder: &Path) -> io::Result<Option<File>> {
    let path = folder.join(LOCK);
    let lock = match File::create_new(&path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        lock => lock?,
    };
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(None),
        // If the file system has no locks, no other process can take the lock and remove the draft.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(path.try_exists()?.then_some(lock)),
    }
}

/// Removes the drafts of dead processes. Failures, as with another user's draft, are ignored.
fn remove_abandoned(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let is_draft = entry.file_name().to_string_lossy().starts_with(PREFIX)
            && entry.file_type().is_ok_and(|kind| kind.is_dir());
        if is_draft {
            let _ = remove_if_abandoned(&entry.path());
        }
    }
}

fn remove_if_abandoned(folder: &Path) -> io::Result<()> {
    // NFS grants an exclusive lock only on a file that is open for writing.
    let mut options = OpenOptions::new();
    match options.read(true).write(true).open(folder.join(LOCK)) {
        // A folder with no lock file has no draft (invariant 1), and `remove_dir` fails unless it
        // is empty.
        Err(cause) if cause.kind() == ErrorKind::NotFound => fs::remove_dir(folder),
        lock => {
            let lock = lock?;
            lock.try_lock()?;
            remove(folder)
        }
    }
}

/// The caller holds the folder's lock.
fn remove(folder: &Path) -> io::Result<()> {
    let draft = folder.join(DRAFT);
    match draft.symlink_metadata() {
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(draft)?,
        Ok(_) => fs::remove_file(draft)?,
        Err(cause) if cause.kind() == ErrorKind::NotFound => {}
        Err(cause) => return Err(cause),
    }
    fs::remove_file(folder.join(LOCK))?;
    fs::remove_dir(folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_that_share_a_folder_never_remove_each_others_drafts() {
        let parent = tempfile::tempdir().unwrap();
        std::thread::scope(|scope| {
            for writer in 0..4 {
                let destination = parent.path().join(writer.to_string());
                scope.spawn(move || {
                    for _ in 0..300 {
                        let draft = Draft::beside(&destination).unwrap();
                        fs::write(draft.path(), "whole").unwrap();
                        std::thread::yield_now();
                        assert_eq!(fs::read(draft.path()).unwrap(), b"whole");
                    }
                });
            }
        });
        assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 0);
    }
}
