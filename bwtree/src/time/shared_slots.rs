//! Slots for any number of snapshots. They form a binary tree, so that a search for live snapshots
//! can skip empty subtrees. Nothing here takes a lock.
//!
//! Node `n` has the children `2n + 1` and `2n + 2`, and each node is a slot.
//!
//! 1. A claim adds one to `claims` in every node from the root to its slot, and takes it off only
//!    after the slot is free. So a subtree whose count is zero holds no snapshot.
//! 2. A claim descends into the child with fewer claims, so the depth is logarithmic in the number
//!    of claimed slots.
//! 3. `holders` rises above zero only after the claiming thread has fixed the sequence number, and
//!    the slot is freed only by the holder who returns it to zero. So the sequence number cannot
//!    change while the slot is held, and a snapshot that joins a slot is protected by the claiming
//!    thread's announcement.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::{AtomicU32, AtomicU64, Ordering};

use super::announcement::Announcement;
use crate::slots::Slots;
use crate::work;

const ROOT: u32 = 0;

#[derive(Debug, Default)]
pub(super) struct SharedSlots {
    nodes: Slots<Node, 4>,
    /// The slot that was opened last. It is only a hint of where to join.
    newest: AtomicU32,
}

#[derive(Debug, Default)]
struct Node {
    announcement: Announcement,
    /// The snapshots that share this slot.
    holders: AtomicU64,
    /// The claimed slots in this subtree, plus the claims that are descending through it.
    claims: AtomicU32,
}

fn children(index: u32) -> [u32; 2] {
    [2 * index + 1, 2 * index + 2]
}

impl SharedSlots {
    fn node(&self, index: u32) -> &Node {
        work::tick(1);
        self.nodes.get(index)
    }

    pub fn announcement(&self, index: u32) -> &Announcement {
        &self.node(index).announcement
    }

    /// Announces `sequence` in a free slot, which the caller must then [`Self::open`].
    pub fn claim(&self, sequence: SequenceNumber) -> u32 {
        let mut index = ROOT;
        self.node(ROOT).claims.fetch_add(1, Ordering::Relaxed);
        while !self.announcement(index).claim(sequence) {
            index = self.enter_child(index);
        }
        index
    }

    /// Counts a claim in the child that has fewer. The compare-and-swap keeps racing claims from
    /// all choosing the same child (2).
    fn enter_child(&self, parent: u32) -> u32 {
        let relaxed = Ordering::Relaxed;
        loop {
            let [left, right] = children(parent).map(|child| {
                let claims = self.node(child).claims.load(relaxed);
                (claims, child)
            });
            let (claims, child) = left.min(right);
            let counter = &self.nodes.get(child).claims;
            if counter
                .compare_exchange(claims, claims + 1, relaxed, relaxed)
                .is_ok()
            {
                return child;
            }
        }
    }

    /// Makes the claimant the first holder of a slot whose sequence number is final.
    pub fn open(&self, index: u32) {
        // Release pairs with the update in `join`, which then sees the final sequence number.
        self.node(index).holders.store(1, Ordering::Release);
        self.newest.store(index, Ordering::Relaxed);
    }

    /// Becomes a holder of the newest slot, if that holds a live snapshot at `sequence`.
    pub fn join(&self, sequence: SequenceNumber) -> Option<u32> {
        let index = self.newest.load(Ordering::Relaxed);
        let node = self.node(index);
        if node.announcement.get() != Some(sequence) {
            return None;
        }
        let add_holder = |holders| (holders > 0).then_some(holders + 1);
        node.holders
            .fetch_update(Ordering::Acquire, Ordering::Relaxed, add_holder)
            .ok()?;
        // The slot may have been freed and claimed again since the first check.
        if node.announcement.get() != Some(sequence) {
            self.release(index);
            return None;
        }
        Some(index)
    }

    /// Removes one holder, and frees the slot if it was the last.
    pub fn release(&self, mut index: u32) {
        let node = self.node(index);
        // The last holder acquires the reads of the others, and releases them all below.
        if node.holders.fetch_sub(1, Ordering::AcqRel) > 1 {
            return;
        }
        node.announcement.clear();
        loop {
            // Release pairs with the load in `visit_subtree`, which may skip the announcement.
            self.node(index).claims.fetch_sub(1, Ordering::Release);
            if index == ROOT {
                return;
            }
            index = (index - 1) / 2;
        }
    }

    /// Calls `visit` with the sequence number in each claimed slot.
    pub fn for_each(&self, mut visit: impl FnMut(SequenceNumber)) {
        self.visit_subtree(ROOT, &mut visit);
    }

    fn visit_subtree(&self, index: u32, visit: &mut impl FnMut(SequenceNumber)) {
        let node = self.node(index);
        if node.claims.load(Ordering::Acquire) == 0 {
            return;
        }
        if let Some(sequence) = node.announcement.get() {
            visit(sequence);
        }
        for child in children(index) {
            self.visit_subtree(child, visit);
        }
    }
}
