//! Appends pages to segments, many to a write.
//!
//! 1. A page has its address at once, but can be read only after [`SegmentWriter::write`], or after
//!    [`SegmentWriter::start_write`] and then [`SegmentWriter::await_write`].
//! 2. Every write starts on a fresh block, so a torn one cannot harm a synced page.
//! 3. A segment is appended to only by the writer that created it, and not after a failed write.
//! 4. A segment is synced through the handle that wrote it. Linux may forget an error of writeback
//!    once no handle is open.
//! 5. Short-lived pages go to segments of their own, which become wholly dead without any cleaning.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::started_write::StartedWrite;
use super::{PageAddress, SegmentId, SegmentTable, WritePosition};
use crate::directory::{Directory, NamedFile};
use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::{Access, BLOCK_BYTES};
use crate::{Error, Result};

/// With these two limits, every offset in a segment fits in 32 bits.
const PAGE_BYTES_MAX: usize = 3 << 30;
const SEGMENT_BYTES_MAX: u64 = 512 << 20;

/// If more segments than this await a checkpoint's sync, the oldest is synced at once, so that its
/// handle can be closed.
const UNSYNCED_FILES_MAX: usize = 32;

/// The staging buffer is reused, since an allocator would keep a freed one for each thread that has
/// written. It keeps the capacity of the last write, up to this.
const KEPT_BYTES_MAX: usize = 1 << 20;

type Files = BTreeMap<SegmentId, Arc<NamedFile>>;

/// The one writer of a store's pages.
#[derive(Debug)]
pub struct SegmentWriter {
    directory: Arc<Directory>,
    segment_bytes: u64,
    next_id: SegmentId,
    /// The segment that [`Self::append`] adds to.
    active: Option<Active>,
    /// The segment that [`Self::write_short_lived`] adds to, for each [`Lane`] (5).
    short_lived: [Option<Active>; 2],
    staged: Vec<u8>,
    /// A write to the end of `active`, whose size already includes it.
    started: Option<StartedWrite>,
    /// The lengths of the segments written since [`Self::seal`].
    grown: BTreeMap<SegmentId, u64>,
    /// The segments in `grown` that have not been synced.
    unsynced: Files,
    written_bytes: u64,
}

#[derive(Debug)]
struct Active {
    id: SegmentId,
    file: Arc<NamedFile>,
    size: u64,
}

/// Which series of segments takes some short-lived pages. The two never share a file.
#[derive(Clone, Copy, Debug)]
pub enum Lane {
    /// For the pages themselves.
    Main,
    /// For copies that must survive the loss of a file in the other lane.
    Spare,
}

/// What must be synced before a checkpoint may refer to the pages written so far.
#[derive(Debug)]
pub struct UnsyncedSegments {
    pub(crate) files: Files,
    /// This segment and later ones were started after the checkpoint.
    pub(crate) first_later: SegmentId,
}

impl UnsyncedSegments {
    /// Adds the unsynced segments of an earlier checkpoint that was never published.
    pub fn absorb(&mut self, earlier: Self) {
        self.files.extend(earlier.files);
    }

    /// Syncs the segments now.
    pub fn sync(self) -> Result<()> {
        self.files.values().try_for_each(|file| file.sync())
    }
}

impl SegmentWriter {
    pub(crate) fn new(directory: Arc<Directory>, next_id: SegmentId, segment_bytes: u64) -> Self {
        Self {
            directory,
            segment_bytes: segment_bytes.min(SEGMENT_BYTES_MAX),
            next_id,
            active: None,
            short_lived: [None, None],
            staged: Vec::new(),
            started: None,
            grown: BTreeMap::new(),
            unsynced: Files::new(),
            written_bytes: 0,
        }
    }

    /// Sets the size at which a segment is full.
    pub fn set_segment_bytes(&mut self, bytes: u64) {
        self.segment_bytes = bytes.min(SEGMENT_BYTES_MAX);
    }

