//! The types that openraft is instantiated with.

use std::io;

use openraft::type_config::alias;
use serde::{Deserialize, Serialize};

#[cfg(not(test))]
type Runtime = openraft::TokioRuntime;
/// In a simulation, the seed chooses the election timeouts.
#[cfg(test)]
pub type Runtime = openraft_rt::deterministic_rng::DeterministicRng<openraft::TokioRuntime>;

openraft::declare_raft_types!(
    pub Types: D = Command, R = Vec<u8>, Node = Member, AsyncRuntime = Runtime
);

pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Membership = alias::MembershipOf<Types>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;

/// An entry of the log. The leader chooses the time and the seed, so that every node uses the same.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Command {
    /// Milliseconds since 1970.
    pub time_ms: u64,
    /// A random number.
    pub seed: u64,
    /// The application's bytes. With none, it is a *tick*, which deletes the documents that have expired.
    pub data: Vec<u8>,
}

/// Neither form shows the data, which has users' documents.
impl std::fmt::Debug for Command {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "a command of {} bytes", self.data.len())
    }
}

impl std::fmt::Display for Command {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, formatter)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub url: String,
    /// A random number that a node draws with its empty log. A node that has lost its log has forgotten its
    /// votes and what it acknowledged. It draws another number, and so cannot pass for the member that it was.
    pub incarnation: u64,
}

/// Runs work that waits for the disk. A simulation runs it in place, since its clock would not wait for a thread.
#[derive(Clone)]
pub struct Executor(Option<tokio::runtime::Handle>);

impl Executor {
    pub fn current(has_threads: bool) -> Self {
        Self(has_threads.then(tokio::runtime::Handle::current))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        match &self.0 {
            Some(runtime) => runtime.spawn_blocking(work).await?,
            None => work(),
        }
    }
}

/// openraft takes every failure of storage as an [`io::Error`].
pub trait IntoIo<T> {
    fn io(self) -> io::Result<T>;
}

impl<T, E: std::error::Error + Send + Sync + 'static> IntoIo<T> for Result<T, E> {
    fn io(self) -> io::Result<T> {
        self.map_err(io::Error::other)
    }
}
