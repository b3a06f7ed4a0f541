//! The directory: for each keyspace, a copy-on-write B-tree on disk that says where its leaves are.
//!
//! Its nodes are called [`Chunk`]s. The root is kept in the checkpoint file and stays in memory.
//! The other chunks are pages in the segments, and are cached here. The Bw-tree therefore needs no
//! stub for a leaf that is not in use: one range stub stands for any number of adjacent leaves,
//! which are looked up here when they are needed.
//!
//! 1. A chunk never changes. A flush collects [`Updates`], and a [`Rewrite`] then writes new chunks up
//!    to a new root. So a reader needs only the root, and the cache is keyed by address.
//! 2. The entries on level 0 cover the key space without overlap. An entry with no fragments is a
//!    *gap*: either a piece of a split leaf that has yet to be written, or a range lost to damage.
//!    A checkpoint has only the second kind.
//! 3. No pending update overlaps a range stub, and the entries of the stub's leaves cover its range
//!    exactly.
//!
//! The lock here is taken last, and is never held across I/O.

mod chunk;
mod packer;
mod rewrite;
mod updates;

use std::collections::BTreeMap;
use std::sync::Arc;

use chainleaf_lss::PageAddress;
use chainleaf_lss::sync::relaxed::Counter;
use parking_lot::Mutex;

pub(crate) use self::chunk::{Chunk, Entry};
pub(crate) use self::rewrite::{ChunkStore, Rewrite};
pub(crate) use self::updates::Updates;
use crate::cache::{Cache, Cached};
use crate::page::{KeyRange, RangeMap};
use crate::tree::SpaceId;

/// Ranges of keys whose rows cannot be read, each with the address of the damaged page that held
/// them.
pub(crate) type Losses = RangeMap<PageAddress>;

#[derive(Debug, Default)]
pub(crate) struct Directory {
    state: Mutex<State>,
    /// The memory of the roots and of the cache.
    bytes: Counter,
}

#[derive(Debug, Default)]
struct State {
    roots: BTreeMap<SpaceId, Arc<Chunk>>,
    root_bytes: u64,
    cache: Cache<Chunk>,
    /// The ranges of leaves that have been rewritten without the rows that they lost to damage. A
    /// checkpoint stores these.
    recorded: BTreeMap<SpaceId, Losses>,
    /// The `recorded` losses, and also the damage that reads have found since the open.
    known: BTreeMap<SpaceId, Losses>,
}

impl Directory {
    pub fn memory_bytes(&self) -> u64 {
        self.bytes.get()
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.bytes.set(state.root_bytes + state.cache.bytes());
        result
    }

    /// The keyspace's root chunk, or `None` if none of its leaves is in the directory yet.
    pub fn root(&self, space: SpaceId) -> Option<Arc<Chunk>> {
        self.state.lock().roots.get(&space).cloned()
    }

    /// The first keyspace from `space` on that has a root.
    pub fn first_root_from(&self, space: SpaceId) -> Option<(SpaceId, Arc<Chunk>)> {
        let state = self.state.lock();
        let (&id, root) = state.roots.range(space..).next()?;
        Some((id, root.clone()))
    }

    /// Replaces a keyspace's root, or forgets the keyspace.
    pub fn set_root(&self, space: SpaceId, root: Option<Arc<Chunk>>) {
        self.change(|state| {
            state.root_bytes += root.as_ref().map_or(0, |root| root.memory_bytes());
            let old = match root {
                Some(root) => state.roots.insert(space, root),
                None => {
                    state.recorded.remove(&space);
                    state.known.remove(&space);
                    state.roots.remove(&space)
                }
            };
            state.root_bytes -= old.map_or(0, |old| old.memory_bytes());
        });
    }

    pub fn cached(&self, address: PageAddress) -> Option<Arc<Chunk>> {
        self.state.lock().cache.get(address)
    }

    /// Adds a chunk to the cache, and evicts others to keep the cache within `bytes_max`.
    pub fn cache(&self, address: PageAddress, chunk: Arc<Chunk>, bytes_max: u64) {
        self.change(|state| state.cache.insert(address, chunk, bytes_max));
    }

    pub fn uncache(&self, address: PageAddress) {
        self.change(|state| state.cache.remove(address));
    }

    /// Records that the leaves in `range` lack the rows of the damaged page `lost`. `None` clears
    /// that record.
    pub fn record_loss(&self, space: SpaceId, range: KeyRange<'_>, lost: Option<PageAddress>) {
        let state = &mut *self.state.lock();
        for losses in [&mut state.recorded, &mut state.known] {
            match lost {
                Some(page) => losses.entry(space).or_default().set(range, page),
                None if let Some(losses) = losses.get_mut(&space) => losses.clear(range),
                None => {}
            }
        }
    }

    /// Remembers damage that a read has found, until the range is written or the store is closed.
    pub fn notice_damage(&self, space: SpaceId, range: KeyRange<'_>, page: PageAddress) {
        let mut state = self.state.lock();
        state.known.entry(space).or_default().set(range, page);
    }

    /// The recorded losses that overlap `range`.
    pub fn recorded_losses(&self, space: SpaceId, range: KeyRange<'_>) -> Losses {
        let (state, mut found) = (self.state.lock(), Losses::default());
        let losses = state.recorded.get(&space).into_iter();
        for (lost, &page) in losses.flat_map(|losses| losses.overlapping(range)) {
            found.displace(lost.to_owned(), page);
        }
        found
    }

    /// All the damage that is recorded or has been noticed.
    pub fn known_damage(&self) -> BTreeMap<SpaceId, Losses> {
        self.state.lock().known.clone()
    }
}