    /// Forgets the pages that wait for [`Self::write`]. Their addresses become invalid.
    pub fn discard_staged(&mut self) {
        let _nothing_refers_to_its_pages = self.await_write();
        if self.active.as_ref().is_some_and(|active| active.size == 0) {
            self.staged.truncate(HEADER_BYTES);
        } else {
            self.staged.clear();
        }
    }

    /// Hands over the full segments that have not been synced. The caller must sync them before it
    /// publishes a checkpoint.
    pub fn take_full_segments(&mut self) -> UnsyncedSegments {
        let open: Vec<SegmentId> = self.open_segments().collect();
        let full = self.unsynced.extract_if(.., |id, _| !open.contains(id));
        UnsyncedSegments {
            files: full.collect(),
            first_later: self.next_id,
        }
    }

    fn open_segments(&self) -> impl Iterator<Item = SegmentId> {
        let open = self.active.iter().chain(self.short_lived.iter().flatten());
        open.map(|active| active.id)
    }

    /// The position after every page that [`Self::append`] has placed, and before all later ones.
    /// Nothing may be staged.
    pub fn position(&self) -> WritePosition {
        let (segment, offset) = match &self.active {
            Some(active) => (active.id, active.size as u32),
            None => (self.next_id, 0),
        };
        WritePosition { segment, offset }
    }

    /// Makes sure that every new page comes after `position`, which an earlier writer of this store
    /// gave. The segment that it names may have been removed since.
    pub fn resume_after(&mut self, position: WritePosition) {
        let after = SegmentId(position.segment.0.saturating_add(1));
        self.next_id = self.next_id.max(after);
    }

    /// The bytes that wait for [`Self::write`].
    pub fn staged_bytes(&self) -> usize {
        self.staged.len()
    }

