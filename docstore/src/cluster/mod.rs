//! Lets a collection's partitions be served by other processes, over a transport of the caller's.
//!
//! This serves the Python package, and is not part of the stable API.
//!
//! A worker opens the store read-only, which keeps the partition map from changing. It opens each
//! of its own partitions for writing, which locks that partition. So a partition never has two
//! writers. When a worker dies its locks are released, and another worker recovers the partition
//! from its write-ahead log.

pub(crate) mod client;
pub(crate) mod protocol;
pub(crate) mod receipts;
mod server;
pub(crate) mod wire;

use self::client::RoutingState;
pub use self::protocol::{Messages, Transport};
pub use self::server::Server;
use crate::{Collection, Document, Result};

/// Moves `collection`, which is open in this process, out of the root database, so that servers can open it.
pub fn prepare(collection: &Collection) -> Result<()> {
    collection.move_out_of_root()
}

/// The collection that a [`Server::describe`] describes.
pub fn connect(description: &[u8], transport: impl Transport + 'static) -> Result<Collection> {
    Collection::connect(protocol::open(description)?, Box::new(transport))
}

/// What [`upsert_messages`] needs to know of a collection that is on a cluster.
pub fn routing_state(collection: &Collection) -> Result<Vec<u8>> {
    protocol::seal(&collection.routing_state()?)
}

/// The messages that upsert `documents`. They are idempotent: a partition ignores any later write
/// with the same `token`.
pub fn upsert_messages(
    routing_state: &[u8],
    documents: Vec<Document>,
    token: u128,
) -> Result<Messages> {
    protocol::open::<RoutingState>(routing_state)?.upsert(documents, token)
}
