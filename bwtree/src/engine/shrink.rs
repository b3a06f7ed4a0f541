//! Finds pages to merge, and loads those that are on disk.

use super::Engine;
use super::flush::Flusher;
use crate::Result;
use crate::page::Seek;
use crate::tree::{Content, Merging, Space, epoch};

impl Engine {
    /// Merges around the leaves that have reported shrinking.
    pub(super) fn shrink_reported(&self, flusher: &mut Flusher) -> Result<()> {
        for _ in 0..self.tree.shrunken.len() {
            let Some((space, low)) = self.tree.shrunken.pop().and_then(|id| self.locate(id)) else {
                continue;
            };
            for level in 1.. {
                if self.merge_under(&space, level, &low, flusher)?.0 == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Merges wherever it can, among the leaves that have been listed in memory.
    pub(super) fn shrink_everything(&self, flusher: &mut Flusher) -> Result<()> {
        while self.tree.shrunken.pop().is_some() {}
        let members = self.catalog.lock().members.clone();
        for member in members.values() {
            // Merging parents makes siblings of more pages, so go again until they stop merging.
            loop {
                let mut parents_merged = 0;
                for level in 1..=self.height(&member.space) {
                    let mut next = Some(Vec::new());
                    while let Some(key) = next {
                        let merges;
                        (merges, next) = self.merge_under(&member.space, level, &key, flusher)?;
                        parents_merged += if level > 1 { merges } else { 0 };
                    }
                }
                if parents_merged == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    fn height(&self, space: &Space) -> u8 {
        let guard = &epoch::pin();
        self.tree
            .mapping
            .get(space.root, guard)
            .map_or(0, |root| root.page().level)
    }

    /// Merges among the children of the page on `level` that covers `key`. Returns how many merges
    /// it made, and where the next such page starts.
    fn merge_under(
        &self,
        space: &Space,
        level: u8,
        key: &[u8],
        _exclusive: &mut Flusher,
    ) -> Result<(usize, Option<Vec<u8>>)> {
        let mut merges = 0;
        loop {
            // One merge at a time, so that only its own leaves' bytes are held.
            let next = self.block_until_answered(|fetched| {
                match self.tree.merge_children(space, level, key) {
                    Merging::NeedsLeaves(lows) => {
                        for low in lows {
                            let guard = &epoch::pin();
                            let place = self.tree.find_leaf(space, Seek::At(&low), guard);
                            if place.head.page().content != Content::Rows {
                                self.supply(space, place, fetched)?;
                            }
                        }
                        Ok(None)
                    }
                    Merging::Progress => Ok(Some(None)),
                    Merging::Done(next) => Ok(Some(Some(next))),
                }
            })?;
            match next {
                Some(next) => return Ok((merges, next)),
                None => merges += 1,
            }
        }
    }
}
