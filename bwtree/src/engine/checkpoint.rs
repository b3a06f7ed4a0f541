//! Checkpoints, and the cleaning of segments that they do on the way.
//!
//! A checkpoint is a snapshot: it holds every batch up to its cut of the log, and none after. So
//! recovery replays the rest blindly, with no need to ask which leaf has which batch.
//!
//! 1. The flusher is held from before the cut until the last chunk is written. So no page that the
//!    checkpoint can refer to has a later batch.
//! 2. Leaves are visited by key, each from where the last ended. So they tile the key space,
//!    however they split meanwhile.
//! 3. When the walk ends, the tree refers to no page that the checkpoint does not. So a segment
//!    that the checkpoint does not need can go, as soon as the checkpoint is durable.

use chainleaf_lss::{Checkpoint, SegmentTable, SequenceNumber};

use super::Engine;
use super::flush::{Flush, Purpose};
use super::root::{Chunk, Root, RootEntry, chunk_ranges};
use crate::Result;
use crate::page::{KeyRange, Listing, Seek};
use crate::tree::{Content, Space, epoch};

/// A listing's bytes besides its low fence, with one fragment.
const LISTING_BYTES: usize = 18;
const SMALL_CHUNK_BYTES: usize = 1536;
/// A keyspace's chunks are small while they total less than this.
const SMALL_DIRECTORY_BYTES: u64 = 6 << 20;
/// One byte of the segments in this many may be dead.
const DEAD_SHARE: u64 = 4;
const DEAD_SHARE_AT_REST: u64 = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Do nothing unless this much log has piled up, or enough unlisted pages.
    IfLogExceeds(u64),
    /// Do nothing unless the log has any record, or there is space to give back.
    IfUseful,
    /// Likewise, but leave less dead, since no more writes are coming to empty the segments.
    AtRest,
    /// Write every leaf afresh.
    Compact,
}

impl Engine {
    /// The log that a recovery would have to replay.
    pub fn uncheckpointed_log_bytes(&self) -> u64 {
        let appended = self.log.as_ref().map_or(0, |log| log.appended_bytes());
        appended.saturating_sub(self.checkpointed_log_bytes.get())
    }

    /// Evictions leave dead pages behind that only a checkpoint can find, so they call for one too.
    pub(super) fn is_checkpoint_due(&self, log_bytes: u64) -> bool {
        self.uncheckpointed_log_bytes() >= log_bytes
            || self.unlisted_bytes.get() >= log_bytes.max(self.live_bytes.get() / 8)
    }

