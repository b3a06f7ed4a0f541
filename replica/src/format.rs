//! The bytes of what a replica stores: a version, and then a record in postcard's encoding.
//!
//! The records are this module's own types, so that a new release of openraft cannot change them.
//! `docs/format.md` lists them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use chainleaf_docstore::Database;
use chainleaf_docstore::bwtree::{Keyspace, KeyspaceOptions};
use openraft::EntryPayload;
use openraft::impls::leader_id_adv::LeaderId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::types::{Command, Entry, IntoIo, LogId, Member, Membership, StoredMembership, Vote};

const VERSION: u8 = 1;
/// Applications cannot use a name that starts with `collection`.
pub const KEYSPACE: &str = "collection replica";
pub const APPLIED: &str = "applied";

pub fn encode(record: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(record, vec![VERSION]).expect("a record is plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let problem = match bytes {
        [VERSION, record @ ..] => match postcard::take_from_bytes(record) {
            Ok((record, [])) => return Ok(record),
            _ => "is malformed".to_owned(),
        },
        [version, ..] => format!("has version {version}; open it with a newer release"),
        [] => "is empty".to_owned(),
    };
    let message = format!("a record of the replica {problem}");
    Err(io::Error::new(io::ErrorKind::InvalidData, message))
}

pub fn get<T: DeserializeOwned>(keyspace: &Keyspace, key: &str) -> io::Result<Option<T>> {
    keyspace.get(key).io()?.as_deref().map(decode).transpose()
}

pub fn records_in(database: &Database) -> io::Result<Keyspace> {
    database.keyspace(KEYSPACE, KeyspaceOptions::new()).io()
}

/// The last entry that has been applied to the store in `database`.
pub fn applied_in(database: &Database) -> io::Result<Option<LogId>> {
    let applied: Option<AppliedRecord> = get(&records_in(database)?, APPLIED)?;
    Ok(applied.map(|applied| applied.position.into()))
}

/// A log id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub term: u64,
    pub leader: u64,
    pub index: u64,
}

impl From<LogId> for Position {
    fn from(id: LogId) -> Self {
        Self {
            term: id.leader_id.term,
            leader: id.leader_id.node_id,
            index: id.index,
        }
    }
}

impl From<Position> for LogId {
    fn from(position: Position) -> Self {
        let leader = LeaderId {
            term: position.term,
            node_id: position.leader,
        };
        Self::new(leader, position.index)
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredVote {
    term: u64,
    candidate: u64,
    is_committed: bool,
}

impl From<Vote> for StoredVote {
    fn from(vote: Vote) -> Self {
        Self {
            term: vote.leader_id.term,
            candidate: vote.leader_id.node_id,
            is_committed: vote.committed,
        }
    }
}

impl From<StoredVote> for Vote {
    fn from(stored: StoredVote) -> Self {
        Self {
            committed: stored.is_committed,
            ..Self::new(stored.term, stored.candidate)
        }
    }
}

/// A membership.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Roster {
    /// One set of ids, or two while the voters change.
    pub voters: Vec<BTreeSet<u64>>,
    pub members: BTreeMap<u64, Member>,
}

impl From<&Membership> for Roster {
    fn from(membership: &Membership) -> Self {
        let members = membership.nodes().map(|(&id, member)| (id, member.clone()));
        Self {
            voters: membership.get_joint_config().clone(),
            members: members.collect(),
        }
    }
}

impl Roster {
    fn into_membership(self) -> io::Result<Membership> {
        Membership::new(self.voters, self.members).io()
    }
}

#[derive(Serialize, Deserialize)]
enum Payload {
    Blank,
    Command(Command),
    Membership(Roster),
}

pub fn encode_entry(entry: Entry) -> Vec<u8> {
    let payload = match entry.payload {
        EntryPayload::Blank => Payload::Blank,
        EntryPayload::Normal(command) => Payload::Command(command),
        EntryPayload::Membership(membership) => Payload::Membership(Roster::from(&membership)),
    };
    encode(&(Position::from(entry.log_id), payload))
}

pub fn decode_entry(bytes: &[u8]) -> io::Result<Entry> {
    let (position, payload): (Position, Payload) = decode(bytes)?;
    Ok(Entry {
        log_id: position.into(),
        payload: match payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(command),
            Payload::Membership(roster) => EntryPayload::Membership(roster.into_membership()?),
        },
    })
}

/// The last entry that has been applied whole.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct AppliedRecord {
    pub position: Position,
    /// The store's clock: the latest time of any entry so far.
    pub time_ms: u64,
}

/// How many steps of an entry have been committed. It means nothing once that entry has been applied whole.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ProgressRecord {
    pub index: u64,
    pub steps: u32,
}

/// The last membership that has been applied.
#[derive(Default, Serialize, Deserialize)]
pub struct MembersRecord {
    pub position: Option<Position>,
    pub roster: Roster,
    /// Every id that has ever been a member's.
    pub used_ids: BTreeSet<u64>,
}

impl MembersRecord {
    pub fn set(&mut self, position: Position, roster: Roster) {
        self.used_ids.extend(roster.members.keys());
        (self.position, self.roster) = (Some(position), roster);
    }

    pub fn into_membership(self) -> io::Result<StoredMembership> {
        let membership = self.roster.into_membership()?;
        Ok(StoredMembership::new(
            self.position.map(Into::into),
            membership,
        ))
    }
}

/// Who the node is. It never changes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub id: u64,
    pub member: Member,
}
