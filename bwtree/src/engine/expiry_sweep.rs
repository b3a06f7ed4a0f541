//! Frees the space of expired keys. Any consolidation removes them, so the sweep only has to find the
//! leaves that nobody writes to.
//!
//! A keyspace is swept once after the open, and again whenever some of its keys are due. The sweep
//! reads every leaf, so it goes slowly while it finds nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::flusher::Position;
use super::{Cursor, Engine};
use crate::Result;
use crate::expiry::{self, NEVER};
use crate::page::Seek;
use crate::tree::{Rows, Space, SpaceId, epoch};

const LEAVES_PER_STEP: usize = 64;
/// The pause after a step that found nothing.
const PAUSE: Duration = Duration::from_millis(400);
/// A leaf is rewritten once 1/8 of its keys have expired, or all of them if the disk is short of space.
const EXPIRED_DIVISOR: usize = 8;

#[derive(Debug, Default)]
pub(super) struct ExpirySweep {
    /// Where the sweep in progress goes on.
    next: Option<Position>,
    /// The keyspaces take turns, starting from this one.
    next_space: SpaceId,
    paused_until: Option<Instant>,
}

/// The time from which a leaf of these `rows` is worth rewriting.
fn due_ms(rows: &Rows, is_short_of_space: bool) -> u64 {
    let deadlines = (0..rows.len()).map(|index| expiry::split(rows.value(index)).1);
    match &mut Vec::from_iter(deadlines)[..] {
        [] => NEVER,
        deadlines if is_short_of_space => *deadlines.select_nth_unstable(rows.len() - 1).1,
        deadlines => {
            *deadlines
                .select_nth_unstable(rows.len() / EXPIRED_DIVISOR)
                .1
        }
    }
}

impl Engine {
    /// Takes a step of the sweep, if one is due. Returns whether it removed any keys.
    pub(super) fn sweep_expired(&self) -> Result<bool> {
        let sweep = &mut *self.expiry_sweep.lock();
        if Some(Instant::now()) < sweep.paused_until {
            return Ok(false);
        }
        sweep.paused_until = Some(Instant::now() + PAUSE);
        let position = sweep
            .next
            .take()
            .or_else(|| self.start_sweep(sweep.next_space));
        let Some((space, low)) = position.and_then(|at| Some((self.space(at.space)?, at.key)))
        else {
            return Ok(false);
        };
        let (mut unread, mut has_removed) = (Cursor { low, high: None }, false);
        for _ in 0..LEAVES_PER_STEP {
            if !unread.range().is_empty() {
                has_removed |= self.sweep_leaf(&space, &mut unread);
            }
        }
        sweep.next_space = SpaceId(space.id.0 + 1);
        sweep.next = (!unread.range().is_empty()).then_some(Position {
            space: space.id,
            key: unread.low,
        });
        if has_removed {
            sweep.paused_until = None;
            self.maintenance.note_delete();
            self.disk_space.note_garbage();
            let flusher = &mut *self.flusher.lock();
            flusher.has_changes = true;
            self.evict(flusher)?;
        }
        Ok(has_removed)
    }

    /// Chooses a keyspace that is due: the first from `from` on, or else the very first.
    fn start_sweep(&self, from: SpaceId) -> Option<Position> {
        let (catalog, now_ms) = (self.catalog.lock(), expiry::now_ms());
        let members = catalog
            .members
            .range(from..)
            .chain(catalog.members.range(..from));
        let space = members.map(|(_, member)| &member.space).find(|space| {
            space.features.expires() && space.features.next_expiry_ms.load(Relaxed) <= now_ms
        })?;
        space.features.next_expiry_ms.store(NEVER, Relaxed);
        Some(Position::start_of(space.id))
    }

    /// Takes the first leaf off `unread`. Returns whether it removed keys from that leaf.
    fn sweep_leaf(&self, space: &Space, unread: &mut Cursor) -> bool {
        // Loading the leaf can remove the keys too.
        let (low, filterings) = (unread.low.clone(), self.tree.counters.filterings.get());
        let due_ms = match self.scan_stored_leaf(space, unread) {
            Ok(rows) => due_ms(&rows, self.disk_space.is_short()),
            Err(error) => {
                tracing::warn!(%error, "cannot look for expired keys in a leaf");
                self.skip_leaf(space, unread);
                return false;
            }
        };
        // Even if the leaf is consolidated now, its other keys will need another sweep.
        space.features.note_deadline(due_ms);
        let guard = &epoch::pin();
        let find = || self.tree.find_leaf(space, Seek::At(&low), guard);
        if due_ms <= expiry::now_ms() {
            self.tree.consolidate(space, find(), guard);
        }
        self.tree.counters.filterings.get() > filterings && find().head.page().is_unwritten()
    }
}
