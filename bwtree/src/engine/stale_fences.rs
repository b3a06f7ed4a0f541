//! Removes the fences that were made from keys which have since been deleted.
//!
//! A split takes its fence from a key: a prefix of the first key on its right, or the successor of a key
//! whose value is large. The directory stores the fences, so rewriting the leaves does not erase such a key.

use chainleaf_lss::ReadMode;

use super::{Cursor, Engine, block_on};
use crate::page::{Seek, successor};
use crate::tree::{Space, epoch};
use crate::{Error, Result};

/// Writers can keep a page merge from succeeding. The fence is then left after this many steps.
const STEPS_MAX: usize = 1000;

impl Engine {
    /// Reads every leaf, and merges the two beside each fence that no existing key accounts for.
    pub(super) fn remove_stale_fences(&self) -> Result<()> {
        let members = self.catalog.lock().members.clone();
        for space in members.values().map(|member| &*member.space) {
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
                        let guard = &epoch::pin();
                        let leaf = self.tree.find_leaf(space, Seek::At(&fence), guard);
                        unread.pass(leaf.head.page().range(), false);
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Takes the first leaf off `unread`, and removes its low fence if that is stale.
    fn check_next_fence(
        &self,
        space: &Space,
        unread: &mut Cursor,
        after_last_key: &mut Vec<u8>,
    ) -> Result<()> {
        let fence = unread.low.clone();
        let snapshot = self.tree.hold_snapshot();
        let rows = block_on(self.scan_leaf(
            space,
            unread,
            false,
            snapshot.sequence(),
            ReadMode::Blocking,
        ))?;
        drop(snapshot);
        let mut is_live = fence.is_empty() || fence == *after_last_key;
        if let Some(last) = rows.len().checked_sub(1) {
            is_live |= rows.key(0).starts_with(&fence);
            *after_last_key = successor(rows.key(last));
        }
        drop(rows);
        if is_live || self.disk_space.is_short() {
            return Ok(());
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
        self.end_step(flusher)
    }
}
