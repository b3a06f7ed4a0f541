//! Copies a store's files to another directory.
//!
//! The copy's first file is a marker, and its last step renames that marker to `checkpoint`. So an
//! interrupted copy cannot be opened, and the next attempt recognizes it and replaces it.
//!
//! An incremental copy shares unchanged segments with an earlier copy, by hard links. No store ever
//! changes a segment that it did not create itself, so each copy stays a store of its own.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::directory::{Directory, NamedFile};
use crate::file_kind::FileKind;
use crate::storage::{Access, Buffer, Storage};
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
    /// also gets the write-ahead log, which nobody may be writing. A segment that the earlier copy
    /// in `base` has already is linked, not copied. `complete` is given the
    /// checkpoint and a reader of the copied pages, and the copy becomes a store only if `complete`
    /// succeeds.
    pub fn copy_to<E: From<Error>>(
        &self,
        destination: Arc<dyn Storage>,
        base: Option<Arc<dyn Storage>>,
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
            self.copy_files(checkpoint, base.map(Directory::new), with_log, &target)?;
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
        base: Option<Arc<Directory>>,
        with_log: bool,
        target: &Arc<Directory>,
    ) -> Result<()> {
        log::create_file(target, checkpoint.cut.file)?;
        for number in self.directory.numbers(FileKind::Log)? {
            if with_log && number >= checkpoint.cut.file {
                let name = FileKind::Log.name(number);
                let log = self.directory.open(&name, Access::Bytes)?;
                copy_file(&log, log.size()?, target.create(&name, Access::Bytes)?)?;
            }
        }
        for (id, used) in checkpoint.segments.iter() {
            let (name, bytes) = (id.file_name(), used.file_bytes);
            let segment = self.directory.open(&name, Access::Bytes)?;
            match base
                .as_ref()
                .and_then(|base| base.open(&name, Access::Bytes).ok())
            {
                Some(earlier) if is_copy_of(&segment, bytes, &earlier)? => {
                    let failed = |cause| Error::io("link to", earlier.path.clone(), cause);
                    target.storage.link(&earlier.path, &name).map_err(failed)?;
                }
                _ => copy_file(&segment, bytes, target.create(&name, Access::Bytes)?)?,
            }
        }
        target.sync()
    }

    /// Fails unless `storage` holds a store.
    pub fn check_exists(storage: Arc<dyn Storage>) -> Result<()> {
        let path = storage.path().to_owned();
        match holds_store(&Directory::new(storage))? {
            true => Ok(()),
            false => Err(Error::NotFound { path }),
        }
    }
}

/// Gives `visit` the first `bytes` of `file` in pieces, each with its offset, for as long as it returns
/// true. Returns whether it always did.
fn read_pieces(
    file: &NamedFile,
    bytes: u64,
    mut visit: impl FnMut(u64, &[u8]) -> Result<bool>,
) -> Result<bool> {
    // A frozen store's segments may be open for direct I/O.
    let alignment = file.file.alignment();
    let mut buffer = Buffer::zeroed(
        (bytes.min(COPY_BYTES) as usize).next_multiple_of(alignment),
        alignment,
    );
    for offset in (0..bytes).step_by(COPY_BYTES as usize) {
        let len = (bytes - offset).min(COPY_BYTES) as usize;
        if file.read_at(offset, &mut buffer[..len.next_multiple_of(alignment)])? < len {
            return Err(file.damaged(offset, "it is shorter than the checkpoint says"));
        }
        if !visit(offset, &buffer[..len])? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Copies the first `bytes` of `from`.
fn copy_file(from: &NamedFile, bytes: u64, to: NamedFile) -> Result<()> {
    read_pieces(from, bytes, |offset, piece| {
        to.write_at(offset, piece).map(|()| true)
    })?;
    to.sync()
}

/// Whether `copy` has exactly the first `bytes` of `original`. Its name proves nothing: it may be damaged,
/// or be from another store. If it cannot be read, the answer is no.
fn is_copy_of(original: &NamedFile, bytes: u64, copy: &NamedFile) -> Result<bool> {
    let mut buffer = Vec::new();
    let is_same = |offset, piece: &[u8]| {
        buffer.resize(piece.len(), 0);
        Ok(copy
            .read_at(offset, &mut buffer)
            .is_ok_and(|len| buffer[..len] == *piece))
    };
    Ok(copy.size().is_ok_and(|size| size == bytes) && read_pieces(original, bytes, is_same)?)
}

/// Removes the files of an unfinished copy from `target`, except for its marker.
fn clear(target: &Arc<Directory>) -> Result<()> {
    let names = target.list()?;
    if !names.iter().any(|name| name == MARKER_NAME) {
        return Ok(());
    }
    for name in target.child_names()? {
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
