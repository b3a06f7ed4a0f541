//! The key-value store.

mod batch;
mod iterator;
mod keyspace;
mod merge;
