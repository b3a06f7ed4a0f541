//! An embedded, ordered key-value store: a latch-free Bw-tree on a log-structured store.
//!
//! ```
//! use chainleaf_bwtree::{Append, Database, KeyspaceOptions};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("graph.db");
//! let db = Database::open(path)?;
//! let edges = db.keyspace("edges", KeyspaceOptions::new().merge_operator(Append))?;
//! edges.put(b"ada", b"charles")?;
//! edges.merge(b"ada", b",grace")?; // blind: no read, even when the page is on disk
//! assert_eq!(edges.get(b"ada")?.unwrap(), b"charles,grace");
//! for entry in edges.prefix(b"a").rev() {
//!     println!("{:?}", entry?.key());
//! }
//! db.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! - A [`Database`] is a directory of named [`Keyspace`]s under one memory limit ([`Options`]).
//! - A [`Batch`] changes any of them atomically, at one of three levels of [`Durability`].
//! - A [`Snapshot`] reads all of them as of one instant (MVCC): one key, many keys or a range at a
//!   time.
//! - A [`Transaction`] reads and writes them with serializable isolation.
//! - A [`BulkLoad`] creates a keyspace from sorted rows, without the write-ahead log.
//! - A [`MergeOperator`] updates a value without reading it.
//! - A [`Feed`] gives the committed batches in order, as for a replica.
//!
//! Every handle can be shared between threads. Neither reads nor writes take a lock on the tree. A
//! write briefly locks the write-ahead log, to get its sequence number. The `async` methods work on
//! any executor, and the rest need none.

mod api;
mod cache;
mod damage;
mod delta_runs;
mod directory;
mod engine;
mod error;
mod expiry;
mod keyspace_options;
mod limits;
mod operators;
mod options;
mod page;
mod slots;
mod time;
mod tree;
mod work;

#[doc(hidden)]
pub use api::WorkingMemory;
pub use api::{
    Batch, BulkLoad, Cursor, Database, Entry, Feed, Iter, Keys, Keyspace, Snapshot, Stats,
    Transaction,
};
pub use chainleaf_lss::Error as StorageError;
#[cfg(feature = "simulation")]
pub use chainleaf_lss::storage::simulated;
pub use damage::{Damage, Salvaged};
pub use engine::{Change, CommittedBatch, Estimate, Verified};
pub use error::{Error, Result};
pub use keyspace_options::{CachePriority, KeyspaceOptions, KeyspaceSettings};
use limits::FENCE_BYTES_MAX;
pub use limits::{BATCH_BYTES_MAX, KEY_BYTES_MAX, VALUE_BYTES_MAX};
pub use operators::{Append, Counter, MergeOperator, SetUnion};
#[doc(hidden)]
pub use options::REPLICA_FOLDER;
pub use options::{Durability, Options};
pub use page::Compression;
pub use tree::Decision;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use work::simulated_work;

/// Runs the examples of the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/keys.md")]
struct Guide;
