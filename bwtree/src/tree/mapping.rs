//! The mapping table, which maps page ids to the heads of their chains. Every change to the tree is
//! a compare-and-swap here.
//!
//! Any thread may load or swap any slot while it holds a guard from [`super::epoch::pin`].
//!
//! 1. A slot owns its chain. The thread whose swap takes nodes out of a slot retires them, and
//!    they are freed once every guard that could have seen them is dropped.
//! 2. An id is reused only after every guard that could have seen its last page is dropped.
//! 3. A page split or a page merge changes several slots atomically, by a multi-word
//!    compare-and-swap. It swaps a descriptor, called an *intent*, into each slot in turn. The
//!    intent is committed or aborted exactly once, and each slot then gets its new value or its old
//!    one back.
//! 4. Nobody waits for an intent. A thread that finds one decides it: committed if it is already in
//!    its last slot, and aborted if not. Only the intent's owner puts it into slots, and the owner
//!    retires it only after taking it out of all of them.
#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::sync::Arc;

use chainleaf_lss::sync::relaxed::{self, Counter};
use chainleaf_lss::sync::{AtomicPtr, AtomicU8, Ordering};
use crossbeam_queue::SegQueue;

use super::epoch::Guard;
use super::ids::PageId;
use super::memory::Memory;
use super::node::{Draft, Node, TAG_INTENT, TAG_MASK, prefetch};
use crate::slots::Slots;

/// The first chunk is small, so that the branch which tests for it is predictable.
type Table = Slots<AtomicPtr<u8>, { if cfg!(loom) { 16 } else { 64 } }>;

#[derive(Debug, Default)]
pub(crate) struct Mapping {
    slots: Table,
    highest_id: relaxed::AtomicU32,
    /// Shared with the deferred frees, which can outlive the table.
    ledger: Arc<Ledger>,
    pub failed_swaps: Counter,
}

#[derive(Debug, Default)]
struct Ledger {
    memory: Memory,
    free_ids: SegQueue<PageId>,
}

/// One slot's share of a multi-slot change. `None` is an empty slot.
pub(crate) struct Change<'g> {
    pub id: PageId,
    pub old: Option<Node<'g>>,
    pub new: Option<Draft<'g>>,
}

/// The memory that the epoch collector uses to remember one retired chain.
const DEFERRAL_BYTES: u64 = 128;
/// The memory that the epoch collector allocates at each flush, however little there is to flush.
/// That is many times the size of a stub.
const FLUSH_BYTES: u64 = 2 << 10;

const UNDECIDED: u8 = 0;
const COMMITTED: u8 = 1;
const ABORTED: u8 = 2;

struct Intent {
    state: AtomicU8,
    /// Each slot's id, old value and new value.
    swaps: Vec<(PageId, *mut u8, *mut u8)>,
}

fn raw(node: Option<Node<'_>>) -> *mut u8 {
    node.map_or(ptr::null_mut(), |node| node.tagged().as_ptr())
}

impl Mapping {
    pub fn memory(&self) -> &Memory {
        &self.ledger.memory
    }

    pub fn table_bytes(&self) -> u64 {
        Table::bytes_for(self.highest_id() + 1)
    }

    pub fn highest_id(&self) -> u32 {
        self.highest_id.load(Ordering::Relaxed)
    }

    /// Every id that has had a page.
    pub fn ids(&self) -> impl Iterator<Item = PageId> + use<> {
        (1..=self.highest_id()).filter_map(PageId::from_index)
    }

    /// An id with an empty slot, for a [`Change`] to fill. If that fails, the id is taken back.
    pub fn allocate(&self) -> PageId {
        self.ledger.free_ids.pop().unwrap_or_else(|| {
            let index = self
                .highest_id
                .fetch_add(1, Ordering::Relaxed)
                .wrapping_add(1);
            PageId::from_index(index).expect("memory runs out before 2^32 pages exist")
        })
    }

    /// The chain of page `id`, or `None` if there is no such page any more.
    #[inline(always)]
    pub fn get<'g>(&'g self, id: PageId, guard: &'g Guard) -> Option<Node<'g>> {
        crate::work::tick(1);
        let slot = self.slots.get(id.index());
        // Acquire pairs with the swap in `swap`, which follows the writing of the nodes.
        let mut value = slot.load(Ordering::Acquire);
        while value.addr() & TAG_MASK == TAG_INTENT {
            self.help(id, value, guard);
            value = slot.load(Ordering::Acquire);
        }
        // SAFETY: the chain was in its slot while `guard` was held, so by (1) it stays allocated
        // for as long as both the guard and the table are borrowed.
        NonNull::new(value).map(|tagged| unsafe { Node::from_tagged(tagged) })
    }

    /// Starts loading the slot of `id` into the processor's cache.
    #[inline(always)]
    pub fn prefetch(&self, id: PageId) {
        prefetch(ptr::from_ref(self.slots.get(id.index())).cast(), 0);
    }

    fn swap(&self, id: PageId, old: *mut u8, new: *mut u8) -> bool {
        let slot = self.slots.get(id.index());
        slot.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
    }

