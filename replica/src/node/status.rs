//! What a node knows of its set.

use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::SerdeInstantOf;
use openraft::{Instant, RaftMetrics};

use super::{ELECTION_TIME, Replica};
use crate::machine::Application;
use crate::message::{MemberStatus, Status};
use crate::types::{Member, Types};

fn is_recent(time: Option<&SerdeInstantOf<Types>>) -> bool {
    time.is_some_and(|time| time.elapsed() < ELECTION_TIME)
}

fn live_leader(metrics: &RaftMetrics<Types>) -> Option<u64> {
    metrics
        .current_leader
        .filter(|&leader| match leader == metrics.id {
            true => {
                metrics.membership_config.voter_ids().eq([leader])
                    || is_recent(metrics.last_quorum_acked.as_ref())
            }
            false => is_recent(metrics.last_leader_contact.as_ref()),
        })
}

impl<A: Application> Replica<A> {
    pub(crate) fn with_metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> Option<T> {
        Some(read(&self.raft.get()?.metrics().borrow_watched()))
    }

    pub(super) fn leader(&self) -> Option<(u64, Member)> {
        self.with_metrics(|metrics| {
            let id = live_leader(metrics)?;
            Some((id, metrics.membership_config.get_node(&id)?.clone()))
        })?
    }

    /// Why the node has stopped, if it has. Its process should then exit.
    pub fn failure(&self) -> Option<String> {
        let of_core = self.with_metrics(|metrics| metrics.running_state.clone().err());
        of_core
            .flatten()
            .map(|fatal| format!("Raft has stopped: {fatal}"))
            .or(self.failure.get().cloned())
    }

    /// This node's view of the set.
    pub fn status(&self) -> Status {
        let own = Status {
            id: self.identity.id,
            applied: *self.state.machine.applied.borrow(),
            ..Status::default()
        };
        let whole = self.with_metrics(|metrics| {
            let entries_through = |index: Option<u64>| index.map_or(0, |index| index + 1);
            let describe = |(&id, member): (&u64, &Member)| MemberStatus {
                id,
                url: member.url.clone(),
                is_voter: metrics
                    .membership_config
                    .voter_ids()
                    .any(|voter| voter == id),
                lag: metrics.replication.as_ref().map(|all| {
                    let matched = all.get(&id).copied().flatten().map(|id| id.index);
                    entries_through(metrics.last_log_index).saturating_sub(entries_through(matched))
                }),
                is_reachable: (metrics.heartbeat.as_ref())
                    .map(|all| id == own.id || is_recent(all.get(&id).and_then(Option::as_ref))),
            };
            Status {
                leader: live_leader(metrics),
                term: metrics.current_term,
                purged: metrics.purged.map(|id| id.index),
                members: metrics.membership_config.nodes().map(describe).collect(),
                ..own.clone()
            }
        });
        whole.unwrap_or(own)
    }
}
