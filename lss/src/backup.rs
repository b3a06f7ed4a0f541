//! Copies a store's files to another directory.
//!
//! The copy's first file is a marker, and its last step renames that marker to `checkpoint`. So an
//! interrupted copy cannot be opened, and the next attempt recognizes it and replaces it.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::directory::Directory;
use crate::file_kind::FileKind;
use crate::storage::{Access, Storage};
use crate::store::{destroy, holds_store, lock};
use crate::{Checkpoint, Error, OpenMode, Result, SegmentReader, Store, log};

const MARKER_NAME: &str = "checkpoint.backup";
const COPY_BYTES: u64 = 1 << 20;

/// Whether `directory` holds a backup that failed or was interrupted.
pub(crate) fn is_unfinished(directory: &Arc<Directory>) -> Result<bool> {
    let names = directory.list()?;
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    Ok(has(MARKER_NAME) && !has(&FileKind::Checkpoint.name(0)))
}

impl Store {
    /// Makes a new store in `destination` that holds the last checkpoint. If `with_log` is set it
    /// also gets the write-ahead log, which nobody may be writing. `complete` is given the
    /// checkpoint and a reader of the copied pages, and the copy becomes a store only if `complete`
    /// succeeds.
    pub fn copy_to<E: From<Error>>(
        &self,
        destination: Arc<dyn Storage>,
        with_log: bool,
        complete: impl FnOnce(&Checkpoint, &SegmentReader) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let target = Directory::new(destination);
        let _lock = lock(&target, OpenMode::Create)?;
        if is_unfinished(&target)? {
            clear(&target)?;
        } else if holds_store(&target)? {
            let path = target.storage.path().to_owned();
            return Err(Error::io("back up to", path, ErrorKind::AlreadyExists.into()).into());
        }

        let copy = || {
            let pinned = self.pin_checkpoint()?;
            let checkpoint = &pinned.checkpoint;
            target.create(MARKER_NAME, Access::Bytes)?;
            target.sync()?;
            self.copy_files(checkpoint, with_log, &target)?;
            complete(checkpoint, &SegmentReader::new(target.clone()))?;
            Ok(checkpoint.publish_through(MARKER_NAME, &target, pinned.format)?)
        };
        copy().inspect_err(|_| {
            if let Err(error) = clear(&target) {
                tracing::warn!(%error, "cannot remove a backup that failed");
            }
        })
    }

    fn copy_files(
        &self,
        checkpoint: &Checkpoint,
        with_log: bool,
        target: &Arc<Directory>,
    ) -> Result<()> {
        log::create_file(target, checkpoint.cut.file)?;
        for number in self.directory.numbers(FileKind::Log)? {
            if with_log && number >= checkpoint.cut.file {
                self.copy_file(&FileKind::Log.name(number), None, target)?;
            }
        }
        for (id, used) in checkpoint.segments.iter() {
            self.copy_file(&id.file_name(), Some(used.file_bytes), target)?;
        }
        target.sync()
    }

    /// Copies the first `bytes` of a file, or all of it.
    fn copy_file(&self, name: &str, bytes: Option<u64>, target: &Arc<Directory>) -> Result<()> {
        let from = self.directory.open(name, Access::Bytes)?;
        let to = target.create(name, Access::Bytes)?;
        let bytes = bytes.map_or_else(|| from.size(), Ok)?;
        let mut buffer = vec![0; bytes.min(COPY_BYTES) as usize];
        for offset in (0..bytes).step_by(COPY_BYTES as usize) {
            let part = &mut buffer[..(bytes - offset).min(COPY_BYTES) as usize];
            if from.read_at(offset, part)? < part.len() {
                return Err(from.damaged(offset, "it is shorter than the checkpoint says"));
            }
            to.write_at(offset, part)?;
        }
        to.sync()
    }
}

/// Removes the files of an unfinished copy from `target`, except for its marker.
fn clear(target: &Arc<Directory>) -> Result<()> {
    let names = target.list()?;
    if !names.iter().any(|name| name == MARKER_NAME) {
        return Ok(());
    }
    let path = target.storage.path();
    let parts = target.storage.parts();
    for name in parts.map_err(|cause| Error::io("list the parts of", path.to_owned(), cause))? {
        destroy(&Directory::new(target.storage.part(&name, false)))?;
    }
    for name in names {
        let kinds = [FileKind::Log, FileKind::Segment];
        if kinds.iter().any(|kind| kind.number_in(&name).is_some()) {
            target.remove(&name)?;
        }
    }
    target.sync()
}
