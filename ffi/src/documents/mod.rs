//! Collections of documents.

mod changes;
mod collection;
pub mod hits;
pub mod index_options;
mod query;
pub mod search;
mod write;
