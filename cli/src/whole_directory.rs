//! Output directories that appear whole or not at all.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::draft::{Draft, folder_of};

/// An output directory that is a [`Draft`] until it is finished. Dropping it earlier removes what
/// was written.
pub struct WholeDirectory {
    destination: PathBuf,
    draft: Draft,
}

#[cfg(not(unix))]
fn is_mount_point(_: &Path) -> bool {
    false
}

#[cfg(unix)]
fn is_mount_point(path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let device = |path: &Path| path.metadata().map(|found| found.dev()).ok();
    device(path).is_some_and(|own| Some(own) != device(folder_of(path)))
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
        let destination = &destination.canonicalize().unwrap_or(destination.to_owned());
        ensure!(
            !is_mount_point(destination),
            "{name} is a mount point, which cannot be replaced; name a new directory inside it"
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

    /// Renames the directory into place. The caller must have synced and closed everything in it.
    pub fn finish(self) -> Result<()> {
        self.draft
            .publish(&self.destination)
            .with_context(|| format!("cannot write {}", self.destination.display()))
    }
}

#[cfg(test)]
#[cfg(unix)]
mod tests {
    use super::*;

    #[test]
    fn a_link_to_an_empty_directory_leads_to_the_output() {
        let folder = tempfile::tempdir().unwrap();
        let (empty, link) = (folder.path().join("empty"), folder.path().join("link"));
        std::fs::create_dir(&empty).unwrap();
        std::os::unix::fs::symlink(&empty, &link).unwrap();
        let output = WholeDirectory::create(&link).unwrap();
        std::fs::create_dir_all(output.path().join("inside")).unwrap();
        output.finish().unwrap();
        assert!(link.is_symlink() && empty.join("inside").is_dir());
    }
}
