//! The records (keys and values) that make up an index.
//!
//! | Keyspace | Key | Value | Written by |
//! |---|---|---|---|
//! | `vectors` | shard, id | the row's full vector | writers |
//! | `codes` | shard, id | the row's code | writers, and the encoding pass under the write lock |
//! | `edges` | shard, id | the row's [`Adjacency`] list | the linker |
//! | `pending` | shard, ticket | a [`link_queue`] entry | writers and the linker add entries, and the linker removes them |
//! | `packed` | shard, id | the row's [packed record](crate::packed), if the index has that layout | the linker |
//! | `unpacked` | shard, ticket | a [`pack_queue`] entry, likewise | the linker |
//! | `meta` | see [`meta`] | options, codebooks, counters, entry points | writers and the linker, which share no key but the counters |
//!
//! In every snapshot:
//!
//! 1. Once the first encoding pass has ended, a row has a code if and only if it has a vector.
//! 2. In a shard that has a graph, every row whose current code or deletion the graph does not
//!    reflect is in the link queue. Each write adds a new entry, and the linker removes only the
//!    entries that it has read, so a row that changes while it is being linked is linked again.
//! 3. An edge may lead to a deleted row. Searches skip such an edge, and the edge sweep removes it.

mod adjacency;
pub(crate) mod link_queue;
pub(crate) mod meta;
pub(crate) mod pack_queue;
mod reader;

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use chainleaf_bwtree::{CachePriority, KeyspaceOptions};
use parking_lot::Mutex;

pub(crate) use adjacency::{Adjacency, EdgeUnion};
pub(crate) use reader::Reader;

use crate::meter::Meter;
use crate::packed::{self, Record};
use crate::quantizer::{Codebook, Rotation};
use crate::store::{Keyspace, Store};
use crate::{Error, IndexOptions, Layout, Result};

/// The id of a row in an index. Reads are fastest if ids are mostly consecutive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DocumentId(pub u64);

/// A subset of an index's rows, which is searched on its own. In a DiskANN index, a shard gets its
/// own graph when it reaches 1,000 rows. While it has fewer, it is searched exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Shard(pub u32);

/// A [`DocumentId`], as the graph algorithms take it.
pub(crate) type Id = u64;

fn encode_ids(ids: impl Iterator<Item = Id>) -> Vec<u8> {
    ids.flat_map(Id::to_le_bytes).collect()
}

fn decode_ids(bytes: &[u8]) -> Option<Vec<Id>> {
    let (ids, rest) = bytes.as_chunks();
    rest.is_empty()
        .then(|| ids.iter().copied().map(Id::from_le_bytes).collect())
}

/// A shard and an id, both big-endian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key([u8; 12]);

impl Key {
    #[inline]
    pub fn new(shard: Shard, id: Id) -> Self {
        let mut key = [0; 12];
        key[..4].copy_from_slice(&shard.0.to_be_bytes());
        key[4..].copy_from_slice(&id.to_be_bytes());
        Self(key)
    }

    /// Every key of `shard`.
    pub fn all_of(shard: Shard) -> RangeInclusive<Self> {
        Self::new(shard, 0)..=Self::new(shard, Id::MAX)
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub fn shard(self) -> Shard {
        Shard(u32::from_be_bytes(std::array::from_fn(|at| self.0[at])))
    }

    #[inline]
    pub fn id(self) -> Id {
        u64::from_be_bytes(std::array::from_fn(|at| self.0[4 + at]))
    }
}

impl AsRef<[u8]> for Key {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "row {} of shard {}", self.id(), self.shard().0)
    }
}

/// An index's keyspaces, in the order in which they are dropped. `meta` goes first, because without
/// it the others no longer count as an index.
pub(crate) const KEYSPACES: [&str; 7] = [
    "meta", "vectors", "codes", "edges", "pending", "packed", "unpacked",
];

pub(crate) fn keyspace_name(index: &str, part: &str) -> String {
    format!("{index}/{part}")
}

/// The settings of a keyspace that has a value of about `row_bytes` for each row.
fn for_rows(row_bytes: usize, page_bytes: usize, priority: CachePriority) -> KeyspaceOptions {
    let page_bytes = page_bytes.max(4 * (row_bytes + 32));
    // A leaf splits between two hints' blocks of ids, so smaller blocks leave it fuller.
    let rows_per_page = page_bytes / (row_bytes + 8);
    let ids_per_hint = (rows_per_page / 4).max(2);
    KeyspaceOptions::new()
        .page_bytes(page_bytes as u32)
        .leaf_hints(ids_per_hint as u32)
        .cache_priority(priority)
}

/// The keyspaces of the packed layout.
pub(crate) struct PackedKeyspaces {
    pub records: Keyspace,
    pub queue: Keyspace,
}

