//! The key-value store.

mod batch;
mod handle;
mod iterator;
mod keyspace;
mod merge;
