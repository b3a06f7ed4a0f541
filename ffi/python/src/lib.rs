//! The module `chainleaf._native`. The package wraps it in types, defaults and documentation.
//!
//! Every call into the store is made with the GIL released, through a [`session::Held`].
#![cfg(feature = "extension")]

mod arrow_stream;
mod batch;
mod cluster;
mod collection;
mod documents;
mod errors;
mod fields;
mod frame;
mod json;
mod keyspace;
mod parameters;
mod query;
mod search;
mod session;
mod store;
mod table;
mod typed;

/// glibc's malloc does not reuse memory that one thread frees for other threads. This allocator
/// serves only this module, not the rest of the Python process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::batch::Batch;
    #[pymodule_export]
    use crate::cluster::{Server, connect, upsert_messages};
    #[pymodule_export]
    use crate::collection::Collection;
    #[pymodule_export]
    use crate::documents::{Documents, PreparedDocuments};
    #[pymodule_export]
    use crate::frame::Frame;
    #[pymodule_export]
    use crate::keyspace::{Entries, Keyspace};
    #[pymodule_export]
    use crate::query::Rows;
    #[pymodule_export]
    use crate::search::{Cursor, Search, Stats};
    #[pymodule_export]
    use crate::store::{Store, ignored_policy_keys, salvage};
    #[pymodule_export]
    use crate::table::Table;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
