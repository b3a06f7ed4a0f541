//! Applies updates to the directory, by writing new chunks from level 0 up to new roots.
//!
//! Nothing that readers see changes here. The caller commits the result once the chunks are written,
//! so a failure leaves the directory and the updates as they were.

use std::collections::BTreeMap;
use std::sync::Arc;

use chainleaf_lss::{PageAddress, SegmentId, SegmentTable, SequenceNumber};

use super::packer::{Packer, fitting_len};
use super::updates::KeyspaceUpdates;
use super::{Chunk, Directory, Entry, Updates};
use crate::Result;
use crate::page::{KeyRange, OwnedRange, Stored};
use crate::tree::SpaceId;

/// Expanding a range stub can make a stub for each leaf in a chunk, so small chunks are best.
const CHUNK_BYTES_MAX: usize = 2048;
/// Every checkpoint writes the root chunk, so a root larger than this is split and the directory
/// grows a level.
const ROOT_BYTES_MAX: usize = 32 << 10;

/// Where chunks are read and written.
pub(crate) trait ChunkStore {
    /// The chunk at `address`, or `None` if it is damaged.
    fn read(
        &mut self,
        address: PageAddress,
        level: u8,
        range: KeyRange<'_>,
    ) -> Result<Option<Arc<Chunk>>>;

    fn write(&mut self, chunk: Arc<Chunk>, low: &[u8]) -> Result<PageAddress>;

    fn page_bytes(&self, space: SpaceId) -> usize;
}

/// The result of applying updates to the directory, before it is committed.
#[derive(Debug, Default)]
pub(crate) struct Rewrite {
    roots: Vec<(SpaceId, Option<Arc<Chunk>>)>,
    /// The change in each segment's live bytes.
    live_bytes: BTreeMap<SegmentId, i64>,
    /// The key ranges that were under damaged chunks and that no update covers, each with its
    /// chunk's address.
    pub lost: Vec<(SpaceId, OwnedRange, PageAddress)>,
    /// A damaged chunk was dropped, so the pages that it pointed to still count as live in their
    /// segments.
    pub has_leaked: bool,
}

impl Rewrite {
    pub fn prepare(
        directory: &Directory,
        updates: &Updates,
        store: &mut dyn ChunkStore,
    ) -> Result<Self> {
        let mut rewrite = Self::default();
        for (&space, updates) in &updates.keyspaces {
            let page_bytes = store.page_bytes(space);
            let mut rewriter = Rewriter {
                directory,
                space,
                updates,
                chunk_bytes: page_bytes.min(CHUNK_BYTES_MAX),
                store,
                result: &mut rewrite,
            };
            let root = rewriter.root((4 * page_bytes).min(ROOT_BYTES_MAX))?;
            rewrite.roots.push((space, root));
        }
        Ok(rewrite)
    }

    /// Makes the new roots current. Their chunks must have been written.
    pub fn commit(&mut self, directory: &Directory, segments: &mut SegmentTable) {
        for (space, range, chunk) in &self.lost {
            directory.record_loss(*space, range.range(), Some(*chunk));
        }
        for (space, root) in self.roots.drain(..) {
            directory.set_root(space, root);
        }
        for (&id, &change) in &self.live_bytes {
            segments.adjust(id, change);
        }
    }

    fn count(&mut self, addresses: &[PageAddress], sign: i64) {
        for address in addresses {
            let change = self.live_bytes.entry(address.segment()).or_default();
            *change += sign * address.stored_bytes().cast_signed();
        }
    }
}

struct Rewriter<'a> {
    directory: &'a Directory,
    space: SpaceId,
    updates: &'a KeyspaceUpdates,
    chunk_bytes: usize,
    store: &'a mut dyn ChunkStore,
    result: &'a mut Rewrite,
}

