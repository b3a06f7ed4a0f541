//! Opens a store's directory, and moves it from one checkpoint to the next.
//!
//! A file is removed only after a durable checkpoint has stopped referring to it, and while no
//! checkpoint is pinned. A removal does not wait for a pin: it is left to a later checkpoint.

use std::any::Any;
use std::collections::btree_map::{BTreeMap, Entry};
use std::io::ErrorKind;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::directory::{Directory, IoStats};
use crate::file_kind::{FileKind, Format, HEADER_BYTES};
use crate::storage::{Access, BLOCK_BYTES, IoMode, Overlay, Storage};
use crate::sync::{AtomicBool, Ordering::Relaxed};
use crate::{
    Checkpoint, Error, Log, Replay, Reserve, Result, SegmentId, SegmentReader, SegmentWriter,
    UnsyncedSegments, log,
};

/// A locked directory of log files and segments.
#[derive(Debug)]
pub struct Store {
    pub(crate) directory: Arc<Directory>,
    pages: SegmentReader,
    /// The version in the checkpoint file.
    format: Mutex<Format>,
    /// Held while the checkpoint file is replaced.
    publishing: Mutex<()>,
    /// Read-locked by everyone who pins a checkpoint. Files are removed only under the write lock.
    pins: RwLock<()>,
    owes_removal: AtomicBool,
    retained_log_bytes: u64,
    /// The space that each log file from before the checkpoint takes, by number.
    retained_log_sizes: Mutex<BTreeMap<u64, u64>>,
    _lock: Box<dyn Any + Send + Sync>,
}

/// What [`Store::open`] may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// Write, and first make an empty store if there is none.
    Create,
    /// Write to a store that exists.
    Existing,
    /// Change nothing. Unless the storage is that of a [`FrozenStore`](crate::FrozenStore), writers are
    /// locked out. New segments are temporary files outside the store.
    ReadOnly,
    /// Like `ReadOnly`, but treat a write-ahead log that cannot be opened as empty.
    Salvage,
}

impl OpenMode {
    fn is_read_only(self) -> bool {
        matches!(self, Self::ReadOnly | Self::Salvage)
    }
}

/// Keeps a checkpoint's files from being removed, until it is dropped.
#[derive(Debug)]
pub struct PinnedCheckpoint<'s> {
    /// The checkpoint, as read from its file.
    pub checkpoint: Checkpoint,
    pub(crate) format: Format,
    _pin: RwLockReadGuard<'s, ()>,
}

/// What an opened store holds, and the means to add to it.
#[derive(Debug)]
pub struct Recovery {
    /// The last checkpoint that was published.
    pub checkpoint: Checkpoint,
    /// The records after it.
    pub replay: Replay,
    /// The writer of new pages.
    pub writer: SegmentWriter,
    /// The space that is held back for a full disk.
    pub reserve: Reserve,
    /// Why the log was taken to be empty, under [`OpenMode::Salvage`].
    pub log_damage: Option<Error>,
}

impl Store {
    /// Opens the store in `storage`. New segments grow to about `segment_bytes`.
    pub fn open(
        storage: Arc<dyn Storage>,
        mode: OpenMode,
        segment_bytes: u64,
    ) -> Result<(Self, Recovery)> {
        Self::open_retaining(storage, mode, segment_bytes, 0)
    }

