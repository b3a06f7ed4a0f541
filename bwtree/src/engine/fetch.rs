//! Loads leaves from disk into the tree. No epoch guard is held while a read is in flight.
//!
//! A reader keeps the bytes that it fetched until it is done. If its page is evicted again before
//! the reader has used it, the reader loads the page again from those bytes, so a small cache
//! cannot starve it. The bytes count against the memory limit.

use std::borrow::Cow;
use std::ops::ControlFlow::{Break, Continue};

use chainleaf_lss::sync::relaxed::Counter;
use chainleaf_lss::{PageAddress, PageBytes, PageRead, ReadMode};
use smallvec::SmallVec;

use super::Engine;
use super::expand::ExpandReason;
use super::run_reads::add_parts;
use crate::page::{DiskCopy, Seek, Stored, expand};
use crate::tree::epoch::{self, Guard};
use crate::tree::{Charge, Content, PageRef, Space};
use crate::{Result, StorageError};

const SEGMENTS_AT_ONCE: usize = 128;

/// The result of reading one page. An error is reported only if a stub still needs that page, since
/// the cleaner may have moved it.
type ReadResult = chainleaf_lss::Result<PageBytes>;

type Fragments<'a> = SmallVec<[Option<Cow<'a, [u8]>>; 4]>;

/// The pages that one reader has fetched, and those that it has requested but not yet fetched.
pub(super) struct Fetched<'e> {
    arrived: Vec<(PageAddress, ReadResult)>,
    wanted: Vec<PageAddress>,
    /// Reads that were started before their pages were requested, in order of address.
    pub started: Vec<(PageAddress, PageRead)>,
    charge: Charge<'e>,
    /// The size of the compressed fragments that have been expanded, since it was last asked for.
    expanded_bytes: Counter,
    /// While this is set, requests for more pages are refused.
    pub is_closed: bool,
    /// The reader is a flush, which will rewrite every leaf that it loads.
    pub is_for_flush: bool,
    /// The reader's number, once it has had to choose whether to load a leaf.
    pub ticket: Option<u64>,
}

/// The outcome of an attempt to load a page into the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LoadProgress {
    /// The tree has changed, so the caller should look again.
    Changed,
    /// Pages have been requested. The caller should fetch them, and then look again.
    Wanted,
    /// Pages are needed, and the [`Fetched`] is closed.
    Refused,
}

impl<'e> Fetched<'e> {
    #[inline]
    pub fn new(engine: &'e Engine) -> Self {
        Self {
            arrived: Vec::new(),
            wanted: Vec::new(),
            started: Vec::new(),
            charge: Charge::empty(&engine.memory().read_buffers),
            expanded_bytes: Counter::default(),
            is_closed: false,
            is_for_flush: false,
            ticket: None,
        }
    }

    pub fn arrival(&self, address: PageAddress) -> Option<&ReadResult> {
        let mut arrived = self.arrived.iter();
        arrived.find_map(|(at, bytes)| (*at == address).then_some(bytes))
    }

    pub fn has(&self, addresses: &[PageAddress]) -> bool {
        (addresses.iter()).all(|&address| self.arrival(address).is_some())
    }

    /// Requests those of `addresses` that have not been requested yet.
    pub fn want(&mut self, addresses: &[PageAddress]) -> LoadProgress {
        for &address in addresses {
            if self.arrival(address).is_none() && !self.wanted.contains(&address) {
                if self.is_closed {
                    return LoadProgress::Refused;
                }
                self.wanted.push(address);
                self.charge.resize(self.bytes() + address.stored_bytes());
            }
        }
        LoadProgress::Wanted
    }

    /// Requests those of `needed` that have not arrived, and drops all other pages.
    pub fn want_only(&mut self, needed: &[PageAddress]) {
        self.retain(|address, _| needed.contains(&address));
        self.want(needed);
    }

