//! Ends a [flush](super::flush): writes the staged leaves, and then gives each its new copy on disk.

use chainleaf_lss::PageAddress;

use super::flush::{Flush, Purpose};
use crate::Result;
use crate::page::{OwnedRange, Stored};
use crate::tree::{PageId, PageRef, SpaceId, epoch};

/// A leaf whose new copy has an address, but may not have been written yet.
pub(super) struct Staged {
    pub space: SpaceId,
    pub id: PageId,
    pub range: OwnedRange,
    pub stored: Stored,
    pub lost: Option<PageAddress>,
    pub filterings: u16,
    pub evict: bool,
}

impl Flush<'_> {
    /// Starts to write what is staged, so that the next leaves can be consolidated meanwhile. The
    /// leaves of the previous such write get their new copies.
    pub fn start_write(&mut self) -> Result<()> {
        self.flusher.writer.start_write()?;
        let staged = std::mem::take(&mut self.staged);
        let written = std::mem::replace(&mut self.being_written, staged);
        self.install(written);
        Ok(())
    }

    /// Writes what is staged, and tells each leaf and the directory of its new copy.
    pub fn finish(&mut self) -> Result<()> {
        let engine = self.engine;
        self.flusher.writer.write()?;
        self.write_run()?;
        let mut written = std::mem::take(&mut self.being_written);
        written.append(&mut self.staged);
        self.install(written);
        if self.flusher.updates.memory_bytes() > engine.update_bytes_max() {
            engine.write_directory(self.flusher)?;
        }

        let bytes = self.flusher.writer.take_written_bytes();
        if !matches!(self.purpose, Purpose::Cleaning) {
            engine.evicted_bytes.add(bytes);
            self.flusher.cleaner.add_debt(bytes);
        }
        engine.size_segments(self.flusher);
        engine.guard_space_for_checkpoint();
        engine.evict_index(self.flusher);
        engine.back_pressure.note_freed();
        Ok(())
    }

    fn install(&mut self, written: Vec<Staged>) {
        let (engine, tree) = (self.engine, &self.engine.tree);
        self.flusher.has_changes |= !written.is_empty();
        for leaf in written {
            let Staged {
                space,
                id,
                range,
                stored,
                lost,
                filterings,
                evict,
            } = leaf;
            let guard = &epoch::pin();
            // If the leaf has split meanwhile, its pieces have no copy on disk, and are written
            // later. So is a leaf that has been filtered: a range tombstone would miss the rows that only
            // this copy has.
            while let Some(head) = tree.mapping.get(id, guard)
                && head.page().range().high == range.range().high
                && head.page().filterings == filterings
                && tree
                    .set_disk_copy(PageRef { id, head }, stored.clone(), evict, guard)
                    .is_none()
            {}
            if stored.has_old_versions {
                self.flusher.note_old_versions(stored.through);
            }
            engine.directory.record_loss(space, range.range(), lost);
            self.flusher.updates.set_leaf(space, range, &stored);
        }
        engine.update_bytes.set(self.flusher.updates.memory_bytes());
    }
}
