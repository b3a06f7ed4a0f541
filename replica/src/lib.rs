//! Replicates a store across a Raft group. The consensus is [`openraft`]'s.
//!
//! This crate is part of `chainleaf serve`, and its Rust API can change. It knows nothing of HTTP. Its user
//! supplies an [`Application`], which applies commands to the store, and a [`Transport`], which carries
//! messages between nodes.
//!
//! | Module | Its job |
//! |---|---|
//! | `node` | A running node: joining a set, writes, read barriers, and maintenance |
//! | `network`, `message` | What nodes send each other |
//! | `machine` | The state machine: applies each entry to the store exactly once |
//! | `snapshot` | Copies the store's files to a node that lacks the log's start |
//! | `log`, `format` | The Raft log, and the bytes of all that is stored |
//! | `folder` | Where the store and the log are |

mod folder;
mod format;
#[cfg(feature = "simulation")]
mod fuzzing;
mod log;
mod machine;
mod message;
mod network;
mod node;
mod snapshot;
#[cfg(test)]
mod tests;
mod turn;
mod types;

pub use folder::Folder;
#[cfg(feature = "simulation")]
pub use fuzzing::decode_as_everything;
pub use machine::Application;
#[cfg(feature = "simulation")]
pub use machine::Machine;
pub use message::{Applied, MemberStatus, Status};
pub use network::{Sending, Transport, remove_member, status_of};
pub use node::{Replica, Settings};
pub use turn::Turn;
#[cfg(feature = "simulation")]
pub use types::Command;

/// Why a request to a replica set failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize, serde::Deserialize)]
pub enum Error {
    /// The request has had no effect, and may succeed later or on another node.
    #[error("{0}")]
    Unavailable(String),
    /// The request may have taken effect, or may still do so.
    #[error("{0}")]
    Unknown(String),
    /// The request has had no effect, and would be refused again.
    #[error("{0}")]
    Refused(String),
}

/// The result of a request to a replica set.
pub type Result<T> = std::result::Result<T, Error>;