    /// [`Self::open`], for a store that keeps the newest log files from before its checkpoint: as few
    /// as have `retained_log_bytes` together.
    pub fn open_retaining(
        storage: Arc<dyn Storage>,
        mode: OpenMode,
        segment_bytes: u64,
        retained_log_bytes: u64,
    ) -> Result<(Self, Recovery)> {
        // This starts the read threads now. Otherwise they would inherit the priority of the first
        // thread to miss the cache.
        storage.io_mode();
        let read_only = mode.is_read_only();
        let directory = Directory::new(match read_only {
            true => Arc::new(Overlay::new(storage, None)),
            false => storage,
        });
        let lock = lock(&directory, mode)?;
        refuse_unfinished_backup(&directory)?;
        if !holds_store(&directory)? {
            let empty = Checkpoint::empty();
            log::create_file(&directory, empty.cut.file)?;
            empty.publish(&directory, Format::V1)?;
        }

        let (checkpoint, format) = Checkpoint::load(&directory)?;
        let start_replay = || Replay::start(directory.clone(), checkpoint.cut, read_only);
        let (replay, log_damage) = match start_replay() {
            Err(error @ (Error::Damaged { .. } | Error::Io { .. }))
                if mode == OpenMode::Salvage =>
            {
                log::create_file(&directory, checkpoint.cut.file)?;
                (start_replay()?, Some(error))
            }
            replay => (replay?, None),
        };
        let listed = checkpoint.segments.iter().map(|(id, _)| id.0);
        let found = segments_in(&directory)?.map(|id| id.0);
        refuse_later_formats(&directory, &checkpoint)?;
        let next_id = SegmentId(listed.chain(found).max().unwrap_or(0).saturating_add(1));

        let writer = SegmentWriter::new(directory.clone(), next_id, segment_bytes);
        let pages = SegmentReader::new(directory.clone());
        let reserve = Reserve::open(directory.clone())?;
        let store = Self {
            directory,
            pages,
            format: Mutex::new(format),
            publishing: Mutex::default(),
            pins: RwLock::default(),
            owes_removal: AtomicBool::default(),
            retained_log_bytes,
            retained_log_sizes: Mutex::default(),
            _lock: lock,
        };
        if !read_only {
            // A process can die between renaming a checkpoint and syncing the directory. Files that
            // the checkpoint does not need may be removed only once it is durable.
            store.directory.sync()?;
            store.remove_unreferenced(&checkpoint, next_id)?;
        }
        Ok((
            store,
            Recovery {
                checkpoint,
                replay,
                writer,
                reserve,
                log_damage,
            },
        ))
    }

    /// The reader of the store's pages.
    pub fn pages(&self) -> &SegmentReader {
        &self.pages
    }

    /// The version of the format that the store has.
    pub fn format(&self) -> Format {
        *self.format.lock()
    }

    /// Raises the store's version to `needed`, durably, unless it is there already. Call it before
    /// storing anything that an earlier version cannot hold, so that a release which knows only that
    /// version refuses the store instead of misreading it.
    pub fn require_format(&self, needed: Format) -> Result<()> {
        if self.format() < needed {
            let _publishing = self.publishing.lock();
            let (checkpoint, stored) = Checkpoint::load(&self.directory)?;
            checkpoint.publish(&self.directory, needed.max(stored))?;
            *self.format.lock() = needed.max(stored);
        }
        Ok(())
    }

    /// Makes `checkpoint` the one that the next open starts from. It must have been taken at the
    /// log's latest rotation. Only one thread at a time may publish.
    pub fn publish(
        &self,
        checkpoint: &Checkpoint,
        unsynced: &UnsyncedSegments,
        log: &Log,
    ) -> Result<()> {
        for (&id, file) in &unsynced.files {
            if checkpoint.segments.contains(id) {
                file.sync()?;
            }
        }
        if self.retained_log_bytes > 0 {
            log.sync_through(checkpoint.cut.sequence)?;
        }
        self.directory.sync()?;
        let publishing = self.publishing.lock();
        checkpoint.publish(&self.directory, self.format())?;
        drop(publishing);
        log.supersede(checkpoint.cut);
        Ok(())
    }

    /// Frees what only earlier checkpoints needed, once `checkpoint` has been published.
    pub fn remove_superseded(
        &self,
        checkpoint: &Checkpoint,
        unsynced: &UnsyncedSegments,
    ) -> Result<()> {
        self.remove_unreferenced(checkpoint, unsynced.first_later)
    }

    fn remove_unreferenced(&self, checkpoint: &Checkpoint, first_later: SegmentId) -> Result<()> {
        // If a pin or an error stops the removal, a later checkpoint removes the files.
        self.owes_removal.store(true, Relaxed);
        let Some(_unpinned) = self.pins.try_write() else {
            return Ok(());
        };
        let first_kept_log = self.first_kept_log(checkpoint)?;
        for name in self.directory.list()? {
            let segment = FileKind::Segment
                .number_in(&name)
                .and_then(|n| n.try_into().ok());
            if let Some(id) = segment.map(SegmentId) {
                if id < first_later && !checkpoint.segments.contains(id) {
                    self.directory.remove(&name)?;
                    self.pages.close(id);
                }
            } else if FileKind::Log
                .number_in(&name)
                .is_some_and(|n| n < first_kept_log)
            {
                self.directory.remove(&name)?;
            }
        }
        self.owes_removal.store(false, Relaxed);
        Ok(())
    }

