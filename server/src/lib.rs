//! Serves a Chainleaf store over HTTP, to the clients of Azure Cosmos DB.
//!
//! This crate is the engine of `chainleaf serve`. Its Rust API can change; the protocol is what is promised.
//!
//! A request goes through these layers, and each uses only those after it.
//!
//! 1. `front` owns the sockets. It admits a request or refuses it, and runs it on a worker thread.
//! 2. `replication`, in a replica set, sends a write through the log, and delays a read until the node has caught up.
//! 3. `service` answers it from the store, with blocking calls.
//! 4. `protocol` parses requests and builds responses, with no I/O.

mod front;
mod limits;
mod protocol;
mod replication;
mod service;
#[cfg(test)]
mod tests;
mod tls;

use std::net::SocketAddr;

pub use chainleaf_replica as replica;
pub use front::Server;
pub use protocol::key::Key;
pub use replication::Peers;
#[cfg(feature = "simulation")]
pub use replication::decode_from_peer;
pub use tls::Tls;

/// What is served.
#[allow(clippy::large_enum_variant)]
pub enum Source {
    /// A store that only this server writes.
    Store {
        /// The store.
        store: chainleaf_docstore::Store,
        /// Whether a container's throughput is its budget of request units.
        enforces_throughput: bool,
    },
    /// One node of a replica set.
    Replica {
        /// Its store and its log.
        folder: replica::Folder,
        /// Its id and its peers.
        settings: replica::Settings,
        /// How it reaches them.
        peers: Peers,
    },
}

/// How a store is served.
#[derive(Debug)]
pub struct Options {
    /// The address to listen on. With port 0, the system chooses one.
    pub listen: SocketAddr,
    /// The key that may do anything.
    pub key: Key,
    /// A key that may only read.
    pub read_only_key: Option<Key>,
    /// With this, it speaks only HTTPS.
    pub tls: Option<Tls>,
    /// Whether `/metrics` needs no signature.
    pub has_public_metrics: bool,
}

/// Why a server could not start or stop.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address is taken or is not this machine's.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    /// The certificate or its private key cannot be used.
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    /// The two keys are the same.
    #[error("the read-only key must differ from the key")]
    SameKeys,
    /// The operating system would not start a thread.
    #[error("cannot start the server's threads: {0}")]
    Runtime(std::io::Error),
    /// A node of a replica set cannot go on, or cannot be reached.
    #[error("{0}")]
    Replica(String),
    /// The store failed.
    #[error(transparent)]
    Store(#[from] chainleaf_docstore::Error),
}