    /// The bytes written since the last call or [`Self::seal`], with their padding.
    pub fn take_written_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.written_bytes)
    }

    /// Stages `page`. After an error, here or in [`Self::write`], the address of every page that
    /// was still staged is invalid.
    pub fn append(&mut self, page: &[u8]) -> Result<PageAddress> {
        self.end_segment_if_full()?;
        self.stage(page)
    }

    /// Writes what is staged, and then the pages that `fill` passes to its argument, which returns
    /// their addresses. Those pages are adjacent in one segment of short-lived pages (5).
    pub fn write_short_lived<T>(
        &mut self,
        lane: Lane,
        fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<PageAddress>) -> Result<T>,
    ) -> Result<T> {
        self.write()?;
        std::mem::swap(&mut self.active, &mut self.short_lived[lane as usize]);
        let result = self.end_segment_if_full().and_then(|()| {
            let filled = fill(&mut |page| self.stage(page))?;
            self.write().map(|()| filled)
        });
        if result.is_err() {
            self.staged.clear();
            self.active = None;
        }
        std::mem::swap(&mut self.active, &mut self.short_lived[lane as usize]);
        result
    }

    fn end_segment_if_full(&mut self) -> Result<()> {
        let is_full =
            |active: &Active| active.size + self.staged.len() as u64 >= self.segment_bytes;
        if self.active.as_ref().is_some_and(is_full) {
            self.write()?;
            self.active = None;
        }
        Ok(())
    }

    fn stage(&mut self, page: &[u8]) -> Result<PageAddress> {
        let active = match self.active.take() {
            Some(active) => active,
            None => self.start_segment()?,
        };
        if page.len() > PAGE_BYTES_MAX {
            let (path, cause) = (active.file.path.clone(), io::ErrorKind::FileTooLarge);
            self.active = Some(active);
            self.discard_staged();
            return Err(Error::io("write", path, cause.into()));
        }
        let offset = (active.size + self.staged.len() as u64) as u32;
        let address = PageAddress {
            segment: active.id,
            offset,
            len: page.len() as u32,
        };
        self.staged.extend_from_slice(&address.checksum(page));
        self.staged.extend_from_slice(page);
        self.active = Some(active);
        Ok(address)
    }

    fn start_segment(&mut self) -> Result<Active> {
        if self.unsynced.len() >= UNSYNCED_FILES_MAX
            && let Some((_, oldest)) = self.unsynced.pop_first()
        {
            oldest.sync()?;
        }
        let id = self.next_id;
        let Some(next) = id.0.checked_add(1) else {
            let cause = io::Error::other("the store has used every number for a segment");
            return Err(Error::io(
                "create",
                self.directory.path(&id.file_name()),
                cause,
            ));
        };
        let file = Arc::new(self.directory.create(&id.file_name(), Access::Blocks)?);
        self.next_id = SegmentId(next);
        self.staged.clear();
        self.staged.extend(FileKind::Segment.header(id.0.into()));
        Ok(Active { id, file, size: 0 })
    }

    /// Hands the staged pages to the operating system.
    pub fn write(&mut self) -> Result<()> {
        self.write_staged(StartedWrite::on_this_thread)?;
        self.await_write()
    }

    /// Awaits the previous write, and starts to write the staged pages. More pages can be staged
    /// while the device works.
    pub fn start_write(&mut self) -> Result<()> {
        self.write_staged(StartedWrite::in_background)
    }

    fn write_staged(
        &mut self,
        start: fn(&Arc<NamedFile>, u64, &[u8]) -> StartedWrite,
    ) -> Result<()> {
        self.await_write()?;
        let Some(active) = self.active.as_mut().filter(|_| !self.staged.is_empty()) else {
            return Ok(());
        };
        let len = self.staged.len().next_multiple_of(BLOCK_BYTES);
        self.staged.resize(len, 0);
        self.started = Some(start(&active.file, active.size, &self.staged));
        active.size += len as u64;
        self.staged.clear();
        self.staged.shrink_to(len.min(KEPT_BYTES_MAX));
        Ok(())
    }

    /// Waits for the write that [`Self::start_write`] began, if there is one. After an error, the
    /// addresses of its pages are invalid, and so are those of the pages staged since.
    pub fn await_write(&mut self) -> Result<()> {
        let (Some(started), Some(active)) = (self.started.take(), &self.active) else {
            return Ok(());
        };
        let offset = started.offset;
        if let Err(error) = started.wait() {
            // On a full disk, the part that was written is space that others need.
            let _left_to_a_checkpoint = match offset {
                0 => self.directory.remove(&active.id.file_name()),
                size => active.file.truncate(size),
            };
            self.active = None;
            self.staged.clear();
            return Err(error);
        }
        self.grown.insert(active.id, active.size);
        self.unsynced.insert(active.id, active.file.clone());
        self.written_bytes += active.size - offset;
        Ok(())
    }

    /// Every segment that can hold a live page: those of `checkpointed`, and those written since.
    pub fn all_segments(&self, checkpointed: &SegmentTable) -> BTreeSet<SegmentId> {
        let listed = checkpointed.iter().map(|(id, _)| id);
        listed
            .chain(self.grown.keys().copied())
            .chain(self.open_segments())
            .collect()
    }

    /// Makes sure that no later page goes into any of `segments`.
    pub fn avoid(&mut self, segments: &BTreeSet<SegmentId>) -> Result<()> {
        self.write()?;
        for open in self.short_lived.iter_mut().chain([&mut self.active]) {
            open.take_if(|active| segments.contains(&active.id));
        }
        Ok(())
    }

    /// Ends a checkpoint's writing: records the segments' lengths in `table`, and returns the
    /// segments that the checkpoint must sync.
    pub fn seal(&mut self, table: &mut SegmentTable) -> Result<UnsyncedSegments> {
        self.write()?;
        let grown = std::mem::take(&mut self.grown);
        table.record_file_lengths(grown.iter().map(|(&id, &size)| (id, size)));
        self.active.take_if(|active| !table.contains(active.id));
        // Pages that are written between the same two checkpoints tend to die together.
        self.short_lived = [None, None];
        self.written_bytes = 0;
        Ok(UnsyncedSegments {
            files: std::mem::take(&mut self.unsynced),
            first_later: self.next_id,
        })
    }
}

impl Drop for SegmentWriter {
    fn drop(&mut self) {
        // No write may outlive the store's lock.
        self.discard_staged();
    }
}
