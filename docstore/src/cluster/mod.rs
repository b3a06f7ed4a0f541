//! Lets a collection's partitions be served by other processes, over a transport of the caller's.
//!
//! This serves the Python package, and is no part of the crate's promised interface.
//!
//! A worker opens the store read-only, which keeps the map as it is, and each of its partitions for
//! writing, which locks that. So a partition never has two writers, and when a worker dies its locks
//! go and another recovers the partition from its log.

mod server;

pub use server::Server;

use crate::collection::remote::Stationery;
pub use crate::message::{Letters, Transport};
use crate::{Collection, Document, Result, message};

/// Makes `collection`, which is open in this process, one that servers can open.
pub fn prepare(collection: &Collection) -> Result<()> {
    collection.detach()
}

/// The collection that a [`Server::outline`] describes.
pub fn connect(outline: &[u8], transport: impl Transport + 'static) -> Result<Collection> {
    Collection::connect(message::open(outline)?, Box::new(transport))
}

/// What [`upsert_letters`] needs to know of a collection that is on a cluster.
pub fn stationery(collection: &Collection) -> Result<Vec<u8>> {
    message::seal(&collection.stationery()?)
}

/// The letters that store `documents`. They have no second effect, nor do others with this token.
pub fn upsert_letters(stationery: &[u8], documents: Vec<Document>, token: u128) -> Result<Letters> {
    message::open::<Stationery>(stationery)?.upsert(documents, token)
}