    /// Replaces the chain `old` of page `id`, unless it has changed. Returns the new chain.
    pub fn replace<'g>(
        &'g self,
        id: PageId,
        old: Node<'g>,
        new: Draft<'g>,
        guard: &'g Guard,
    ) -> Option<Node<'g>> {
        let head = new.head().tagged();
        if !self.swap(id, raw(Some(old)), head.as_ptr()) {
            self.failed_swaps.add(1);
            return None;
        }
        let change = Change {
            id,
            old: Some(old),
            new: Some(new),
        };
        self.hand_over([change], guard);
        // SAFETY: as in `get`.
        Some(unsafe { Node::from_tagged(head) })
    }

    /// Makes all of `changes` atomically, or none. The slot that other threads are most likely to
    /// touch should come last (4).
    pub fn replace_all<'g>(&'g self, changes: Vec<Change<'g>>, guard: &'g Guard) -> bool {
        let swaps = changes.iter().map(|change| {
            (
                change.id,
                raw(change.old),
                raw(change.new.as_ref().map(Draft::head)),
            )
        });
        let owned = Box::into_raw(Box::new(Intent {
            state: AtomicU8::new(UNDECIDED),
            swaps: swaps.collect(),
        }));
        let tagged = owned.cast::<u8>().wrapping_add(TAG_INTENT);
        // SAFETY: it is freed only below, after `guard` is dropped.
        let intent = unsafe { &*owned };
        let placed = intent
            .swaps
            .iter()
            .take_while(|&&(id, old, _)| self.swap(id, old, tagged));
        let placed = placed.count();
        let committed = intent.decide(placed == changes.len());
        for &(id, old, new) in &intent.swaps[..placed] {
            self.swap(id, tagged, if committed { new } else { old });
        }
        // SAFETY: no slot has the intent now (4), so only guards that are already held can see it.
        unsafe { guard.defer_unchecked(move || drop(Box::from_raw(owned))) };

        if committed {
            self.hand_over(changes, guard);
        } else {
            let unused = changes.iter().filter(|change| change.old.is_none());
            unused.for_each(|change| self.release_id(change.id, guard));
        }
        self.failed_swaps.add((!committed).into());
        committed
    }

    /// Decides the intent `tagged`, which was loaded under `_guard`, and takes it out of the slot
    /// of `id`.
    #[cold]
    fn help(&self, id: PageId, tagged: *mut u8, _guard: &Guard) {
        // SAFETY: it was in a slot while the guard was held, so by (4) it has not been freed.
        let intent = unsafe { &*tagged.wrapping_sub(TAG_INTENT).cast::<Intent>() };
        let is_placed = |&(last, ..): &(PageId, _, _)| {
            self.slots.get(last.index()).load(Ordering::Acquire) == tagged
        };
        let committed = intent.decide(intent.swaps.last().is_some_and(is_placed));
        if let Some(&(_, old, new)) = intent.swaps.iter().find(|swap| swap.0 == id) {
            self.swap(id, tagged, if committed { new } else { old });
        }
    }

    /// Moves ownership after changes have been made: the drafts' nodes to the slots, and the nodes
    /// that left the slots to the collector.
    #[inline]
    fn hand_over<'g>(&self, changes: impl IntoIterator<Item = Change<'g>>, guard: &'g Guard) {
        let mut has_retired = false;
        for change in changes {
            let overhead_bytes = DEFERRAL_BYTES + if has_retired { 0 } else { FLUSH_BYTES };
            has_retired |= self.hand_over_one(change, overhead_bytes, guard);
        }
        // The collector flushes by the count of objects rather than by bytes, so an idle thread
        // would keep its retired nodes indefinitely.
        if has_retired {
            guard.flush();
        }
    }

    /// Returns whether any nodes were retired. They count as garbage, with `overhead_bytes` added.
    fn hand_over_one<'g>(&self, change: Change<'g>, overhead_bytes: u64, guard: &'g Guard) -> bool {
        let shared = change.new.as_ref().and_then(Draft::shared);
        match change.new {
            Some(new) => {
                self.memory().publish(new.head().footprint(shared));
                std::mem::forget(new);
            }
            None => self.release_id(change.id, guard),
        }
        if change.old == shared {
            return false;
        }
        let old = change
            .old
            .filter(|old| shared.is_none_or(|shared| old.reaches(shared)));
        // Nodes with two owners would be freed twice, and there is no undoing the swap.
        let Some(old) = old else {
            std::process::abort()
        };
        let (footprint, ledger) = (old.footprint(shared), self.ledger.clone());
        let garbage_bytes = footprint.total() + overhead_bytes;
        self.memory().retire(footprint, garbage_bytes);
        // SAFETY: our swap took these nodes out of the table, so by (1) they are ours to retire,
        // and only guards that are already held can see them. `shared` is compared, never read.
        unsafe {
            guard.defer_unchecked(move || {
                old.free(shared);
                ledger.memory.garbage.subtract(garbage_bytes);
            });
        }
        true
    }

    fn release_id(&self, id: PageId, guard: &Guard) {
        let ledger = self.ledger.clone();
        guard.defer(move || ledger.free_ids.push(id));
    }
}

impl Intent {
    /// Decides the intent unless that has been done, and returns whether it is committed.
    fn decide(&self, commit: bool) -> bool {
        let state = if commit { COMMITTED } else { ABORTED };
        match self
            .state
            .compare_exchange(UNDECIDED, state, Ordering::AcqRel, Ordering::Acquire)
        {
            Ok(_) => commit,
            Err(state) => state == COMMITTED,
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        for id in self.ids() {
            if let Some(tagged) = NonNull::new(self.slots.get(id.index()).load(Ordering::Acquire)) {
                // SAFETY: nobody borrows the table, so no node is in use and no intent is placed.
                unsafe { Node::from_tagged(tagged).free(None) };
            }
        }
    }
}
