//! An embedded vector database: collections of JSON documents, with vector and text indexes on their paths.
//!
//! ```
//! use chainleaf_docstore::{Document, IndexOptions, Property, Search, Sql, Store};
//! use chainleaf_docstore::serde_json::json;
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("books.db");
//! let store = Store::open(path)?;
//! let books = store.collection_or_create("books")?;
//! books.add_index("/embedding", IndexOptions::new(3))?;
//! books.upsert([
//!     Document::from_json(json!({"id": "1", "year": 1999, "embedding": [0.9, 0.1, 0.0]}))?,
//!     Document::from_json(json!({"id": "2", "year": 2004, "embedding": [0.0, 0.2, 0.8]}))?,
//! ])?;
//!
//! let found = books.search(&Search::new(&[1.0, 0.0, 0.0]).k(1))?;
//! assert_eq!(found.hits[0].id, "1");
//!
//! let recent = Property::new("year").at_least(2000);
//! let found = books.search(&Search::new(&[1.0, 0.0, 0.0]).filter(&recent))?;
//! assert_eq!(found.hits[0].id, "2");
//!
//! let sql = Sql::parse("SELECT TOP 1 c.year FROM c ORDER BY VectorDistance(c.embedding, [0, 0, 1])")?;
//! assert_eq!(books.query(&sql).collect::<Result<Vec<_>, _>>()?, [json!({"year": 2004})]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A document and its index entries commit in one batch, which is synced before the call returns.
//! Searches see the document at once, and its vector is linked into the graph in the background.
//!
//! A collection starts as one partition, and can be [split](Collection::repartition) while it is in use.
//!
//! A type with public fields, such as a [`Hit`], serializes as those fields. The `serde` forms of
//! the other types carry requests within a cluster, and can be read only by the release that wrote
//! them.
//!
//! This crate turns on `preserve_order` and `float_roundtrip` in `serde_json`, so that a document comes
//! back as it was written. Cargo applies those to the whole program.

mod catalog;
#[doc(hidden)]
pub mod cluster;
mod collection;
mod document;
mod error;
mod index;
mod json_text;
mod leb128;
mod metering;
mod partition;
mod playback;
mod query;
mod salvage;
mod store;
mod text;
mod token;
mod write;

pub use catalog::policy::{Policy, VectorIndex};
#[doc(hidden)]
pub use catalog::preferences::PlannedIndex;
pub use chainleaf_bwtree::{self as bwtree, Database, Durability, Options as DatabaseOptions};
pub use chainleaf_vectorindex::{
    self as vectorindex, BuildProgress, DIMENSIONS_MAX, Element, FilterMethod, IndexKind,
    IndexMemory, IndexOptions, IndexStats, InvalidVector, Layout, Linker, Metric, Plan, Quantizer,
    UnknownName,
};
pub use collection::{
    Change, ChangeToken, Changes, Collection, Cursor, Documents, Fetched, PARTITIONS_MAX,
    PartitionInfo,
};
pub use document::Document;
#[cfg(fuzzing)]
pub use document::encoding::fuzz_record;
pub use document::encoding::{DEPTH_MAX, DOCUMENT_BYTES_MAX, ID_BYTES_MAX};
#[doc(hidden)]
pub use document::item::{Extras, Item, Stamp};
pub use document::patch::Patch;
pub use error::kind::ErrorKind;
pub use error::{Error, InvalidDocument, Result};
pub use index::expiry::TimeToLive;
pub use index::text::TextIndexInfo;
#[cfg(fuzzing)]
pub use index::text::posting::fuzz_posting;
pub use index::vector::info::{IndexInfo, IndexState};
pub use metering::stats::{FilterPlan, Stats, TextPlan};
pub use partition::check::Checked;
#[doc(hidden)]
pub use playback::Playback;
pub use query::paging::{Continuation, Merger, Page, Rows};
pub use query::search::{Found, Hit, Search};
pub use query::sql::{Filter, InvalidQuery, Property, Sql};
pub use salvage::damage::{Contents, DamagedRange};
pub use salvage::{Salvaged, SalvagedCollection, SalvagedKeyspace};
pub use serde_json;
pub use store::Store;
pub use text::language::Language;
pub use write::operation::{Condition, Operation, Version, Written};
#[doc(hidden)]
pub use write::operation::{Receipt, Refusal};
#[doc(hidden)]
pub use write::prepare::Prepared;

/// Runs the examples of the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/documents.md")]
struct Guide;
