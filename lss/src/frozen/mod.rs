//! A store's files as they were at one moment, for a reader that takes no lock.
//!
//! 1. Every file that the checkpoint needs is held open. The writer can remove their names, but the disk
//!    space is freed only when the reader closes them or dies. So the writer never waits for a reader,
//!    and a reader pins at most one checkpoint's files.
//! 2. A segment is only ever appended to, so the pages that a checkpoint refers to never change.
//! 3. The log's end is found between two readings of the same checkpoint. So no file is missing, and no
//!    record depends on a later checkpoint, as the commit of a bulk load would.
//! 4. The list of children is the same before and after. So every child that the parent refers to is there.
//! 5. The ends of the store's log and of its children's are probed in rounds, until a round finds no change. At the
//!    start of that round they all had those ends at once. If writers allow no such round, each log is still
//!    frozen at a moment of its own, and no child's is earlier than its parent's.

mod checkpoint_files;
mod log_files;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use self::checkpoint_files::CheckpointFiles;
use self::log_files::LogFiles;
use crate::directory::Directory;
use crate::storage::{File, Overlay, Storage};
use crate::store::{holds_store, refuse_unfinished_backup};
use crate::{Error, Result};

const ATTEMPTS_MAX: usize = 10_000;
const PROBING_ATTEMPTS_MAX: usize = 100;
const PROBING_ROUNDS_MAX: usize = 1000;

/// The files of a store and of its children, as they were at one moment.
#[derive(Debug)]
pub struct FrozenStore {
    directory: Arc<Directory>,
    checkpoint: Arc<CheckpointFiles>,
    logs: LogFiles,
    /// An error is kept until someone asks for that child.
    children: BTreeMap<String, Result<Arc<Self>>>,
}

impl FrozenStore {
    /// Freezes the store in `storage`.
    pub fn new(storage: Arc<dyn Storage>) -> Result<Arc<Self>> {
        Self::freeze(Directory::new(storage), None)
    }

    /// Freezes the same store as it is now.
    pub fn again(self: &Arc<Self>) -> Result<Arc<Self>> {
        Self::freeze(self.directory.clone(), Some(self.clone()))
    }

    fn freeze(directory: Arc<Directory>, mut earlier: Option<Arc<Self>>) -> Result<Arc<Self>> {
        for attempt in 0..ATTEMPTS_MAX {
            let mut frozen = Self::open(directory.clone(), earlier.as_deref())?;
            let probes = !frozen.children.is_empty() && attempt < PROBING_ATTEMPTS_MAX;
            for _ in 0..PROBING_ROUNDS_MAX {
                if !probes || !frozen.extend_logs()? {
                    break;
                }
            }
            if !(probes && frozen.has_missed_writes()?) && frozen.is_current()? {
                return Ok(Arc::new(frozen));
            }
            // The next attempt is quicker, since it opens only the segments of new checkpoints.
            earlier = Some(Arc::new(frozen));
        }
        let path = directory.storage.path().to_owned();
        Err(Error::Locked { path })
    }

    fn open(directory: Arc<Directory>, earlier: Option<&Self>) -> Result<Self> {
        if !holds_store(&directory)? {
            let path = directory.storage.path().to_owned();
            return Err(Error::NotFound { path });
        }
        refuse_unfinished_backup(&directory)?;
        let names = directory.child_names()?;
        let checkpoint =
            CheckpointFiles::open(&directory, earlier.map(|earlier| &earlier.checkpoint))?;
        let logs = LogFiles::open(&directory, checkpoint.first_log())?;
        let mut children = BTreeMap::new();
        for name in names {
            let earlier = earlier.and_then(|earlier| earlier.child(&name).ok());
            match Self::open(
                Directory::new(directory.storage.part(&name, true)),
                earlier.as_deref(),
            ) {
                Err(error @ Error::TooManyFiles { .. }) => return Err(error),
                child => children.insert(name, child.map(Arc::new)),
            };
        }
        Ok(Self {
            directory,
            checkpoint,
            logs,
            children,
        })
    }

    /// Takes one round of probes, before anyone shares the children. Returns whether any log had grown (5).
    fn extend_logs(&mut self) -> Result<bool> {
        let mut has_grown = self.logs.extend()?;
        for child in self
            .children
            .values_mut()
            .flatten()
            .filter_map(Arc::get_mut)
        {
            has_grown |= child.extend_logs()?;
        }
        Ok(has_grown)
    }

    fn has_missed_writes(&self) -> Result<bool> {
        let mut children = self.children.values().flatten();
        children.try_fold(self.logs.has_missed_writes()?, |any, child| {
            Ok(any || child.has_missed_writes()?)
        })
    }

    /// Whether nothing has changed since [`Self::open`], except that the last log files have grown (3, 4).
    fn is_current(&self) -> Result<bool> {
        let directory = &self.directory;
        let children = self.children.iter().map(|(name, child)| match child {
            Ok(child) => child.is_current(),
            // It was being created, and the parent may refer to it by now.
            Err(Error::NotFound { .. }) => Ok(!holds_store(&Directory::new(
                directory.storage.part(name, true),
            ))?),
            Err(_) => Ok(true),
        });
        let children: Result<Vec<bool>> = children.collect();
        // A child that has been removed gives an error, so this comes first.
        Ok(directory.child_names()?.iter().eq(self.children.keys())
            && children?.into_iter().all(|is_current| is_current)
            && self.checkpoint.is_current(directory)?
            && !self.logs.has_rotated(directory)?)
    }

    /// The files, for [`Store::open`](crate::Store::open) or a [`LogReader`](crate::LogReader).
    pub fn storage(self: &Arc<Self>) -> Arc<dyn Storage> {
        Arc::new(Overlay::new(
            self.directory.storage.clone(),
            Some(self.clone()),
        ))
    }

    /// The store's directory itself.
    pub fn live_storage(&self) -> Arc<dyn Storage> {
        self.directory.storage.clone()
    }

    /// The child store called `name`.
    pub fn child(&self, name: &str) -> Result<Arc<Self>> {
        self.children.get(name).cloned().unwrap_or_else(|| {
            let path = self.directory.storage.part(name, true).path().to_owned();
            Err(Error::NotFound { path })
        })
    }

    /// The names of the child stores, sorted.
    pub fn child_names(&self) -> Vec<String> {
        self.children.keys().cloned().collect()
    }

    /// Whether only the log can differ from that of `earlier`, from which this was frozen again.
    pub fn has_checkpoint_of(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(&self.checkpoint, &earlier.checkpoint)
    }

    /// Whether no write to the store or to a child has begun since `earlier` was frozen.
    pub fn is_unchanged_since(&self, earlier: &Self) -> bool {
        let is_same = |(own, other): (&Result<Arc<Self>>, &Result<Arc<Self>>)| match (own, other) {
            (Ok(own), Ok(other)) => own.is_unchanged_since(other),
            _ => own.is_err() && other.is_err(),
        };
        self.has_checkpoint_of(earlier)
            && self.logs.end == earlier.logs.end
            && self.children.keys().eq(earlier.children.keys())
            && (self.children.values().zip(earlier.children.values())).all(is_same)
    }

    pub(crate) fn file_names(&self) -> Vec<String> {
        self.checkpoint.names().chain(self.logs.names()).collect()
    }

    pub(crate) fn file(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.checkpoint.file(name);
        (file.or_else(|| self.logs.file(name))).ok_or_else(|| ErrorKind::NotFound.into())
    }
}
