//! The memory budget that a database shares with its open child databases. It is divided in
//! proportion to their sizes.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::Engine;
use crate::tree::thread_overhead::ThreadAllowance;

/// The least weight of a database in the division, even if it is empty.
const WEIGHT_BYTES_MIN: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct SharedBudget {
    memory_bytes: u64,
    /// The bytes that are lent to work outside the tree. It changes only under the lock of `members`.
    lent_bytes: AtomicU64,
    _thread_allowance: ThreadAllowance,
    /// No reference to an engine is used outside this lock, so none outlives [`Self::leave`].
    members: Mutex<Vec<Arc<Engine>>>,
}

impl SharedBudget {
    pub fn new(memory_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            memory_bytes,
            lent_bytes: AtomicU64::new(0),
            _thread_allowance: ThreadAllowance::within(memory_bytes),
            members: Mutex::default(),
        })
    }

    /// The memory limit for a new member while it recovers, before it joins.
    pub fn new_member_bytes(&self) -> u64 {
        self.memory_bytes / (self.members.lock().len() as u64 + 1)
    }

    /// The most that can be lent at once.
    pub fn lendable_bytes(&self) -> u64 {
        self.memory_bytes / 2
    }

    /// Takes `bytes` from the members' shares, unless too much has been lent already.
    pub fn lend(&self, bytes: u64) -> bool {
        let members = self.members.lock();
        if bytes > self.lendable_bytes() - self.lent_bytes.load(Relaxed) {
            return false;
        }
        self.lent_bytes.fetch_add(bytes, Relaxed);
        self.divide(&members);
        // The borrower is about to allocate, so the caches shrink now. Dirty leaves are left to each
        // member's evictor.
        for member in members.iter() {
            member.evict_after_load(bytes);
        }
        true
    }

    pub fn take_back(&self, bytes: u64) {
        let members = self.members.lock();
        self.lent_bytes.fetch_sub(bytes, Relaxed);
        self.divide(&members);
    }

    pub(super) fn join(&self, engine: &Arc<Engine>) {
        let mut members = self.members.lock();
        members.push(engine.clone());
        self.divide(&members);
        // Shrink each cache to its new share now. An idle, read-only member would never do so by
        // itself.
        members
            .iter()
            .for_each(|member| member.evict_after_load(self.memory_bytes));
    }

    pub(super) fn leave(&self, engine: &Arc<Engine>) {
        let mut members = self.members.lock();
        members.retain(|member| !Arc::ptr_eq(member, engine));
        self.divide(&members);
    }

    /// Releases one member's reserve of disk space, and returns whether any had one.
    pub(super) fn release_a_reserve(&self) -> bool {
        // The caller may hold its catalog lock, which `join` takes after this lock. The timeout
        // avoids that deadlock.
        let members = self.members.try_lock_for(Duration::from_secs(1));
        members.is_some_and(|members| members.iter().any(|member| member.release_reserve()))
    }

    /// Divides the budget again, as the members' sizes change.
    pub(super) fn balance(&self) {
        self.divide(&self.members.lock());
    }

    fn divide(&self, members: &[Arc<Engine>]) {
        let size = |member: &Arc<Engine>| {
            member.live_bytes.get() + member.evicted_bytes.get() + member.uncheckpointed_log_bytes()
        };
        let sizes: Vec<u64> = members.iter().map(size).collect();
        let (all, count) = (sizes.iter().sum::<u64>(), sizes.len().max(1) as u64);
        // A small member still needs memory for its buffers, and to grow.
        let bonus = WEIGHT_BYTES_MIN.max(all / count / 8);
        for (member, size) in members.iter().zip(sizes) {
            let share = u128::from(self.memory_bytes - self.lent_bytes.load(Relaxed))
                * u128::from(size + bonus)
                / u128::from(all + count * bonus);
            member.memory().limit.set(share as u64);
        }
    }
}
