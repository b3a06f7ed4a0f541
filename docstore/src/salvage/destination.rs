//! The directory that a salvage fills.

use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// A directory that was missing or empty, so everything in it was written by the salvage.
pub(super) struct Destination {
    path: PathBuf,
    existed: bool,
}

impl Destination {
    pub fn check(path: &Path, source: &Path) -> Result<Self> {
        let refuse = |reason| Error::InvalidDestination {
            path: path.to_owned(),
            reason,
        };
        if path.as_os_str().is_empty() {
            return Err(refuse("it has no name"));
        }
        // Until the missing directory is made, there is no telling what such a path leads to.
        let mut missing = path.ancestors().take_while(|folder| !folder.exists());
        if missing.any(|folder| folder.ends_with("..")) {
            return Err(refuse("it has \"..\" after a directory that is missing"));
        }
        let existed = path.symlink_metadata().is_ok();
        let is_empty = path.read_dir().is_ok_and(|mut all| all.next().is_none());
        if existed && !is_empty {
            return Err(refuse("it exists, and is not an empty directory"));
        }
        if is_within(path, source) {
            return Err(refuse("it is inside the store"));
        }
        Ok(Self {
            path: path.to_owned(),
            existed,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Removes an incomplete store, which must have been closed.
    pub fn clear(&self) {
        if let Err(error) = self.remove_contents() {
            tracing::warn!(%error, path = %self.path.display(), "cannot remove an incomplete salvage");
        }
    }

    fn remove_contents(&self) -> std::io::Result<()> {
        for entry in self.path.read_dir()? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                std::fs::remove_dir_all(entry.path())?;
            } else {
                std::fs::remove_file(entry.path())?;
            }
        }
        if !self.existed {
            std::fs::remove_dir(&self.path)?;
        }
        Ok(())
    }
}

/// Whether `path`, which need not exist, is in the directory `folder`.
fn is_within(path: &Path, folder: &Path) -> bool {
    let (Ok(path), Ok(folder)) = (std::path::absolute(path), folder.canonicalize()) else {
        return false;
    };
    let nearest = path.ancestors().find_map(|path| path.canonicalize().ok());
    nearest.is_some_and(|nearest| nearest.starts_with(folder))
}