    fn first_kept_log(&self, checkpoint: &Checkpoint) -> Result<u64> {
        let (mut first, mut bytes) = (checkpoint.cut.file, 0);
        let sizes = &mut *self.retained_log_sizes.lock();
        while bytes < self.retained_log_bytes && first > 1 {
            bytes += *match sizes.entry(first - 1) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => match self
                    .directory
                    .open(&FileKind::Log.name(first - 1), Access::Bytes)
                {
                    Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => break,
                    file => new.insert(file?.size()?.max(BLOCK_BYTES as u64)),
                },
            };
            first -= 1;
        }
        *sizes = sizes.split_off(&first);
        Ok(first)
    }

    /// The store's directory.
    pub fn storage(&self) -> Arc<dyn Storage> {
        self.directory.storage.clone()
    }

    /// Whether files that the checkpoint does not need are left, because of a pin or a failure.
    pub fn owes_removal(&self) -> bool {
        self.owes_removal.load(Relaxed)
    }

    /// Whether a checkpoint could remove such files now.
    pub fn can_remove_files(&self) -> bool {
        self.owes_removal() && !self.pins.is_locked()
    }

    /// Returns at a moment when no checkpoint is pinned.
    pub fn wait_for_pins(&self) {
        drop(self.pins.write());
    }

    /// Reads the checkpoint file, and keeps its segments on disk.
    pub fn pin_checkpoint(&self) -> Result<PinnedCheckpoint<'_>> {
        let pin = self.pins.read();
        let (checkpoint, format) = Checkpoint::load(&self.directory)?;
        Ok(PinnedCheckpoint {
            checkpoint,
            format,
            _pin: pin,
        })
    }

    /// The error for a checkpoint whose checksum matches but whose root the caller cannot decode.
    pub fn reject_checkpoint(&self, reason: &str) -> Error {
        let path = self.directory.path(&FileKind::Checkpoint.name(0));
        Error::damaged(path, HEADER_BYTES as u64, reason)
    }

    /// The directory of the child store called `name`.
    pub fn part(&self, name: &str, read_only: bool) -> Arc<dyn Storage> {
        self.directory.storage.part(name, read_only)
    }

    /// The names of the child stores.
    pub fn part_names(&self) -> Result<Vec<String>> {
        self.directory.child_names()
    }

    /// Removes the child store called `name`, which must not be open.
    pub fn destroy_part(&self, name: &str) -> Result<()> {
        let directory = Directory::new(self.part(name, false));
        let _lock = lock(&directory, OpenMode::Create)?;
        destroy(&directory)
    }

    /// Removes this store, which must be a child store.
    pub fn destroy(&self) -> Result<()> {
        destroy(&self.directory)
    }

    /// Fails if a sync has failed.
    pub fn check_writable(&self) -> Result<()> {
        self.directory.check_writable()
    }

    /// The total length of the store's files, excluding its reserve.
    pub fn disk_bytes(&self) -> Result<u64> {
        let is_ours = |name: &String| {
            let numbered = FileKind::Log
                .number_in(name)
                .or(FileKind::Segment.number_in(name));
            numbered.is_some() || *name == FileKind::Checkpoint.name(0)
        };
        let size = |name: String| match self.directory.open(&name, Access::Bytes) {
            // A checkpoint has removed it since the listing.
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => Ok(0),
            file => file?.size(),
        };
        self.directory
            .list()?
            .into_iter()
            .filter(is_ours)
            .map(size)
            .sum()
    }

    /// The error for work that would need `needed_bytes` of a disk that has only `free_bytes`.
    pub fn refuse_for_space(&self, needed_bytes: u64, free_bytes: u64) -> Error {
        let reason = format!(
            "the disk is full: {needed_bytes} bytes are needed, and {free_bytes} are free; \
             delete data or free some space"
        );
        let cause = std::io::Error::new(ErrorKind::StorageFull, reason);
        Error::io("write to", self.directory.storage.path().to_owned(), cause)
    }

    /// The error for a copy into this store, which already has data.
    pub fn refuse_to_overwrite(&self) -> Error {
        let path = self.directory.storage.path().to_owned();
        Error::io("copy to", path, ErrorKind::AlreadyExists.into())
    }

    /// How many more bytes the disk can take, if that is known.
    pub fn free_bytes(&self) -> Option<u64> {
        self.directory.storage.free_bytes()
    }

    /// Creates a temporary file in the store's folder.
    #[doc(hidden)]
    pub fn create_spill_file(&self) -> Result<crate::SpillFile> {
        crate::SpillFile::create(self.directory.clone())
    }

    /// The store's I/O since it was opened.
    pub fn io_stats(&self) -> IoStats {
        self.directory.stats()
    }

    /// How reads reach the device.
    pub fn io_mode(&self) -> IoMode {
        self.directory.storage.io_mode()
    }
}

