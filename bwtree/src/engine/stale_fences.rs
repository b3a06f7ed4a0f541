//! Removes the fences that were made from keys which have since been deleted.
//!
//! A split takes its fence from a key: a prefix of the first key on its right, or the successor of a key
//! whose value is large. The directory stores the fences, so rewriting the leaves does not erase such a key.
//!
//! Finding such fences means reading every leaf. So a flush that writes a whole leaf checks its fence,
//! and a compaction searches only the keyspaces in which some fence looked stale.

use std::collections::BTreeSet;

use super::checkpoint::Goal;
use super::{Cursor, Engine};
use crate::page::{KeyRange, Table, successor};
use crate::tree::{Space, SpaceId};
use crate::{Error, Result};

/// Writers can keep a page merge from succeeding. The fence is then left after this many steps.
const STEPS_MAX: usize = 1000;

/// The keyspaces that may have a stale fence.
#[derive(Debug, Default)]
pub(super) struct FenceWatch {
    suspects: BTreeSet<SpaceId>,
    /// The high fence of the last leaf written whose last key accounts for that fence.
    after_last_key: Vec<u8>,
}

impl FenceWatch {
    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    /// Notes that a leaf of `space` is being written, with these `rows` in `range`.
    pub fn note_leaf(&mut self, space: SpaceId, range: KeyRange<'_>, rows: Table<'_>) {
        let mut keys = rows.rows(0..rows.len()).map(|row| row.key);
        let first = keys.next();
        let is_live = range.low.is_empty()
            || range.low == self.after_last_key
            || first.is_some_and(|key| {
                key.truncated(range.low.len().min(key.len()))
                    .compare(range.low)
                    .is_eq()
            });
        if !is_live {
            self.suspects.insert(space);
        }
        if let Some((high @ [key @ .., 0], last)) = range.high.zip(keys.next_back().or(first))
            && last.compare(key).is_eq()
        {
            high.clone_into(&mut self.after_last_key);
        }
    }
}

impl Engine {
    /// Reads every leaf of the suspect keyspaces, and merges the two beside each fence that no existing
    /// key accounts for.
    pub(super) fn remove_stale_fences(&self) -> Result<()> {
        let suspects = std::mem::take(&mut self.flusher.lock().fences.suspects);
        let mut has_removed = false;
        for space in suspects.into_iter().filter_map(|id| self.space(id)) {
            let space = &*space;
            let mut unread = Cursor::default();
            let mut after_last_key = Vec::new();
            while !unread.range().is_empty() {
                let fence = unread.low.clone();
                match self.check_next_fence(space, &mut unread, &mut after_last_key) {
                    Err(Error::Storage(error))
                        if !matches!(error, chainleaf_lss::Error::Damaged { .. }) =>
                    {
                        return Err(error.into());
                    }
                    // The leaf is damaged, or its merge operator is missing or has failed.
                    Err(_) if unread.low == fence => {
                        self.skip_leaf(space, &mut unread);
                    }
                    Err(_) => {}
                    Ok(was_stale) => has_removed |= was_stale,
                }
            }
        }
        if has_removed {
            self.checkpoint(Goal::IfUseful)?;
        }
        // The leaves that were written meanwhile may have had fences that are gone now.
        self.flusher.lock().fences.suspects.clear();
        Ok(())
    }

    /// Takes the first leaf off `unread`, and removes its low fence if that is stale. Returns whether it was.
    fn check_next_fence(
        &self,
        space: &Space,
        unread: &mut Cursor,
        after_last_key: &mut Vec<u8>,
    ) -> Result<bool> {
        let fence = unread.low.clone();
        let rows = self.scan_stored_leaf(space, unread)?;
        let mut is_live = fence.is_empty() || fence == *after_last_key;
        if let Some(last) = rows.len().checked_sub(1) {
            is_live |= rows.key(0).starts_with(&fence);
            *after_last_key = successor(rows.key(last));
        }
        drop(rows);
        if is_live || self.disk_space.is_short() {
            return Ok(false);
        }
        let mut flusher = self.flusher.lock();
        self.evict(&mut flusher)?;
        flusher.has_changes = true;
        for _ in 0..STEPS_MAX {
            if self
                .merge_once(space, || self.tree.remove_fence(space, &fence))?
                .is_break()
            {
                break;
            }
        }
        self.end_step(flusher).map(|()| true)
    }
}
