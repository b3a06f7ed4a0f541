//! Output directories that appear whole or not at all.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::draft::{Draft, folder_of};

/// It is written as a [`Draft`] until it is finished. Dropping it before then removes what was written.
pub struct WholeDirectory {
    destination: PathBuf,
    draft: Draft,
}

impl WholeDirectory {
    /// `destination` must be missing or empty. The folders above it are created.
    pub fn create(destination: &Path) -> Result<Self> {
        let name = destination.display();
        let is_empty = destination
            .read_dir()
            .is_ok_and(|mut files| files.next().is_none());
        ensure!(
            is_empty || !destination.exists(),
            "{name} already exists; name a new directory"
        );
        let draft = std::fs::create_dir_all(folder_of(destination))
            .and_then(|()| Draft::beside(destination))
            .with_context(|| format!("cannot write {name}"))?;
        Ok(Self {
            destination: destination.to_owned(),
            draft,
        })
    }

    /// Where the caller creates and fills the directory. Nothing is there yet.
    pub fn path(&self) -> PathBuf {
        self.draft.path()
    }

    /// Gives the directory its name. The caller must have synced and closed everything in it.
    pub fn finish(self) -> Result<()> {
        self.draft
            .publish(&self.destination)
            .with_context(|| format!("cannot write {}", self.destination.display()))
    }
}
