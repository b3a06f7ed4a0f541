//! A DiskANN vector index that is nothing but keys in a Chainleaf database.
//!
//! ```
//! use chainleaf_bwtree::Database;
//! use chainleaf_vectorindex::{DocumentId, Index, IndexOptions, Linker, Query, Shard};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("points.db");
//! let db = Database::open(path)?;
//! let index = Index::create(&db, "points", IndexOptions::new(2), &Linker::default())?;
//!
//! let mut changes = index.changes();
//! changes.put(Shard::default(), DocumentId(1), &[1.0, 0.0])?;
//! changes.put(Shard::default(), DocumentId(2), &[0.0, 1.0])?;
//! changes.commit(db.batch())?; // with whatever else the batch holds
//!
//! let found = index.search(&db.snapshot(), &Query::new(&[0.9, 0.1]).k(1))?;
//! assert_eq!(found.hits[0].id, DocumentId(1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A write commits the vector, its quantized code and an entry in the link queue, which lists the rows
//! that the Vamana graph does not reflect yet. A search reads that queue as well as the graph, so the
//! row is found at once. The [`Linker`] updates the graph in the background, and trains the quantizer.
//!
//! A [`HostedIndex`] is the same index over a store of your own.

mod blocking;
mod bulk;
mod check;
mod element;
mod error;
mod graph;
mod hosted_index;
mod index;
mod maintenance;
mod meter;
mod metric;
mod names;
mod options;
mod packed;
mod quantizer;
mod records;
mod salvage;
mod search;
mod stats;
mod store;
mod threads;
mod top_k;
mod write;

#[doc(hidden)]
pub use blocking::block_on;
pub use bulk::BuildProgress;
pub use chainleaf_bwtree as bwtree;
pub use check::Checked;
pub use element::Element;
pub use error::{Error, InvalidVector, Result};
pub use hosted_index::HostedIndex;
pub use index::Index;
pub use maintenance::Linker;
pub use metric::Metric;
pub use names::UnknownName;
pub use options::{DIMENSIONS_MAX, IndexKind, IndexOptions, Layout, Quantizer};
pub use records::{DocumentId, Shard};
#[doc(hidden)]
pub use salvage::RawIndex;
pub use search::{FilterMethod, Found, Hit, Plan, Query, SearchStats, Selection};
pub use stats::{IndexMemory, IndexStats};
pub use store::{Host, HostError, HostFuture, HostSnapshot};
pub use write::{Changes, Committed};
#[doc(hidden)]
pub use write::{EncodedRow, Staged};
