//! Answers the requests of other nodes, and those of this node when it is the leader.

use std::collections::BTreeSet;

use openraft::errors::{ChangeMembershipError, ClientWriteError, RaftError};
use openraft::{ChangeMembers, ReadPolicy};
use serde::Serialize;

use super::{Replica, now_ms, unavailable};
use crate::machine::Application;
use crate::message::{self, Applied, Envelope, Rejection, Request};
use crate::types::{Command, Member, Types};
use crate::{Error, Result};

fn not_written(error: RaftError<Types, ClientWriteError<Types>>) -> Error {
    match error {
        RaftError::APIError(ClientWriteError::ForwardToLeader(_)) => {
            unavailable("the leader has changed, or cannot reach a majority")
        }
        RaftError::APIError(ClientWriteError::ChangeMembershipError(cause)) => match cause {
            ChangeMembershipError::EmptyMembership(_) => {
                Error::Refused("the last voter of a set cannot be removed".to_owned())
            }
            cause => unavailable(cause),
        },
        RaftError::APIError(ClientWriteError::LogEntryDiscarded(_)) => {
            Error::Unknown("the leader was lost".to_owned())
        }
        error => Error::Unknown(error.to_string()),
    }
}

fn encoded(answer: impl Serialize) -> Vec<u8> {
    message::encode(&Ok::<_, Error>(answer))
}

impl<A: Application> Replica<A> {
    /// The answer to a message from another node, which the caller has authenticated.
    pub async fn answer(&self, message: &[u8]) -> Vec<u8> {
        let answer = self.try_answer(message).await;
        answer.unwrap_or_else(|error| message::encode(&Err::<(), _>(error)))
    }

    async fn try_answer(&self, message: &[u8]) -> Result<Vec<u8>> {
        let Envelope { recipient, request } = message::decode(message)?;
        let own = &self.identity.member;
        if recipient.is_some_and(|recipient| recipient != own.incarnation) {
            return Err(unavailable(format_args!(
                "{} is no longer the member that it was",
                own.url
            )));
        }
        Ok(match request {
            Request::Greet => encoded(self.greeting()),
            Request::Status => encoded(self.status()),
            Request::Join(id, member) => encoded(self.add(id, member).await?),
            Request::Remove(id) => encoded(self.remove(id).await?),
            Request::Propose(data) => encoded(self.propose(data).await?),
            Request::ReadIndex => encoded(self.read_index().await?),
            Request::AppendEntries(request) => {
                if !request.entries.is_empty() {
                    self.wait_for_backlog().await?;
                }
                let answer = self
                    .raft()?
                    .append_entries(request)
                    .await
                    .map_err(unavailable)?;
                encoded(answer.map_err(Rejection::from))
            }
            Request::Vote(request) => {
                encoded(self.raft()?.vote(request).await.map_err(unavailable)?)
            }
            Request::PreVote(request) => {
                encoded(self.raft()?.pre_vote(request).await.map_err(unavailable)?)
            }
            Request::TransferLeader(request) => encoded(
                self.raft()?
                    .handle_transfer_leader(request)
                    .await
                    .map_err(unavailable)?,
            ),
            Request::Chunk {
                transfer,
                is_first,
                chunk,
            } => encoded(self.stage(transfer, is_first, chunk).await?),
            Request::Install {
                transfer,
                sizes,
                vote,
                meta,
            } => encoded(self.install(transfer, sizes, vote, meta).await?),
        })
    }

    /// openraft holds the entries that are committed and not applied in memory, so a slow node takes no more.
    async fn wait_for_backlog(&self) -> Result<()> {
        const BYTES_MAX: u64 = 16 << 20;
        const ENTRIES_UNCOUNTED: u64 = 8;
        let indexes =
            self.with_metrics(|metrics| metrics.last_applied.zip(metrics.local_committed));
        if let Some((applied, committed)) = indexes.flatten()
            && committed.index > applied.index + ENTRIES_UNCOUNTED
            && self
                .state
                .machine
                .log
                .bytes_in(applied.index..committed.index)
                .map_err(unavailable)?
                > BYTES_MAX
        {
            self.wait_for(applied.index.midpoint(committed.index))
                .await?;
        }
        Ok(())
    }

    pub(super) async fn propose(&self, data: Vec<u8>) -> Result<Applied> {
        let command = Command {
            time_ms: now_ms(),
            seed: fastrand::u64(..),
            data,
        };
        let response = self
            .raft()?
            .client_write(command)
            .await
            .map_err(not_written)?;
        Ok(Applied {
            index: response.log_id.index,
            reply: response.data,
        })
    }

    /// A majority confirms that this node is still the leader, so no clock is relied on.
    async fn read_index(&self) -> Result<u64> {
        match self
            .raft()?
            .get_read_linearizer(ReadPolicy::ReadIndex)
            .await
        {
            Ok(linearizer) => Ok(linearizer.read_log_id().index()),
            Err(_) => Err(unavailable(
                "the leader has changed, or cannot reach a majority",
            )),
        }
    }

    /// Adds a node as a learner. Maintenance makes it a voter once it has caught up.
    async fn add(&self, id: u64, member: Member) -> Result<()> {
        self.wait_for(self.read_index().await?).await?;
        let members = self
            .state
            .run(|machine| machine.with(|open| open.members()));
        let members = members.await.map_err(unavailable)?;
        if members.roster.members.get(&id) == Some(&member) {
            return Ok(());
        }
        if members.used_ids.contains(&id) {
            return Err(Error::Refused(format!(
                "the set has had a node {id} with another folder; give this node an id that has never been used"
            )));
        }
        let url = member.url.clone();
        self.raft()?
            .add_learner(id, member, false)
            .await
            .map_err(not_written)?;
        tracing::info!(node = id, url, "added a member");
        Ok(())
    }

    async fn remove(&self, id: u64) -> Result<()> {
        let members = self.status().members;
        let Some(member) = members.iter().find(|member| member.id == id) else {
            return Err(Error::Refused(format!("the set has no node {id}")));
        };
        // A change that a majority of the new voters cannot acknowledge would stop the set for good.
        let voters = Vec::from_iter(
            members
                .iter()
                .filter(|other| other.is_voter && other.id != id),
        );
        let reachable = voters
            .iter()
            .filter(|voter| voter.is_reachable == Some(true))
            .count();
        if !voters.is_empty() && 2 * reachable <= voters.len() {
            return Err(Error::Refused(format!(
                "without node {id}, only {reachable} of {} voters would be reachable",
                voters.len()
            )));
        }
        let change = match member.is_voter {
            true => ChangeMembers::RemoveVoters(BTreeSet::from([id])),
            false => ChangeMembers::RemoveNodes(BTreeSet::from([id])),
        };
        self.raft()?
            .change_membership(change, false)
            .await
            .map_err(not_written)?;
        tracing::info!(node = id, "removed a member");
        Ok(())
    }
}
