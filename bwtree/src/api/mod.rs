//! The handles that callers hold.

mod batch;
mod bounds;
mod bulk_load;
mod catalog;
mod child_databases;
mod database;
mod iter;
mod keyspace;
mod overlay;
mod salvage;
mod scan;
mod snapshot;
mod stats;
mod transaction;
mod working_memory;
mod write_set;

pub use batch::Batch;
pub use bulk_load::BulkLoad;
pub use database::Database;
pub use iter::{Entry, Iter};
pub use keyspace::Keyspace;
pub use snapshot::Snapshot;
pub use stats::Stats;
pub use transaction::Transaction;
pub use working_memory::WorkingMemory;