    pub fn checkpoint(&self, goal: Goal) -> Result<()> {
        let log = self.log()?;
        let mut unpublished = self.checkpoints.lock();
        if matches!(goal, Goal::IfLogExceeds(bytes) if !self.is_checkpoint_due(bytes)) {
            return Ok(());
        }
        let mut flusher = self.flusher.lock();
        let worth_cleaning = |share| {
            flusher
                .segments
                .worth_cleaning(self.options.segment_bytes, share)
        };
        let cleaned = match goal {
            Goal::Compact => flusher.writer.all_segments(&flusher.segments),
            Goal::AtRest => worth_cleaning(DEAD_SHARE_AT_REST),
            _ => worth_cleaning(DEAD_SHARE),
        };
        let is_idle = self.uncheckpointed_log_bytes() == 0
            && self.tree.shrunken.is_empty()
            && unpublished.is_none()
            && !self.store.owes_removal();
        if matches!(goal, Goal::IfUseful | Goal::AtRest) && is_idle && cleaned.is_empty() {
            return Ok(());
        }
        self.shrink_everything(&mut flusher)?;
        flusher.writer.avoid(&cleaned)?;

        let catalog = self.catalog.lock();
        let (cut, snapshot) = log.cut(|last| self.tree.hold_snapshot_at(last))?;
        let (next_id, members) = (catalog.next_id, catalog.members.clone());
        drop(catalog);
        self.tree.watermark.wait_for(cut.sequence);

        let mut segments = flusher.segments.clone();
        for (_, chunks) in flusher
            .directory
            .iter()
            .filter(|(id, _)| !members.contains_key(id))
        {
            for (chunk, range) in chunk_ranges(chunks) {
                self.release_chunk(chunk, range, &mut segments)?;
            }
        }
        let mut flush = Flush::new(
            self,
            &mut flusher,
            cut.sequence,
            Purpose::Checkpoint(cleaned),
        );
        let mut root = Root {
            next_id,
            keyspaces: Vec::new(),
        };
        for member in members.into_values() {
            let chunks = flush.keyspace(&member.space, &mut segments)?;
            let has_huge_leaf = member.space.has_huge_leaf.get().is_some();
            root.keyspaces.push(RootEntry {
                definition: member.definition,
                has_huge_leaf,
                chunks,
            });
        }
        flush.finish()?;
        let mut unsynced = flusher.writer.seal(&mut segments)?;
        let checkpoint = Checkpoint {
            cut,
            segments: segments.clone(),
            root: root.encode(),
        };
        self.live_bytes.set(segments.total().live_bytes);
        self.unlisted_bytes.set(0);
        flusher.segments = segments;
        flusher.directory = root
            .keyspaces
            .into_iter()
            .map(|k| (k.definition.id, k.chunks))
            .collect();
        // Evictions can go on during the syncs: the checkpoint refers to none of their pages.
        drop((flusher, snapshot));

        if let Some(earlier) = unpublished.take() {
            unsynced.absorb(earlier);
        }
        self.store
            .publish(&checkpoint, unpublished.insert(unsynced), log)?;
        *unpublished = None;
        self.checkpointed_log_bytes.set(cut.appended_bytes);
        Ok(())
    }

    pub(super) fn read_chunk(&self, chunk: &Chunk, range: KeyRange<'_>) -> Result<Vec<Listing>> {
        let bytes = self.read_page(chunk.address)?;
        let malformed = || {
            self.store
                .pages()
                .reject_page(chunk.address, "a directory chunk is malformed")
        };
        Ok(Listing::decode_chunk(&bytes, range, SequenceNumber::ZERO).ok_or_else(malformed)?)
    }

    /// Takes a chunk and its leaves out of `segments`.
    fn release_chunk(
        &self,
        chunk: &Chunk,
        range: KeyRange<'_>,
        segments: &mut SegmentTable,
    ) -> Result<()> {
        let listings = self.read_chunk(chunk, range)?;
        let fragments = listings
            .iter()
            .flat_map(|listing| &listing.stored.fragments);
        fragments
            .chain([&chunk.address])
            .for_each(|&address| segments.release(address));
        Ok(())
    }
}

impl Flush<'_> {
    /// Writes a keyspace's changed leaves and chunks, and returns all of its chunks.
    fn keyspace(&mut self, space: &Space, segments: &mut SegmentTable) -> Result<Vec<Chunk>> {
        let old = self
            .flusher
            .directory
            .get(&space.id)
            .cloned()
            .unwrap_or_default();
        let mut builder = ChunkBuilder::new(space, &old);
        let mut next = Some(Vec::new());
        for (index, (chunk, range)) in chunk_ranges(&old).enumerate() {
            let mut listings = Vec::new();
            if self.can_stay_unread(space, chunk, range)? {
                next = range.high.map(<[u8]>::to_vec);
            }
            while let Some(low) = next.as_deref().filter(|low| range.ends_after(low)) {
                let leaf = self.leaf(space, low)?;
                listings.push(leaf.listing);
                next = leaf.high;
            }
            if self.flusher.directory[&space.id][index].changed || self.is_cleaning(chunk.address) {
                self.engine.release_chunk(chunk, range, segments)?;
                for listing in listings {
                    builder.push(listing, self, segments)?;
                }
            } else {
                builder.keep(chunk, self, segments)?;
            }
        }
        // Only a keyspace that is new since the last checkpoint has leaves left.
        while let Some(low) = next {
            let leaf = self.leaf(space, &low)?;
            builder.push(leaf.listing, self, segments)?;
            next = leaf.high;
        }
        builder.write(self, segments)?;
        Ok(builder.chunks)
    }

    /// Whether the chunk has never been loaded, and nothing in it needs writing.
    fn can_stay_unread(&self, space: &Space, chunk: &Chunk, range: KeyRange<'_>) -> Result<bool> {
        let is_untouched = {
            let guard = &epoch::pin();
            let head = self
                .engine
                .tree
                .find_leaf(space, Seek::At(range.low), guard)
                .head;
            head.page().content == Content::Directory
                && head.top().is_none_or(|top| top.oldest > self.through)
        };
        if !is_untouched
            || matches!(&self.purpose, Purpose::Checkpoint(cleaned) if cleaned.is_empty())
        {
            return Ok(is_untouched);
        }
        let listings = self.engine.read_chunk(chunk, range)?;
        let fragments = listings
            .iter()
            .flat_map(|listing| &listing.stored.fragments);
        Ok(!fragments
            .chain([&chunk.address])
            .any(|&address| self.is_cleaning(address)))
    }
}

