//! An embedded vector database: collections of JSON documents, with vector indexes on their paths.
//!
//! ```
//! use chainleaf_docstore::{Document, IndexOptions, Search, Store};
//! use serde_json::json;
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
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A document and its index terms commit in one batch, which is synced before the call returns.
//! Searches see it at once; the graph catches up in the background.

mod catalog;
mod collection;
mod document;
mod encoding;
mod error;
mod path;
mod store;

pub use chainleaf_bwtree::{Database, Durability, Options as DatabaseOptions};
pub use chainleaf_vectorindex::{
    DIMENSIONS_MAX, Element, IndexKind, IndexOptions, IndexStats, InvalidVector, Linker, Metric,
    Plan, Quantizer, SearchStats,
};
pub use collection::{Checked, Collection, Found, Hit, IndexInfo, IndexState, Search};
pub use document::Document;
pub use encoding::{DEPTH_MAX, DOCUMENT_BYTES_MAX, ID_BYTES_MAX};
pub use error::{Error, InvalidDocument, Result};
pub use store::Store;
