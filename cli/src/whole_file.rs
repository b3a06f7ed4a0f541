//! Output files that appear whole or not at all.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::{Builder, NamedTempFile};

/// It has a temporary name, beside its own, until it is finished.
pub struct WholeFile {
    path: PathBuf,
    file: BufWriter<NamedTempFile>,
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| *parent != Path::new(""))
        .unwrap_or(Path::new("."))
}

/// Makes a change to the names in the folder of `path` durable.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(folder_of(path))?.sync_all()
    } else {
        Ok(())
    }
}

impl WholeFile {
    pub fn create(path: &Path) -> Result<Self> {
        ensure!(
            !path.exists() || path.is_file(),
            "{} is not a regular file",
            path.display()
        );
        // As any new file: the library's own would be for its owner alone.
        let file = Builder::new()
            .prefix(".chainleaf")
            .make_in(folder_of(path), |name| File::create_new(name));
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self {
            path: path.to_owned(),
            file: BufWriter::with_capacity(1 << 16, file),
        })
    }

    /// Has later writes overwrite the start.
    pub fn rewind(&mut self) -> io::Result<()> {
        self.file.rewind()
    }

    pub fn finish(self) -> Result<()> {
        let finish = || {
            let file = self.file.into_inner()?;
            file.as_file().sync_all()?;
            file.persist(&self.path)?;
            sync_folder_of(&self.path)
        };
        finish().with_context(|| format!("cannot write {}", self.path.display()))
    }
}

impl Write for WholeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
