//! The messages between nodes: a version, and then postcard's encoding of a request or of its result.

use std::collections::BTreeMap;

use openraft::raft::{AppendEntriesRequest, AppendError, TransferLeaderRequest, VoteRequest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::snapshot::transfer::Chunk;
use crate::types::{LogId, Member, SnapshotMeta, Types, Vote};
use crate::{Error, Result};

/// A node refuses any other. It must change with these types, or with openraft's.
const VERSION: u8 = 1;

/// Each comment names what a success returns.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// [`Greeting`]. It is the first variant, so that a release with more can still be greeted.
    Greet,
    /// [`Status`].
    Status,
    /// Nothing. For the leader.
    Join(u64, Member),
    /// Nothing. For the leader.
    Remove(u64),
    /// [`Applied`]. For the leader.
    Propose(Vec<u8>),
    /// The index that a linearizable read must wait for. For the leader.
    ReadIndex,
    /// The last log id that the node has acknowledged, or a [`Rejection`].
    AppendEntries(AppendEntriesRequest<Types>),
    /// What openraft's method of the same name returns. So do the next two.
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    TransferLeader(TransferLeaderRequest<Types>),
    /// Nothing. The first chunk of a transfer ends any other transfer.
    Chunk {
        transfer: u64,
        is_first: bool,
        chunk: Chunk,
    },
    /// A `SnapshotResponse`, or `None` while the node is still at work. The sender then repeats the request.
    Install {
        transfer: u64,
        sizes: Vec<(String, u64)>,
        vote: Vote,
        meta: SnapshotMeta,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Envelope {
    /// The [incarnation](Member::incarnation) that the request is for. Raft's own requests always have one.
    pub recipient: Option<u64>,
    pub request: Request,
}

/// An [`AppendError`], which openraft does not serialize.
#[derive(Serialize, Deserialize)]
pub enum Rejection {
    /// It has no hint, so the leader finds where the logs agree by a binary search.
    Conflict(LogId),
    HigherVote(Vote),
}

impl From<AppendError<Types>> for Rejection {
    fn from(error: AppendError<Types>) -> Self {
        match error {
            AppendError::Conflict { log_id, .. } => Self::Conflict(log_id),
            AppendError::HigherVote(vote) => Self::HigherVote(vote),
        }
    }
}

impl From<Rejection> for AppendError<Types> {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Conflict(log_id) => Self::Conflict { log_id, hint: None },
            Rejection::HigherVote(vote) => Self::HigherVote(vote),
        }
    }
}

/// What a node tells one that is not in a set yet.
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    pub id: u64,
    pub member: Member,
    /// The peers that it was started with.
    pub peers: BTreeMap<u64, String>,
    pub is_in_set: bool,
    /// Whether its store had data before it was in a set.
    pub has_own_data: bool,
}

/// A command that a majority has synced, and the leader has applied.
#[derive(Debug, Serialize, Deserialize)]
pub struct Applied {
    /// Its place in the log.
    pub index: u64,
    /// What the application returned.
    pub reply: Vec<u8>,
}

/// A node's view of its set.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// The node's id.
    pub id: u64,
    /// The leader, if the node has heard from one lately, or is one that a majority has.
    pub leader: Option<u64>,
    /// Raft's term.
    pub term: u64,
    /// The index of the last entry that the node has applied.
    pub applied: Option<u64>,
    /// The index of the last entry that it has purged from its log.
    pub purged: Option<u64>,
    /// In order of id.
    pub members: Vec<MemberStatus>,
}

/// One member of a set.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    /// Its id.
    pub id: u64,
    /// Where the other nodes reach it.
    pub url: String,
    /// A new member does not vote until it has caught up.
    pub is_voter: bool,
    /// How many of the leader's entries it has not acknowledged. Only the leader knows.
    pub lag: Option<u64>,
    /// Whether it has answered the leader lately. Only the leader knows.
    pub is_reachable: Option<bool>,
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, vec![VERSION]).expect("a message is plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match bytes {
        [VERSION, message @ ..] => postcard::from_bytes(message)
            .map_err(|_| Error::Unknown("a message between nodes is malformed".to_owned())),
        _ => Err(Error::Refused(format!(
            "the nodes run releases with different protocols; this one's is version {VERSION}"
        ))),
    }
}
