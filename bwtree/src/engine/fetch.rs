//! Brings leaves from disk into the tree, with no epoch guard held while the disk works.
//!
//! A reader keeps the bytes that it fetched until it is done. If its page is evicted again before
//! it has looked, it loads the page again from those, so a small cache cannot starve it.

use chainleaf_lss::{PageAddress, PageBytes, ReadMode};
use smallvec::SmallVec;

use super::Engine;
use crate::Result;
use crate::page::Stored;
use crate::tree::{Place, Space, epoch};

const SEGMENTS_AT_ONCE: usize = 128;

/// An error counts only if a stub still needs that fragment: the cleaner may have moved it.
type Arrival = chainleaf_lss::Result<PageBytes>;

/// The fragments that one reader has fetched, and those that it has yet to.
#[derive(Default)]
pub(super) struct Fetched {
    arrived: Vec<(PageAddress, Arrival)>,
    wanted: Vec<PageAddress>,
}

fn arrival<'a>(
    arrived: &'a [(PageAddress, Arrival)],
    address: &PageAddress,
) -> Option<&'a Arrival> {
    let mut arrived = arrived.iter();
    arrived.find_map(|(at, bytes)| (at == address).then_some(bytes))
}

impl Fetched {
    pub fn has(&self, stored: &Stored) -> bool {
        let mut fragments = stored.fragments.iter();
        fragments.all(|address| arrival(&self.arrived, address).is_some())
    }

    /// Asks for those of `needed` that have not arrived, and lets go of all others.
    pub fn want_only(&mut self, mut needed: Vec<PageAddress>) {
        self.arrived.retain(|(address, _)| needed.contains(address));
        needed.retain(|address| arrival(&self.arrived, address).is_none());
        self.wanted = needed;
    }

    /// Lets go of the reads that failed, so that they can be asked for again. False if there are none.
    pub fn forget_failures(&mut self) -> bool {
        let count = self.arrived.len();
        self.arrived.retain(|(_, bytes)| bytes.is_ok());
        self.arrived.len() < count
    }

    pub fn is_complete(&self) -> bool {
        self.wanted.is_empty()
    }

    pub fn arrived_bytes(&self) -> u64 {
        let arrived = self.arrived.iter();
        arrived.map(|(address, _)| address.stored_bytes()).sum()
    }
}

impl Engine {
    /// Loads the stub at `place` if its fragments have been fetched, and otherwise asks for them.
    pub(super) fn supply(
        &self,
        space: &Space,
        place: Place<'_>,
        fetched: &mut Fetched,
    ) -> Result<()> {
        let guard = &epoch::pin();
        let is_current = self.tree.mapping.get(place.id, guard) == Some(place.head);
        let Some(stored) = place.head.page().stored().filter(|_| is_current) else {
            return Ok(());
        };
        let mut fragments = SmallVec::<[&[u8]; 4]>::new();
        for address in &stored.fragments {
            match arrival(&fetched.arrived, address) {
                Some(bytes) => fragments.push(bytes.as_ref().map_err(Clone::clone)?),
                None if fetched.wanted.contains(address) => {}
                None => fetched.wanted.push(*address),
            }
        }
        if fragments.len() == stored.fragments.len() {
            self.tree
                .load(space, place, &fragments, guard)
                .map_err(|malformed| {
                    self.store
                        .pages()
                        .reject_page(stored.fragments[malformed.0], "a page is malformed")
                })?;
        }
        Ok(())
    }

    /// Reads all that is wanted: together, unless that would keep too many segments open.
    pub(super) async fn fetch(&self, fetched: &mut Fetched, mode: ReadMode) {
        let mut wanted = std::mem::take(&mut fetched.wanted);
        wanted.sort_unstable_by_key(|address| address.segment());
        while !wanted.is_empty() {
            let segments = wanted
                .chunk_by(|a, b| a.segment() == b.segment())
                .take(SEGMENTS_AT_ONCE);
            let count = segments.map(<[_]>::len).sum();
            let reads = self.store.pages().read(&wanted[..count], mode);
            for (address, read) in wanted.drain(..count).zip(reads) {
                fetched.arrived.push((address, read.await));
            }
        }
    }

    /// Runs `attempt` until it gives an answer. When it cannot, it must [`Self::supply`] the leaves
    /// that it lacks.
    #[inline]
    pub(super) async fn until_answered<T>(
        &self,
        mode: ReadMode,
        mut attempt: impl FnMut(&mut Fetched) -> Result<Option<T>>,
    ) -> Result<T> {
        let mut fetched = Fetched::default();
        loop {
            if let Some(answer) = attempt(&mut fetched)? {
                if !fetched.arrived.is_empty() {
                    self.trim(fetched.arrived_bytes());
                }
                return Ok(answer);
            }
            self.fetch(&mut fetched, mode).await;
        }
    }

    /// [`Self::until_answered`], on a thread that may wait.
    pub(super) fn block_until_answered<T>(
        &self,
        attempt: impl FnMut(&mut Fetched) -> Result<Option<T>>,
    ) -> Result<T> {
        block_on(self.until_answered(ReadMode::Blocking, attempt))
    }

    /// Reads one page that no stub refers to.
    pub(super) fn read_page(&self, address: PageAddress) -> Result<PageBytes> {
        Ok(block_on(
            self.store
                .pages()
                .read(&[address], ReadMode::Blocking)
                .remove(0),
        )?)
    }
}

/// Waits for `future`, and sets up nothing to wait with unless it has to.
#[inline]
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    use std::task::{Context, Poll, Waker};
    let mut future = std::pin::pin!(future);
    match future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
    {
        Poll::Ready(output) => output,
        Poll::Pending => pollster::block_on(future),
    }
}
