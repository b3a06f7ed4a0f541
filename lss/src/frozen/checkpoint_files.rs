//! Holds a checkpoint's files open, within the process's limit on file descriptors.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::directory::{Directory, NamedFile};
use crate::file_kind::FileKind;
use crate::segment::descriptors_max;
use crate::storage::{Access, File};
use crate::{Checkpoint, Error, Result};

/// The descriptors that a store's checkpoint and log take, roughly.
const OTHER_FILES: usize = 3;

/// The descriptors that all frozen stores hold. They may take half of the process's limit.
static HELD_DESCRIPTORS: AtomicUsize = AtomicUsize::new(0);

/// A checkpoint's own file and its segments. Later freezes share them while the checkpoint stays.
#[derive(Debug)]
pub(super) struct CheckpointFiles {
    identity: Identity,
    pub files: BTreeMap<String, Arc<dyn File>>,
    _descriptors: Descriptors,
}

/// Tells one checkpoint from another, even from an equal one of a store that was made anew.
#[derive(Debug, PartialEq)]
struct Identity {
    checkpoint: Checkpoint,
    inode: Option<u64>,
}

#[derive(Debug)]
struct Descriptors(usize);

impl Descriptors {
    fn take(count: usize, directory: &Directory) -> Result<Self> {
        let (taken, held) = (
            Self(count),
            HELD_DESCRIPTORS.fetch_add(count, Relaxed) + count,
        );
        match held <= descriptors_max() / 2 {
            true => Ok(taken),
            false => Err(Error::TooManyFiles {
                path: directory.storage.path().to_owned(),
            }),
        }
    }
}

impl Drop for Descriptors {
    fn drop(&mut self) {
        HELD_DESCRIPTORS.fetch_sub(self.0, Relaxed);
    }
}

pub(super) fn open_if_present(
    directory: &Arc<Directory>,
    name: &str,
    access: Access,
) -> Result<Option<NamedFile>> {
    match directory.open(name, access) {
        Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => Ok(None),
        Err(Error::Io { cause, .. }) if crate::storage::lacks_descriptors(&cause) => {
            Err(Error::TooManyFiles {
                path: directory.storage.path().to_owned(),
            })
        }
        file => file.map(Some),
    }
}

fn read_checkpoint(directory: &Arc<Directory>) -> Result<(NamedFile, Identity)> {
    let file = directory.open(&FileKind::Checkpoint.name(0), Access::Bytes)?;
    let (checkpoint, _) = Checkpoint::read(&file)?;
    #[cfg(unix)]
    let inode = (file.file.os_file().and_then(|file| file.metadata().ok()))
        .map(|metadata| std::os::unix::fs::MetadataExt::ino(&metadata));
    #[cfg(not(unix))]
    let inode = None;
    Ok((file, Identity { checkpoint, inode }))
}

impl CheckpointFiles {
    /// Opens the current checkpoint's files, unless `earlier` has them. A missing segment is left out: either
    /// the checkpoint is no longer [current](Self::is_current), or reads of its pages will report damage.
    pub fn open(directory: &Arc<Directory>, earlier: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let (own, identity) = read_checkpoint(directory)?;
        if let Some(earlier) = earlier.filter(|earlier| earlier.identity == identity) {
            return Ok(earlier.clone());
        }
        let segments = &identity.checkpoint.segments;
        let descriptors = Descriptors::take(segments.iter().count() + OTHER_FILES, directory)?;
        let mut files = BTreeMap::from([(FileKind::Checkpoint.name(0), own.file)]);
        for name in segments.iter().map(|(id, _)| id.file_name()) {
            let segment = open_if_present(directory, &name, Access::Blocks)?;
            files.extend(segment.map(|segment| (name, segment.file)));
        }
        Ok(Arc::new(Self {
            identity,
            files,
            _descriptors: descriptors,
        }))
    }

    /// The number of the first log file after the checkpoint.
    pub fn first_log(&self) -> u64 {
        self.identity.checkpoint.cut.file
    }

    pub fn is_current(&self, directory: &Arc<Directory>) -> Result<bool> {
        Ok(read_checkpoint(directory)?.1 == self.identity)
    }
}
