//! The Bw-tree in memory. It does no I/O and takes no lock.
//!
//! Each keyspace is a B-link tree of pages, named by ids in one mapping table.
//!
//! 1. The pages of each level tile the key space, left to right. A page's low fence never changes;
//!    a split lowers its high fence, and a merge raises it.
//! 2. A parent may lack its newest children, which are then found by moving right. It never has a
//!    child that is gone, because a merge changes the parent and the children at one instant.
//! 3. A leaf's chain, with its copy on disk, answers a read at every live snapshot, and at every
//!    time from its floor to the watermark.
//! 4. The deltas over a stub are exactly the operations that its copy on disk lacks.
//! 5. A resident leaf names a copy on disk only while its rows hold nothing that the copy lacks.

mod consolidate;
mod cuts;
mod delta;
mod descend;
#[cfg_attr(loom, path = "schedules/epoch.rs")]
pub(crate) mod epoch;
mod evict;
mod fold;
mod heap;
mod hints;
mod ids;
mod inspect;
mod install;
mod load;
mod lookup;
mod mapping;
mod memory;
mod merge;
mod multi_get;
mod node;
mod page;
#[cfg(all(test, loom))]
mod schedules;
mod space;
mod split;

use chainleaf_lss::sync::relaxed::{AtomicU32, Counter};
use chainleaf_lss::{PageAddress, SequenceNumber};
use crossbeam_queue::ArrayQueue;

pub(crate) use self::descend::Place;
pub(crate) use self::fold::apply;
pub(crate) use self::ids::{PageId, SpaceId};
pub(crate) use self::install::Write;
pub(crate) use self::lookup::{OnDisk, Rows};
use self::mapping::{Change, Mapping};
pub(crate) use self::merge::Merging;
pub(crate) use self::node::Node;
pub(crate) use self::page::Content;
use self::page::Frame;
pub(crate) use self::space::{Settings, Space};
use crate::page::{KeyRange, Stored};
use crate::time::{Horizon, SnapshotSlot, Snapshots, Watermark};

/// Shrunken leaves that can wait for a merge. Any more are found by the next checkpoint.
const SHRUNKEN_MAX: usize = if cfg!(loom) { 2 } else { 256 };

#[derive(Debug)]
pub(crate) struct Tree {
    pub mapping: Mapping,
    pub watermark: Watermark,
    pub snapshots: Snapshots,
    pub counters: Counters,
    /// Leaves that have become small. Like hints, these ids prove nothing.
    pub shrunken: ArrayQueue<PageId>,
    clock_hand: AtomicU32,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub consolidations: Counter,
    pub splits: Counter,
    pub merges: Counter,
    pub loads: Counter,
    pub evictions: Counter,
}

/// A snapshot that ends with a scope.
pub(crate) struct HeldSnapshot<'t> {
    tree: &'t Tree,
    slot: SnapshotSlot,
}

impl HeldSnapshot<'_> {
    pub fn sequence(&self) -> SequenceNumber {
        self.slot.sequence
    }
}

impl Drop for HeldSnapshot<'_> {
    fn drop(&mut self) {
        self.tree.snapshots.release(self.slot);
    }
}

impl Tree {
    pub fn new(visible: SequenceNumber) -> Self {
        Self {
            mapping: Mapping::default(),
            watermark: Watermark::new(visible),
            snapshots: Snapshots::default(),
            counters: Counters::default(),
            shrunken: ArrayQueue::new(SHRUNKEN_MAX),
            clock_hand: AtomicU32::new(0),
        }
    }

    pub fn horizon(&self) -> Horizon {
        self.snapshots.horizon(&self.watermark)
    }

    pub fn hold_snapshot(&self) -> HeldSnapshot<'_> {
        HeldSnapshot {
            tree: self,
            slot: self.snapshots.take(&self.watermark),
        }
    }

    /// See [`Snapshots::announce`].
    pub fn hold_snapshot_at(&self, sequence: SequenceNumber) -> HeldSnapshot<'_> {
        HeldSnapshot {
            tree: self,
            slot: self.snapshots.announce(sequence),
        }
    }

    /// Makes a keyspace's tree from the low fences and addresses of its directory chunks, which
    /// are complete through the watermark. With none, it is empty.
    pub fn plant(&self, id: SpaceId, settings: Settings, chunks: &[(&[u8], PageAddress)]) -> Space {
        let guard = &epoch::pin();
        let through = self.watermark.visible();
        let lows: Vec<&[u8]> = chunks.iter().map(|chunk| chunk.0).collect();
        let lows = if lows.is_empty() {
            vec![KeyRange::ALL.low]
        } else {
            lows
        };
        // A sweep can come upon the new pages and abort their publication.
        loop {
            let leaves = Frame::whole(id, 0);
            let (mut changes, children) =
                self.draft_pieces(None, &leaves, &lows, |index, frame| {
                    match chunks.get(index) {
                        Some(chunk) => {
                            frame.into_stub(Content::Directory, Stored::whole(through, chunk.1))
                        }
                        None => frame.with_rows(&[]),
                    }
                });
            let root = self.mapping.allocate();
            let space = Space::new(id, root, settings);
            let new = Some(self.draft_root(&space, 1, children, &mut changes));
            changes.push(Change {
                id: root,
                old: None,
                new,
            });
            if self.mapping.replace_all(changes, guard) {
                space.leaves.add(lows.len() as u64);
                return space;
            }
        }
    }

    /// Frees every page of the dropped keyspaces, in one pass. No other thread may be using the tree.
    pub fn uproot(&self, is_dropped: impl Fn(SpaceId) -> bool) {
        for id in self.mapping.ids() {
            let guard = &epoch::pin();
            let old = self
                .mapping
                .get(id, guard)
                .filter(|head| is_dropped(head.page().space));
            if old.is_some() {
                self.mapping
                    .replace_all(vec![Change { id, old, new: None }], guard);
            }
        }
    }
}
