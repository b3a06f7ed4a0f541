//! The Bw-tree in memory. It does no I/O, and takes no lock outside the allocator.
//!
//! Each keyspace is a B-link tree of pages, named by ids in one mapping table. A page is a *chain*
//! of deltas over a base page. A *resident* leaf has its rows in memory, and an evicted leaf has a
//! *stub* as its base page.
//!
//! 1. The pages of each level cover the key space from left to right, without overlap. A page's low
//!    fence never changes. A split lowers its high fence, and a page merge raises it.
//! 2. A parent may lack its newest children, which are then found by following right links. It
//!    never has a child that is gone, because a page merge changes the parent and the children
//!    atomically.
//! 3. A leaf's chain, with its copy on disk, can answer a read at every live snapshot, and at every
//!    sequence number from its [floor](Node::floor) to the watermark.
//! 4. The deltas over a stub are exactly the operations that its copy on disk lacks.
//! 5. A resident leaf names a copy on disk only while its rows hold nothing that the copy lacks.
//! 6. A leaf that has lost its rows to damage answers only for keys that were put or deleted since.

mod append;
mod clock;
mod consolidate;
mod consolidator;
mod delta;
mod descend;
#[cfg_attr(loom, path = "schedules/epoch.rs")]
pub(crate) mod epoch;
mod evict;
mod features;
mod heap;
mod hints;
mod ids;
mod inspect;
mod install;
mod load;
mod lookup;
mod mapping;
mod memory;
mod multi_get;
mod node;
mod page;
mod page_merge;
mod pieces;
mod range_stub;
mod range_tombstone_cursor;
#[cfg(all(test, loom))]
mod schedules;
mod separators;
#[cfg(all(feature = "mimalloc", any(test, not(feature = "simulation"))))]
mod slabs;
mod space;
mod split;
pub(crate) mod thread_overhead;

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::{AtomicBool, Counter};
use crossbeam_queue::ArrayQueue;

use self::clock::Clock;
pub(crate) use self::consolidator::apply;
pub(crate) use self::descend::PageRef;
pub(crate) use self::evict::LAPS;
pub use self::features::Decision;
pub(crate) use self::features::{Filter, StoredFeatures};
pub(crate) use self::ids::{PageId, SpaceId};
pub(crate) use self::install::{LaterRangeTombstones, Write};
pub(crate) use self::lookup::{Miss, Projection, Rows};
use self::mapping::{Change, Mapping};
pub(crate) use self::memory::{Charge, Memory};
pub(crate) use self::multi_get::{EachGroup, EachKey, Visitor};
pub(crate) use self::node::Node;
pub(crate) use self::page::Content;
use self::page::PageMeta;
pub(crate) use self::page_merge::MergeOutcome;
pub(crate) use self::range_stub::{KeepVacant, Piece};
pub(crate) use self::separators::separators_for_sorted;
pub(crate) use self::space::{Settings, Space};
use crate::page::Stored;
use crate::time::{LiveSnapshots, SnapshotSlot, Snapshots, Watermark};

/// The capacity of the queue of shrunken leaves. The next checkpoint finds any that did not fit.
const SHRUNKEN_MAX: usize = if cfg!(loom) { 2 } else { 256 };

#[derive(Debug)]
pub(crate) struct Tree {
    pub mapping: Mapping,
    pub watermark: Watermark,
    pub snapshots: Snapshots,
    pub counters: Counters,
    /// Leaves that have become small or empty. Like hints, these ids may be stale.
    pub shrunken: ArrayQueue<PageId>,
    /// Set whenever a leaf is reported as shrunken, even if the queue was full.
    pub has_shrunk: AtomicBool,
    /// Whether scans leave out the keys that are lost, instead of failing.
    pub skips_damage: bool,
    /// Whether consolidation leaves expired rows in place, and calls no compaction filter.
    pub is_read_only: bool,
    pub clock: Clock,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub consolidations: Counter,
    /// The consolidations in which expiry or a filter changed the rows.
    pub filterings: Counter,
    pub splits: Counter,
    pub page_merges: Counter,
    pub loads: Counter,
    pub evictions: Counter,
    pub collapsed_stubs: Counter,
}

/// A snapshot that is released when this is dropped.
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
            has_shrunk: AtomicBool::new(false),
            skips_damage: false,
            is_read_only: false,
            clock: Clock::default(),
        }
    }

    /// Whether consolidating a leaf of `space` can change it, even if it has no deltas.
    pub fn filters(&self, space: &Space) -> bool {
        !self.is_read_only && space.features.filters()
    }

    pub fn live_snapshots(&self) -> LiveSnapshots {
        self.snapshots.live_snapshots(&self.watermark)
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

    fn report_shrunken(&self, id: PageId) {
        let _found_by_a_later_pass = self.shrunken.push(id);
        if !self.has_shrunk.load(Relaxed) {
            self.has_shrunk.store(true, Relaxed);
        }
    }

    /// The level of a keyspace's root.
    pub fn height(&self, space: &Space) -> u8 {
        let guard = &epoch::pin();
        let root = self.mapping.get(space.root, guard);
        root.map_or(0, |root| root.page().level)
    }

    /// Creates a keyspace's tree. It is empty, unless `is_in_directory` is set. It then starts as
    /// one range stub, and its leaves on disk must have every batch up to the watermark.
    pub fn create_keyspace(&self, id: SpaceId, settings: Settings, is_in_directory: bool) -> Space {
        let guard = &epoch::pin();
        let summary = Stored {
            through: self.watermark.visible(),
            ..Stored::default()
        };
        // The clock sweep can find the new pages' intent and abort it, so retry.
        loop {
            let (root, leaf) = (self.mapping.allocate(), self.mapping.allocate());
            let leaf_page = match is_in_directory {
                true => PageMeta::whole(id, 0).into_stub(Content::Range, summary.clone()),
                false => PageMeta::whole(id, 0).with_rows(&[]),
            };
            let root_page = PageMeta::whole(id, 1).with_children(&[(Vec::new(), leaf)]);
            let changes = [(leaf, leaf_page), (root, root_page)].map(|(id, page)| Change {
                id,
                old: None,
                new: Some(page),
            });
            if self.mapping.replace_all(changes.into(), guard) {
                let space = Space::new(id, root, settings);
                space.leaves.add(1);
                return space;
            }
        }
    }

    /// Frees every page of the dropped keyspaces, in one pass. No other thread may have their [`Space`].
    pub fn drop_spaces(&self, is_dropped: impl Fn(SpaceId) -> bool) {
        for id in self.mapping.ids() {
            let guard = &epoch::pin();
            // The clock sweep needs no `Space`, so it can evict the page first. Retry until the
            // slot is empty.
            while let Some(head) = self.mapping.get(id, guard)
                && is_dropped(head.page().space)
            {
                let removal = Change {
                    id,
                    old: Some(head),
                    new: None,
                };
                self.mapping.replace_all(vec![removal], guard);
            }
        }
    }
}