    /// Forgets the reads that failed for a reason other than damage, so that they can be requested
    /// again. Returns whether there were any.
    pub fn forget_failures(&mut self) -> bool {
        let count = self.arrived.len();
        self.retain(|_, arrival| matches!(arrival, Ok(_) | Err(StorageError::Damaged { .. })));
        self.arrived.len() < count
    }

    fn retain(&mut self, keep: impl Fn(PageAddress, &ReadResult) -> bool) {
        self.wanted.clear();
        self.arrived
            .retain(|(address, arrival)| keep(*address, arrival));
        let kept = self
            .arrived
            .iter()
            .map(|(address, _)| address.stored_bytes());
        self.charge.resize(kept.sum());
    }

    pub fn is_complete(&self) -> bool {
        self.wanted.is_empty()
    }

    /// About how much the reader has added to the cache. It counts an expanded fragment only once.
    pub fn take_loaded_bytes(&mut self) -> u64 {
        self.bytes() + std::mem::take(&mut self.expanded_bytes).get()
    }

    /// The bytes that have arrived or are wanted.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.charge.bytes()
    }
}

impl Engine {
    /// The bytes of a page that has arrived, or `None` if it is damaged. A salvage also treats a
    /// read error from the device as damage. Anywhere else that is an error, since it may be
    /// transient.
    pub(super) fn intact<'a>(&self, arrival: &'a ReadResult) -> Result<Option<&'a [u8]>> {
        match arrival {
            Ok(bytes) => Ok(Some(bytes)),
            Err(StorageError::Damaged { .. }) => Ok(None),
            Err(StorageError::Io { action: "read", .. }) if self.options.is_salvaging => Ok(None),
            Err(error) => Err(error.clone().into()),
        }
    }

    /// Loads the leaf at `seek` as far as the fetched pages allow, and requests the next pages that
    /// it needs.
    pub(super) fn load_or_request(
        &self,
        space: &Space,
        seek: Seek<'_>,
        reason: ExpandReason,
        fetched: &mut Fetched<'_>,
    ) -> Result<LoadProgress> {
        loop {
            let guard = &epoch::pin();
            let page_ref = self.tree.find_leaf(space, seek, guard);
            match page_ref.head.page().content {
                Content::Range => {
                    match self.expand(space, page_ref, seek, reason, fetched, guard)? {
                        LoadProgress::Changed => {}
                        unfinished => return Ok(unfinished),
                    }
                }
                Content::Evicted => return self.load(space, page_ref, fetched, guard),
                Content::Rows | Content::Children => return Ok(LoadProgress::Changed),
            }
        }
    }

    /// Loads the leaf whose stub is at `page_ref` if its pages have been fetched, and otherwise
    /// requests them.
    pub(super) fn load<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        fetched: &mut Fetched<'_>,
        guard: &'g Guard,
    ) -> Result<LoadProgress> {
        let page = page_ref.head.page();
        let (stored, range) = (page.stored().unwrap_or_default(), page.range());
        // If a run that this stub needs has been removed, the stub is gone too, and the load fails.
        let runs = self.runs.overlapping(space.id, range, stored.fragments[0]);
        let parts = match self.fetch_leaf(space.id, (&stored, &runs), (range, None), fetched)? {
            Continue(parts) => parts,
            Break(progress) => return Ok(progress),
        };
        let fragments = self.intact_fragments(space, &stored, fetched)?;
        let mut copy = DiskCopy::decode(&stored, range, &fragments);
        add_parts(&mut copy, &parts, range, stored.through);
        let damaged = copy.damaged;
        if self
            .tree
            .load(space, page_ref, copy, fetched.is_for_flush, guard)
            && let Some(damaged) = damaged
            && !page_ref.head.is_overwritten(&self.tree.live_snapshots())
        {
            self.directory.notice_damage(space.id, range, damaged);
        }
        Ok(LoadProgress::Changed)
    }

    /// The expanded bytes of each fragment of `stored`, all of which have arrived, or `None` for one that is
    /// damaged.
    pub(super) fn intact_fragments<'a>(
        &self,
        space: &Space,
        stored: &Stored,
        fetched: &'a Fetched<'_>,
    ) -> Result<Fragments<'a>> {
        let mut fragments = Fragments::new();
        for arrival in stored
            .fragments
            .iter()
            .filter_map(|&at| fetched.arrival(at))
        {
            let Some(bytes) = self.intact(arrival)? else {
                fragments.push(None);
                continue;
            };
            let expanded = expand(bytes);
            if let Some(Cow::Owned(expanded)) = &expanded {
                space.features.note_compression(expanded.len(), bytes.len());
                fetched.expanded_bytes.add(expanded.len() as u64);
            }
            fragments.push(expanded);
        }
        Ok(fragments)
    }

    /// Reads all the requested pages: in one batch, unless that would keep too many segment files
    /// open.
    pub(super) async fn fetch(&self, fetched: &mut Fetched<'_>, mode: ReadMode) {
        let mut wanted = std::mem::take(&mut fetched.wanted);
        wanted.sort_unstable();
        let find = |address: &PageAddress| {
            fetched
                .started
                .binary_search_by_key(address, |started| started.0)
        };
        let started = wanted.iter().filter_map(|address| find(address).ok());
        let started: Vec<_> = started
            .map(|index| fetched.started[index].clone())
            .collect();
        for (address, read) in started {
            // A read that failed is made again below.
            if let Ok(bytes) = read.await {
                fetched.arrived.push((address, Ok(bytes)));
                wanted.retain(|&other| other != address);
            }
        }
        while !wanted.is_empty() {
            let segments = wanted
                .chunk_by(|a, b| a.segment() == b.segment())
                .take(SEGMENTS_AT_ONCE);
            let count = segments.map(<[_]>::len).sum();
            let reads = self.store.pages().read(&wanted[..count], mode);
            for (address, read) in wanted.drain(..count).zip(reads) {
                let arrival = match read.await {
                    // Read it again. The bytes may have been corrupted in transit, and rows are
                    // declared lost on this result.
                    Err(StorageError::Damaged { .. }) => {
                        self.store.pages().read_one(address, mode).await
                    }
                    arrival => arrival,
                };
                fetched.arrived.push((address, arrival));
            }
        }
    }

    /// Runs `attempt` until it returns `Some`, and fetches the requested pages between runs. Before
    /// it returns `None`, `attempt` must call [`Self::load_or_request`] for the leaves that it
    /// lacks.
    #[inline]
    pub(super) async fn until_answered<T>(
        &self,
        mode: ReadMode,
        mut attempt: impl FnMut(&mut Fetched<'_>) -> Result<Option<T>>,
    ) -> Result<T> {
        let mut fetched = Fetched::new(self);
        match attempt(&mut fetched)? {
            Some(answer) => Ok(answer),
            // Boxed, so that the future of a cached read is small.
            None => Box::pin(self.fetch_until_answered(mode, fetched, attempt)).await,
        }
    }

    async fn fetch_until_answered<T>(
        &self,
        mode: ReadMode,
        mut fetched: Fetched<'_>,
        mut attempt: impl FnMut(&mut Fetched<'_>) -> Result<Option<T>>,
    ) -> Result<T> {
        let answer = loop {
            // Wait before the attempt, not after it: a future that is dropped while it waits must
            // not lose an answer.
            self.await_garbage(mode).await;
            self.fetch(&mut fetched, mode).await;
            if let Some(answer) = attempt(&mut fetched).transpose() {
                break answer;
            }
        };
        let loaded_bytes = fetched.take_loaded_bytes();
        drop(fetched);
        self.evict_after_load(loaded_bytes);
        answer
    }

    /// [`Self::until_answered`], on a thread that may wait.
    pub(super) fn block_until_answered<T>(
        &self,
        attempt: impl FnMut(&mut Fetched<'_>) -> Result<Option<T>>,
    ) -> Result<T> {
        block_on(self.until_answered(ReadMode::Blocking, attempt))
    }
}

/// Blocks on `future`. It polls once with a no-op waker first, so a future that is ready costs no
/// setup.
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
