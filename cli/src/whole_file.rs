//! Output files that appear whole or not at all.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::draft::Draft;

/// An output file that is a [`Draft`] until it is finished.
pub struct WholeFile {
    path: PathBuf,
    file: BufWriter<File>,
    /// Declared after `file`, so that the file is closed before the draft is removed.
    draft: Draft,
}

impl WholeFile {
    pub fn create(path: &Path) -> Result<Self> {
        ensure!(
            !path.exists() || path.is_file(),
            "{} is not a regular file",
            path.display()
        );
        let failed = || format!("cannot write {}", path.display());
        let draft = Draft::beside(path).with_context(failed)?;
        let file = File::create_new(draft.path()).with_context(failed)?;
        Ok(Self {
            path: path.to_owned(),
            file: BufWriter::with_capacity(1 << 16, file),
            draft,
        })
    }

    /// Seeks to the start of the file.
    pub fn rewind(&mut self) -> io::Result<()> {
        self.file.rewind()
    }

    /// The file's length in bytes.
    pub fn length(&mut self) -> Result<u64> {
        let flushed = self
            .file
            .flush()
            .and_then(|()| self.file.get_ref().metadata());
        Ok(flushed
            .with_context(|| format!("cannot write {}", self.path.display()))?
            .len())
    }

    pub fn finish(self) -> Result<()> {
        let finish = || {
            self.file.into_inner()?.sync_all()?;
            self.draft.publish(&self.path)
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