/// An index's keyspaces, with the options and the shared state needed to read and write them.
pub(crate) struct IndexData {
    pub store: Store,
    pub name: String,
    /// The layout in these is the one that the index had when it was opened.
    pub options: IndexOptions,
    pub rotation: Arc<Rotation>,
    pub vectors: Keyspace,
    pub codes: Keyspace,
    pub edges: Keyspace,
    pub link_queue: Keyspace,
    pub meta: Keyspace,
    /// They are created when the index is first given the packed layout, and stay from then on.
    packed: OnceLock<PackedKeyspaces>,
    /// Held from reading a row's state until its vector or code is committed, and while a new
    /// codebook is made current.
    pub write_lock: Mutex<()>,
    /// Counts the CPU time of background work.
    pub meter: Meter,
    /// The ticket for the next entry of either queue. It is higher than that of any existing entry.
    next_ticket: AtomicU64,
    /// A cache of the codebooks that were read most recently.
    codebooks: Mutex<Vec<Arc<Codebook>>>,
}

impl IndexData {
    pub fn open(store: &Store, name: &str, options: IndexOptions) -> Result<Self> {
        let rotation = Arc::new(Rotation::new(&options));
        let named = |part| keyspace_name(name, part);
        // An older index keeps the sizes that it has. Changing them would take a write, which a full disk refuses.
        let is_new = !store.has_keyspace(&named("pending"));
        let for_rows = |row_bytes, page_bytes, priority| match is_new {
            true => for_rows(row_bytes, page_bytes, priority),
            false => KeyspaceOptions::new(),
        };
        let codes = for_rows(rotation.code_bytes(), 8 << 10, CachePriority::High)
            .max_chain_length(options.max_chain_length as u32);
        let edges = for_rows(3 * options.degree, 4 << 10, CachePriority::Normal)
            .max_chain_length(options.max_chain_length as u32);
        let vectors = for_rows(options.vector_bytes(), 8 << 10, CachePriority::Low);
        let link_queue = KeyspaceOptions::new().cache_priority(CachePriority::High);
        // Every search reads `meta`, and every write changes it, so its pages are small and have a
        // high cache priority.
        let meta = link_queue.clone().page_bytes(2 << 10);
        let data = Self {
            meta: meta::open(store, name, meta)?,
            vectors: store.keyspace(named("vectors"), b'v', vectors)?,
            codes: store.keyspace(named("codes"), b'c', codes)?,
            edges: store.merging_keyspace(named("edges"), b'e', edges, EdgeUnion)?,
            link_queue: store.keyspace(named("pending"), b'p', link_queue)?,
            packed: OnceLock::new(),
            store: store.clone(),
            name: name.to_owned(),
            options,
            rotation,
            write_lock: Mutex::default(),
            meter: Meter::default(),
            next_ticket: AtomicU64::default(),
            codebooks: Mutex::default(),
        };
        link_queue::resume_tickets(&data, &data.link_queue)?;
        let was_packed = store.database().is_some() && store.has_keyspace(&named("unpacked"));
        if was_packed || data.options.layout == Layout::Packed {
            data.open_packed()?;
        }
        Ok(data)
    }

    /// Opens or creates the keyspaces of the packed layout.
    pub fn open_packed(&self) -> Result<()> {
        let Some(database) = self.store.database() else {
            return Err(Error::CannotPack("a hosted index"));
        };
        if self.may_be_packed() {
            return Ok(());
        }
        if !database.is_read_only() {
            database.require_format_2()?;
        }
        let named = |part| keyspace_name(&self.name, part);
        let record_bytes = Record::bytes_for(packed::width(&self.rotation), self.options.degree);
        let records = for_rows(record_bytes, 16 << 10, CachePriority::Normal);
        let keyspaces = PackedKeyspaces {
            records: self.store.keyspace(named("packed"), b'k', records)?,
            queue: self
                .store
                .keyspace(named("unpacked"), b'u', KeyspaceOptions::new())?,
        };
        link_queue::resume_tickets(self, &keyspaces.queue)?;
        self.packed.get_or_init(|| keyspaces);
        Ok(())
    }

    /// Whether the index has ever been given the packed layout.
    pub fn may_be_packed(&self) -> bool {
        self.packed.get().is_some()
    }

    /// For callers who know that the index [may be packed](Self::may_be_packed).
    #[inline]
    pub fn packed(&self) -> &PackedKeyspaces {
        self.packed.get().expect("the index has been packed")
    }

    pub fn next_ticket(&self) -> u64 {
        self.next_ticket.load(Relaxed)
    }

    #[cold]
    pub fn malformed(&self, what: impl std::fmt::Display) -> Error {
        Error::Unreadable {
            index: self.name.clone(),
            reason: format!("{what} is malformed"),
        }
    }

    #[cold]
    pub fn malformed_row(&self, keyspace: &Keyspace, key: Key) -> Error {
        self.malformed(format_args!("{key} in {:?}", keyspace.name()))
    }

    pub fn parse_key(&self, bytes: &[u8]) -> Result<Key> {
        Key::parse(bytes).ok_or_else(|| self.malformed("a key"))
    }

    pub fn decode_vector(&self, key: Key, bytes: &[u8]) -> Result<Vec<f32>> {
        let mut vector = vec![0.0; self.options.dimensions];
        let decoded = self.options.element.decode(bytes, &mut vector);
        decoded
            .map(|()| vector)
            .ok_or_else(|| self.malformed_row(&self.vectors, key))
    }
}