/// The first read of a chunk makes a stub for each of its leaves, so small ones are best, while the
/// root has few. With tiny pages they are smaller still, so that tests have many.
fn chunk_bytes(directory_bytes: u64, page_bytes: usize) -> usize {
    match directory_bytes {
        ..SMALL_DIRECTORY_BYTES => page_bytes.min(SMALL_CHUNK_BYTES),
        _ => page_bytes,
    }
}

/// Packs a keyspace's listings into chunks, between the chunks that are kept.
struct ChunkBuilder {
    chunks: Vec<Chunk>,
    listings: Vec<Listing>,
    bytes: usize,
    bytes_max: usize,
}

impl ChunkBuilder {
    fn new(space: &Space, before: &[Chunk]) -> Self {
        let lengths = before.iter().map(|chunk| chunk.address.stored_bytes());
        Self {
            chunks: Vec::new(),
            listings: Vec::new(),
            bytes: 0,
            bytes_max: chunk_bytes(lengths.sum(), space.page_bytes()),
        }
    }

    fn push(
        &mut self,
        listing: Listing,
        flush: &mut Flush,
        segments: &mut SegmentTable,
    ) -> Result<()> {
        self.bytes += listing.low.len() + LISTING_BYTES;
        self.listings.push(listing);
        // Half is held back, so that a chunk that has grown by a little does not leave a sliver.
        if self.bytes >= 2 * self.bytes_max {
            let rest = self.listings.split_off(self.listings.len().div_ceil(2));
            self.write(flush, segments)?;
            self.bytes = rest
                .iter()
                .map(|listing| listing.low.len() + LISTING_BYTES)
                .sum();
            self.listings = rest;
        }
        Ok(())
    }

    fn keep(
        &mut self,
        chunk: &Chunk,
        flush: &mut Flush,
        segments: &mut SegmentTable,
    ) -> Result<()> {
        self.write(flush, segments)?;
        self.chunks.push(chunk.clone());
        Ok(())
    }

    fn write(&mut self, flush: &mut Flush, segments: &mut SegmentTable) -> Result<()> {
        let listings = std::mem::take(&mut self.listings);
        self.bytes = 0;
        if let Some(first) = listings.first() {
            let address = flush
                .flusher
                .writer
                .append(&Listing::encode_chunk(&listings))?;
            let fragments = listings
                .iter()
                .flat_map(|listing| &listing.stored.fragments);
            fragments
                .chain([&address])
                .for_each(|&address| segments.retain(address));
            self.chunks.push(Chunk {
                low: first.low.clone(),
                address,
                changed: false,
            });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_grow_to_a_page_once_the_directory_is_large() {
        let sizes = |page_bytes| {
            [0, SMALL_DIRECTORY_BYTES - 1, SMALL_DIRECTORY_BYTES]
                .map(|directory_bytes| chunk_bytes(directory_bytes, page_bytes))
        };
        assert_eq!(sizes(8192), [1536, 1536, 8192]);
        assert_eq!(sizes(256), [256; 3]);
    }
}
