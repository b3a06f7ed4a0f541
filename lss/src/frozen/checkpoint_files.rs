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
use crate::store::refuse_later_formats;
use crate::{Checkpoint, Error, Result};

/// The descriptors that a store's checkpoint and log take, roughly.
const OTHER_FILES: usize = 2;

/// The descriptors that all frozen stores hold. They may take half of the process's limit.
static HELD_DESCRIPTORS: AtomicUsize = AtomicUsize::new(0);

/// A checkpoint's own file and its segments. Later freezes share them while the checkpoint stays.
#[derive(Debug)]
pub(super) struct CheckpointFiles {
    identity: Identity,
    files: BTreeMap<String, Arc<HeldFile>>,
}

/// Later checkpoints share it too, for as long as they need it.
#[derive(Debug)]
struct HeldFile {
    file: Arc<dyn File>,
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
    let inode = inode_of(&*file.file);
    Ok((file, Identity { checkpoint, inode }))
}

/// No other file can get this number while `file` is open.
fn inode_of(file: &dyn File) -> Option<u64> {
    let _metadata = file.os_file()?.metadata().ok()?;
    #[cfg(unix)]
    return Some(std::os::unix::fs::MetadataExt::ino(&_metadata));
    #[cfg(not(unix))]
    return None;
}

impl CheckpointFiles {
    /// Opens the current checkpoint's files, unless `earlier` has them. A missing segment is left out: either
    /// the checkpoint is no longer [current](Self::is_current), or reads of its pages will report damage.
    pub fn open(directory: &Arc<Directory>, earlier: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let (own, identity) = read_checkpoint(directory)?;
        if let Some(earlier) = earlier.filter(|earlier| earlier.identity == identity) {
            return Ok(earlier.clone());
        }
        refuse_later_formats(directory, &identity.checkpoint)?;
        let hold = |file: NamedFile, count| {
            let _descriptors = Descriptors::take(count, directory)?;
            Ok(Arc::new(HeldFile {
                file: file.file,
                _descriptors,
            }))
        };
        let mut files = BTreeMap::from([(FileKind::Checkpoint.name(0), hold(own, OTHER_FILES)?)]);
        for name in identity
            .checkpoint
            .segments
            .iter()
            .map(|(id, _)| id.file_name())
        {
            let Some(segment) = open_if_present(directory, &name, Access::Blocks)? else {
                continue;
            };
            let inode = inode_of(&*segment.file);
            let held = match earlier.and_then(|earlier| earlier.files.get(&name)) {
                Some(held) if inode.is_some() && inode == inode_of(&*held.file) => held.clone(),
                _ => hold(segment, 1)?,
            };
            files.insert(name, held);
        }
        Ok(Arc::new(Self { identity, files }))
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.files.keys().cloned()
    }

    pub fn file(&self, name: &str) -> Option<Arc<dyn File>> {
        Some(self.files.get(name)?.file.clone())
    }

    /// The number of the first log file after the checkpoint.
    pub fn first_log(&self) -> u64 {
        self.identity.checkpoint.cut.file
    }

    pub fn is_current(&self, directory: &Arc<Directory>) -> Result<bool> {
        Ok(read_checkpoint(directory)?.1 == self.identity)
    }
}
