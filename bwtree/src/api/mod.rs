//! The handles that callers hold.

mod backup;
mod batch;
mod bounds;
mod bulk_load;
mod catalog;
mod child_databases;
mod cursor;
mod database;
mod feed;
mod iter;
mod keyspace;
mod overlay;
mod read_modify_write;
mod salvage;
mod scan;
mod snapshot;
mod stats;
mod transaction;
mod view;
mod working_memory;
mod write_set;

pub use batch::Batch;
pub use bulk_load::BulkLoad;
pub use cursor::Cursor;
pub use database::Database;
pub use feed::Feed;
pub use iter::{Entry, Iter, Keys};
pub use keyspace::Keyspace;
pub use snapshot::Snapshot;
pub use stats::Stats;
pub use transaction::Transaction;
pub use working_memory::WorkingMemory;
