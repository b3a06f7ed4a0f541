//! What a node does by itself: purging its log, and as the leader promoting learners, ticking and handing over.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use openraft::ChangeMembers;
use tokio::time::{Instant, sleep, timeout};

use super::{ELECTION_TIME, PATIENCE, RETRY_INTERVAL, Replica};
use crate::machine::Application;
use crate::message::{MemberStatus, Status};
use crate::types::IntoIo;

const INTERVAL: Duration = Duration::from_secs(1);
/// A learner votes once it has its snapshot, and lacks at most this many entries.
const VOTER_LAG_MAX: u64 = 500;
/// Past this multiple of its usual size, the log is purged even for a node that is getting a snapshot.
const LOG_GROWTH_MAX: u64 = 16;

impl<A: Application> Replica<A> {
    /// It ends only with an error.
    pub(super) async fn maintain(&self) -> io::Result<()> {
        let mut leader = None;
        loop {
            let status = self.status();
            if status.leader != leader {
                leader = status.leader;
                tracing::info!(leader, term = status.term, "the leader has changed");
            }
            if leader == Some(status.id) {
                // Whatever is not done now is tried again in the next round.
                let _ = timeout(PATIENCE, self.promote()).await;
                let _ = timeout(PATIENCE, self.tick()).await;
            }
            self.purge(&status).await?;
            self.drop_abandoned_transfer();
            sleep(INTERVAL).await;
        }
    }

    /// It also finishes a change of voters that an earlier leader left half done.
    async fn promote(&self) -> Option<()> {
        let (ready, is_joint) = self.with_metrics(|metrics| {
            let membership = metrics.membership_config.membership();
            let has_caught_up = |id: &u64| {
                let matched = metrics.replication.as_ref().and_then(|all| *all.get(id)?);
                matched.is_some_and(|own| Some(own.index + VOTER_LAG_MAX) >= metrics.last_log_index)
            };
            let ready = BTreeSet::from_iter(membership.non_write_voter_ids().filter(has_caught_up));
            (ready, membership.get_joint_config().len() > 1)
        })?;
        let is_reachable = |member: &MemberStatus| member.is_reachable == Some(true);
        let reachable = self.status().members.into_iter().filter(is_reachable);
        let ready = &ready & &reachable.map(|member| member.id).collect();
        if !ready.is_empty() || is_joint {
            let change = ChangeMembers::AddVoterIds(ready);
            self.raft
                .get()?
                .change_membership(change, false)
                .await
                .ok()?;
        }
        Some(())
    }

    /// The store's clock moves only with entries, so documents need ticks in order to expire.
    async fn tick(&self) -> Option<()> {
        let has_expiry = self
            .state
            .run(|machine| machine.with(|open| open.store.has_expiry().io()));
        if has_expiry.await.ok()? {
            self.propose(Vec::new()).await.ok()?;
        }
        Some(())
    }

    /// Purges only what has been applied and synced, so that a purge never races with an apply.
    async fn purge(&self, status: &Status) -> io::Result<()> {
        let (Some(raft), Some(applied)) = (self.raft.get(), status.applied) else {
            return Ok(());
        };
        let (purged, kept) = (status.purged.unwrap_or(0), self.settings.log_bytes.max(1));
        let bytes = self
            .state
            .run(move |machine| machine.log.bytes_in(purged..u64::MAX))
            .await?;
        let is_held = Instant::now() < *self.network.purge_after.lock();
        if bytes / if is_held { LOG_GROWTH_MAX } else { 2 } < kept {
            return Ok(());
        }
        let entries_kept = applied.saturating_sub(purged) as f64 * kept as f64 / bytes as f64;
        let last = applied - entries_kept as u64;
        raft.trigger().snapshot().await.io()?;
        let is_synced = |metrics: &openraft::RaftMetrics<_>| {
            metrics
                .snapshot
                .is_some_and(|id: crate::types::LogId| id.index >= last)
        };
        if raft
            .wait(Some(PATIENCE))
            .metrics(is_synced, "a snapshot")
            .await
            .is_ok()
        {
            raft.trigger().purge_log(last).await.io()?;
        }
        Ok(())
    }

    /// If this node is the leader, makes another the leader, so that stopping it pauses writes only briefly.
    pub async fn hand_over(&self) {
        let status = self.status();
        let is_fit = |member: &&MemberStatus| {
            member.id != status.id && member.is_voter && member.is_reachable == Some(true)
        };
        let successor = status
            .members
            .iter()
            .filter(is_fit)
            .min_by_key(|member| member.lag);
        let Some((raft, successor)) = self.raft.get().zip(successor) else {
            return;
        };
        let transfer = async {
            if raft.trigger().transfer_leader(successor.id).await.is_ok() {
                while self.leader().is_none_or(|(leader, _)| leader == status.id) {
                    sleep(RETRY_INTERVAL).await;
                }
            }
        };
        let _otherwise_there_is_an_election = timeout(ELECTION_TIME, transfer).await;
    }
}
