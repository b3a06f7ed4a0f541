//! The state behind the flusher lock, and the writing of the directory.

use std::sync::Arc;

use chainleaf_lss::{Format, PageAddress, SegmentTable, SegmentWriter, SequenceNumber};
use parking_lot::MutexGuard;

use super::Engine;
use super::clean::Cleaner;
use super::push_down::PushDown;
use super::stale_fences::FenceWatch;
use crate::Result;
use crate::cache::Cached;
use crate::directory::{Chunk, ChunkStore, Rewrite, Updates};
use crate::page::{KeyRange, Seek};
use crate::tree::{Content, Space, SpaceId, epoch};

/// A store has segments of this size until it is 16 times as large. They then grow with it, up to
/// [`Options::segment_bytes`](crate::Options::segment_bytes), so that the reserve can stay small.
const SEGMENT_BYTES_MIN: u64 = 256 << 10;
const SEGMENTS_MIN: u64 = 16;

/// The thread that holds the lock on this has the sole right to write to the segments, and to
/// remove pages from the tree.
#[derive(Debug)]
pub(super) struct Flusher {
    pub writer: SegmentWriter,
    /// The live bytes of each segment, counting what the directory's current roots refer to.
    pub segments: SegmentTable,
    /// The pending directory updates: the leaves that have been written since the directory was
    /// last written.
    pub updates: Updates,
    /// Whether `segments` may count unreachable pages as live, because the chunk that pointed to
    /// them was damaged.
    pub has_leaked: bool,
    /// A checkpoint would differ from the last one, even if the log is empty.
    pub has_changes: bool,
    /// The earliest sequence number at which a leaf was written with old versions that it still
    /// has.
    pub old_versions_since: Option<SequenceNumber>,
    pub cleaner: Cleaner,
    /// The clock hand of index eviction: where the collapsing of stubs resumes.
    pub index_hand: Position,
    /// Where eviction resumes writing the deltas on stubs to delta runs.
    pub run_hand: Position,
    /// False in a read-only database, and once the database is closing.
    pub allows_runs: bool,
    pub push_down: PushDown,
    pub fences: FenceWatch,
}

/// A position in the combined order of all keyspaces and their keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub space: SpaceId,
    pub key: Vec<u8>,
}

impl Position {
    pub fn start_of(space: SpaceId) -> Self {
        Self {
            space,
            key: Vec::new(),
        }
    }

    /// The position of `key` in `space`, or with no key the start of the next keyspace.
    pub fn at_or_after(space: SpaceId, key: Option<Vec<u8>>) -> Self {
        match key {
            Some(key) => Self { space, key },
            None => Self::start_of(SpaceId(space.0 + 1)),
        }
    }
}

impl Flusher {
    pub fn new(writer: SegmentWriter, segments: SegmentTable, has_leaked: bool) -> Self {
        Self {
            writer,
            segments,
            updates: Updates::default(),
            has_leaked,
            has_changes: false,
            old_versions_since: None,
            cleaner: Cleaner::default(),
            index_hand: Position::default(),
            run_hand: Position::default(),
            allows_runs: false,
            push_down: PushDown::default(),
            fences: FenceWatch::default(),
        }
    }

    pub fn note_old_versions(&mut self, through: SequenceNumber) {
        self.old_versions_since = Some(
            self.old_versions_since
                .map_or(through, |since| since.min(through)),
        );
    }
}

impl Engine {
    /// The size at which a segment is full, in a store of `data_bytes`.
    pub(super) fn segment_bytes_for(&self, data_bytes: u64) -> u64 {
        let grown = (data_bytes / SEGMENTS_MIN).max(SEGMENT_BYTES_MIN);
        grown.min(self.options.segment_bytes)
    }

    pub(super) fn size_segments(&self, flusher: &mut Flusher) {
        // Temporary segments are never cleaned, and each holds a descriptor.
        let bytes = match self.options.read_only {
            true => u64::MAX,
            false => self.segment_bytes_for(self.live_bytes.get() + self.evicted_bytes.get()),
        };
        flusher.writer.set_segment_bytes(bytes);
    }