impl Rewriter<'_> {
    fn root(&mut self, bytes_max: usize) -> Result<Option<Arc<Chunk>>> {
        let (mut level, mut entries) = (0, Vec::new());
        match self.directory.root(self.space) {
            Some(old) => (level, entries) = (old.level, self.entries(&old, KeyRange::ALL)?),
            None => drop(self.overwrite(KeyRange::ALL, &mut entries)),
        }
        if self.updates.is_removed {
            return Ok(None);
        }
        while level == 0 || fitting_len(&entries, bytes_max) < entries.len() {
            entries = self.write_level(level, entries)?;
            level += 1;
        }
        Ok(Some(Arc::new(Chunk::new(level, &entries))))
    }

    /// The entries of `chunk`, whose range is `own`, after the updates.
    fn entries(&mut self, chunk: &Chunk, own: KeyRange<'_>) -> Result<Vec<Entry>> {
        let (mut entries, mut changed) = (Vec::new(), Packer::new(self.chunk_bytes));
        let mut next_low = Some(own.low.to_vec());
        let updates = self.updates;
        let mut updated = updates.leaves.overlapping(own).peekable();
        for index in 0..chunk.len() {
            let low = next_low.take().unwrap_or_default();
            next_low = (index + 1 < chunk.len()).then(|| chunk.low(index + 1, own));
            let range = KeyRange {
                low: &low,
                high: next_low.as_deref().or(own.high),
            };
            while updated
                .next_if(|(leaf, _)| !leaf.ends_after(&low))
                .is_some()
            {}
            let is_changed = updates.is_removed
                || updated
                    .peek()
                    .is_some_and(|(leaf, _)| range.ends_after(leaf.low))
                || chunk.level > 0 && updates.touches(range);
            if !is_changed {
                self.pack(&mut changed, chunk.level, Vec::new(), true, &mut entries)?;
                let location = chunk.location(index).iter().copied().collect();
                entries.push(Entry { low, location });
                continue;
            }
            let stored = chunk.stored(index);
            self.result.count(&stored.fragments, -1);
            if chunk.level == 0 {
                self.overwrite(range, &mut entries);
            } else {
                let below = self.child_entries(stored.fragments[0], chunk.level - 1, range)?;
                self.pack(&mut changed, chunk.level, below, false, &mut entries)?;
            }
        }
        self.pack(&mut changed, chunk.level, Vec::new(), true, &mut entries)?;
        Ok(entries)
    }

    fn child_entries(
        &mut self,
        address: PageAddress,
        level: u8,
        range: KeyRange<'_>,
    ) -> Result<Vec<Entry>> {
        let child = self.store.read(address, level, range)?;
        self.directory.uncache(address);
        if let Some(child) = child {
            return self.entries(&child, range);
        }
        let mut entries = Vec::new();
        let gaps = self.overwrite(range, &mut entries).into_iter();
        let lost = gaps.map(|gap| (self.space, gap, address));
        self.result.lost.extend(lost);
        self.result.has_leaked = true;
        (0..level).try_fold(entries, |entries, level| self.write_level(level, entries))
    }

    /// Adds to `entries` the updates that start in `range`, and a gap entry for each part that no
    /// update covers. Returns the gaps.
    fn overwrite(&mut self, range: KeyRange<'_>, entries: &mut Vec<Entry>) -> Vec<OwnedRange> {
        let mut gaps = Vec::new();
        if self.updates.is_removed {
            return gaps;
        }
        let mut leave_gap = |low: &[u8], high: Option<&[u8]>, entries: &mut Vec<Entry>| {
            let gap = KeyRange { low, high };
            if !gap.is_empty() {
                entries.push(Entry::new(low, &Stored::default()));
                gaps.push(gap.to_owned());
            }
        };
        let mut covered_to = Some(range.low);
        for (leaf, location) in self.updates.leaves.overlapping(range) {
            if let Some(low) = covered_to.filter(|_| leaf.low >= range.low) {
                leave_gap(low, Some(leaf.low), entries);
                let entry = Entry {
                    low: leaf.low.to_vec(),
                    location: location.clone(),
                };
                self.result.count(&entry.stored().fragments, 1);
                entries.push(entry);
            }
            covered_to = leaf.high;
        }
        if let Some(low) = covered_to {
            leave_gap(low, range.high, entries);
        }
        gaps
    }

    /// Writes `entries` as chunks on `level`, and returns the parent entries that point to those
    /// chunks.
    fn write_level(&mut self, level: u8, entries: Vec<Entry>) -> Result<Vec<Entry>> {
        let (mut packer, mut parents) = (Packer::new(self.chunk_bytes), Vec::new());
        self.pack(&mut packer, level + 1, entries, true, &mut parents)?;
        Ok(parents)
    }

    /// Gives `packer` more entries, and adds the chunks that it fills to `parents`.
    fn pack(
        &mut self,
        packer: &mut Packer,
        parent_level: u8,
        entries: Vec<Entry>,
        is_last: bool,
        parents: &mut Vec<Entry>,
    ) -> Result<()> {
        packer.pack(entries, is_last, |entries| {
            let (chunk, low) = (Chunk::new(parent_level - 1, entries), &entries[0].low);
            let has_old_versions = chunk.has_old_versions();
            let address = self.store.write(Arc::new(chunk), low)?;
            self.result.count(&[address], 1);
            let stored = Stored {
                has_old_versions,
                ..Stored::whole(SequenceNumber::ZERO, address)
            };
            parents.push(Entry::new(low, &stored));
            Ok(())
        })
    }
}