fn segments_in(directory: &Directory) -> Result<impl Iterator<Item = SegmentId> + use<>> {
    let numbers = directory.numbers(FileKind::Segment)?.into_iter();
    Ok(numbers
        .filter_map(|number| number.try_into().ok())
        .map(SegmentId))
}

/// Fails if a file that the checkpoint does not cover has an unknown format version. A later
/// release may have created such files and crashed before its first checkpoint, and recovery would
/// remove or truncate them unread. The files that the checkpoint covers cannot have a later format
/// than the checkpoint itself.
pub(crate) fn refuse_later_formats(
    directory: &Arc<Directory>,
    checkpoint: &Checkpoint,
) -> Result<()> {
    let logs = directory.numbers(FileKind::Log)?.into_iter();
    let logs = logs
        .filter(|&number| number > checkpoint.cut.file)
        .map(|number| (FileKind::Log, number));
    let unlisted = segments_in(directory)?
        .filter(|&id| !checkpoint.segments.contains(id))
        .map(|id| (FileKind::Segment, id.0.into()));
    for (kind, number) in logs.chain(unlisted) {
        let file = directory.open(&kind.name(number), Access::Bytes);
        match file.and_then(|file| file.check_header(kind, number)) {
            // A writer has removed it since the listing.
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => {}
            // The file's creation was interrupted.
            Err(Error::Damaged { .. }) => {}
            checked => checked?,
        }
    }
    Ok(())
}

pub(crate) fn refuse_unfinished_backup(directory: &Arc<Directory>) -> Result<()> {
    if crate::backup::is_unfinished(directory)? {
        let cause = std::io::Error::other("it is a backup that did not finish");
        return Err(Error::io(
            "open",
            directory.storage.path().to_owned(),
            cause,
        ));
    }
    Ok(())
}

pub(crate) fn destroy(Directory { storage, .. }: &Directory) -> Result<()> {
    storage
        .destroy()
        .map_err(|cause| Error::io("remove", storage.path().to_owned(), cause))
}

pub(crate) fn lock(
    directory: &Arc<Directory>,
    mode: OpenMode,
) -> Result<Box<dyn Any + Send + Sync>> {
    let (storage, path) = (&directory.storage, directory.storage.path().to_owned());
    if mode == OpenMode::Create {
        storage
            .create_directory()
            .map_err(|cause| Error::io("create", path.clone(), cause))?;
    } else if !holds_store(directory)? {
        return Err(Error::NotFound { path });
    }
    storage
        .lock(mode.is_read_only())
        .map_err(|cause| match cause.kind() {
            ErrorKind::WouldBlock => Error::Locked { path },
            _ => Error::io("lock", path, cause),
        })
}

/// Whether there is a store, complete or not. An interrupted creation leaves only an empty first
/// log file, and does not count.
pub(crate) fn holds_store(directory: &Arc<Directory>) -> Result<bool> {
    let names = match directory.list() {
        Err(error)
            if matches!(
                error.io_kind(),
                Some(ErrorKind::NotFound | ErrorKind::NotADirectory)
            ) =>
        {
            return Ok(false);
        }
        names => names?,
    };
    for name in names {
        let has_data = match FileKind::Log.number_in(&name) {
            Some(1) => match directory.open(&name, Access::Bytes) {
                // A writer has removed it since the listing.
                Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => true,
                file => file?.size()? > HEADER_BYTES as u64,
            },
            Some(_) => true,
            None => FileKind::Segment.number_in(&name).is_some(),
        };
        if has_data || name == FileKind::Checkpoint.name(0) {
            return Ok(true);
        }
    }
    Ok(false)
}