    /// Ends one step of the cleaner or the push-down, and lets a waiting thread have the lock.
    pub(super) fn end_step(&self, flusher: MutexGuard<'_, Flusher>) -> Result<()> {
        MutexGuard::unlock_fair(flusher);
        // Left to the checkpoint, these syncs would all come at its end, when writers are slowed down the most.
        if let Some(_no_checkpoint) = self.checkpoints.try_lock() {
            let full = self.flusher.lock().writer.take_full_segments();
            full.sync()?;
        }
        Ok(())
    }

    /// Writes the pending updates into the directory. After an error they are still pending.
    pub(super) fn write_directory(&self, flusher: &mut Flusher) -> Result<()> {
        while !flusher.updates.is_empty() {
            flusher.writer.discard_staged();
            let mut files = ChunkFiles {
                engine: self,
                writer: &mut flusher.writer,
                written: Vec::new(),
                written_bytes: 0,
                buffer: Vec::new(),
            };
            let mut rewrite = Rewrite::prepare(&self.directory, &flusher.updates, &mut files)?;
            files.writer.write()?;
            for (address, chunk) in files.written {
                self.directory
                    .cache(address, chunk, self.chunk_cache_bytes_max());
            }
            rewrite.commit(&self.directory, &mut flusher.segments);
            flusher.updates = Updates::default();
            flusher.has_leaked |= rewrite.has_leaked;
            flusher.has_changes = true;
            for (id, range, _) in rewrite.lost {
                if let Some(space) = self.space(id) {
                    self.reinsert_leaves(flusher, &space, range.range());
                }
            }
            self.update_bytes.set(flusher.updates.memory_bytes());
        }
        Ok(())
    }

    /// Puts back into the directory the leaves in `range` whose addresses the tree still knows.
    /// Their entries were in a damaged chunk.
    fn reinsert_leaves(&self, flusher: &mut Flusher, space: &Space, range: KeyRange<'_>) {
        let mut next = Some(range.low.to_vec());
        while let Some(low) = next.filter(|low| range.ends_after(low)) {
            let guard = &epoch::pin();
            let page = self
                .tree
                .find_leaf(space, Seek::At(&low), guard)
                .head
                .page();
            if let Some(stored) = page.stored().filter(|_| page.content != Content::Range) {
                self.directory
                    .record_loss(space.id, page.range(), page.lost());
                flusher
                    .updates
                    .set_leaf(space.id, page.range().to_owned(), &stored);
            }
            next = page.range().high.map(<[u8]>::to_vec);
        }
    }
}

struct ChunkFiles<'a> {
    engine: &'a Engine,
    writer: &'a mut SegmentWriter,
    /// The first few new chunks. They are cached once the write has succeeded, which makes their
    /// addresses valid.
    written: Vec<(PageAddress, Arc<Chunk>)>,
    written_bytes: u64,
    buffer: Vec<u8>,
}

impl ChunkStore for ChunkFiles<'_> {
    fn read(
        &mut self,
        address: PageAddress,
        level: u8,
        range: KeyRange<'_>,
    ) -> Result<Option<Arc<Chunk>>> {
        self.engine.read_chunk(address, level, range)
    }

    fn write(&mut self, chunk: Arc<Chunk>, low: &[u8]) -> Result<PageAddress> {
        let engine = self.engine;
        let format = match engine.store.format() {
            Format::V1 => chunk.format_needed(low),
            raised => raised,
        };
        if format > Format::V1 && !engine.options.read_only {
            engine.store.require_format(format)?;
        }
        chunk.encode(format, low, &mut self.buffer);
        let address = self.writer.append(&self.buffer)?;
        if self.writer.staged_bytes() as u64 >= engine.staging_bytes() {
            self.writer.write()?;
        }
        self.written_bytes += chunk.memory_bytes();
        if self.written_bytes <= engine.update_bytes_max() {
            self.written.push((address, chunk));
        }
        Ok(address)
    }

    fn page_bytes(&self, space: SpaceId) -> usize {
        let space = self.engine.space(space);
        space.map_or(usize::MAX / 8, |space| space.page_bytes())
    }
}
