//! Serves a Chainleaf store over HTTP, to the clients of Azure Cosmos DB.
//!
//! This crate is the engine of `chainleaf serve`. Its Rust API can change; the protocol is what is promised.
//!
//! A request goes through three layers, and each uses only those after it.
//!
//! 1. `front` owns the sockets. It admits a request or refuses it, and runs it on a worker thread.
//! 2. `service` answers it from the store, with blocking calls.
//! 3. `protocol` parses requests and builds responses, with no I/O.

mod front;
mod limits;
mod protocol;
mod service;

use std::net::SocketAddr;

pub use front::{Server, Tls};
pub use protocol::key::Key;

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
    /// Whether a container's throughput is its budget of request units.
    pub enforces_throughput: bool,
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
    /// The store failed.
    #[error(transparent)]
    Store(#[from] chainleaf_docstore::Error),
}
