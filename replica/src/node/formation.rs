//! How a node that is not yet a member gets into a set.
//!
//! It greets its peers until one of these holds.
//!
//! - **A peer is in a set.** The node asks that set's leader to add it. A node with data of its own stops
//!   instead, since the set's snapshot would replace that data.
//! - **All peers have answered with the same peers, and none is in a set.** They all choose the same *founder*: the one that has
//!   data, or else the one with the lowest id. The founder starts a set in which they all vote, and the others
//!   then find it in a set.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use futures_util::future::join_all;
use openraft::{Config, SnapshotPolicy};
use tokio::time::{Instant, sleep};

use super::{ELECTION_TIME, HEARTBEAT_INTERVAL, PATIENCE, Raft, Replica, Settings, now_ms};
use crate::format::{Identity, Roster};
use crate::log::LogWriter;
use crate::machine::{Application, IDENTITY, Machine};
use crate::message::{Greeting, Request};
use crate::network::{self, CALL_TIME, to_anyone};
use crate::types::{IntoIo, Member};
use crate::{Error, Result};

fn refuse<T>(message: String) -> io::Result<T> {
    Err(io::Error::other(message))
}

/// Reads the folder's identity, or gives it one.
pub fn identify<A: Application>(machine: &Machine<A>, settings: &Settings) -> io::Result<Identity> {
    let id = settings.id;
    let Some(url) = settings.peers.get(&id) else {
        return refuse(format!("the peers do not include node {id} itself"));
    };
    machine.with(|open| open.store.check_replicable().io())?;
    let is_in_set = machine.applied.borrow().is_some();
    match machine.log.get::<Identity>(IDENTITY)? {
        Some(own) if own.id == id && own.member.url == *url => Ok(own),
        Some(Identity { id, member }) if is_in_set => refuse(format!(
            "the folder is that of node {id} at {}; to change either, add a new node and remove this one",
            member.url
        )),
        _ => {
            let member = Member {
                url: url.clone(),
                incarnation: fastrand::u64(..),
            };
            let identity = Identity { id, member };
            machine
                .log
                .save(IDENTITY, Some(&identity))
                .map(|()| identity)
        }
    }
}

/// The founder among nodes that are in no set.
fn choose_founder(all: &[Greeting]) -> io::Result<u64> {
    let own = &all[0];
    let with_data = all
        .iter()
        .filter(|node| node.has_own_data)
        .map(|node| node.id);
    match Vec::from_iter(with_data)[..] {
        [] => Ok(all.iter().map(|node| node.id).fold(own.id, u64::min)),
        [only] => Ok(only),
        ref several => refuse(format!(
            "the stores of nodes {several:?} all have data; only one member of a new set may"
        )),
    }
}

fn config() -> Config {
    let election_ms = ELECTION_TIME.as_millis() as u64;
    Config {
        heartbeat_interval: HEARTBEAT_INTERVAL.as_millis() as u64,
        election_timeout_min: election_ms / 2,
        election_timeout_max: election_ms,
        // A node that was cut off must not depose the leader when it comes back.
        enable_pre_vote: Some(true),
        // The network has its own limits, by the size of the snapshot.
        install_snapshot_timeout: 24 * 3600 * 1000,
        // Maintenance purges by bytes instead.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    }
}

impl<A: Application> Replica<A> {
    pub(super) fn greeting(&self) -> Greeting {
        Greeting {
            id: self.identity.id,
            member: self.identity.member.clone(),
            peers: self.settings.peers.clone(),
            is_in_set: self.state.machine.applied.borrow().is_some(),
            has_own_data: self.has_own_data,
        }
    }

    async fn greet(&self, id: u64, url: &str) -> Result<Greeting> {
        let request = to_anyone(Request::Greet);
        let greeting: Greeting =
            network::call(&*self.network.transport, url, &request, CALL_TIME).await?;
        match greeting.id == id {
            true => Ok(greeting),
            false => Err(Error::Refused(format!(
                "{url} is node {}, not node {id}",
                greeting.id
            ))),
        }
    }

    /// Returns once Raft is running, and the node is a member.
    pub(super) async fn enter_set(&self) -> io::Result<()> {
        let mut reported = Instant::now();
        loop {
            let own = self.greeting();
            // A leader sends its snapshot before the entry that adds the node commits, and that entry can still be lost.
            let members = self
                .state
                .run(|machine| machine.with(|open| open.members()))
                .await?;
            if members.used_ids.contains(&own.id) {
                return self.start_raft().await;
            }
            let others = self.settings.peers.iter().filter(|(id, _)| **id != own.id);
            let answers = join_all(others.map(|(&id, url)| self.greet(id, url))).await;
            let (mut all, mut obstacle) = (vec![own], None);
            for answer in answers {
                match answer {
                    Ok(greeting) => all.push(greeting),
                    Err(error) => obstacle = Some(error),
                }
            }
            if let Some(other) = all.iter().find(|other| other.peers != self.settings.peers) {
                let cause = format!(
                    "node {} has other peers; a new set needs the same on every node",
                    other.id
                );
                obstacle = Some(Error::Unavailable(cause));
            }
            for peer in all.iter().filter(|peer| peer.is_in_set) {
                match self.join_through(peer).await? {
                    Ok(()) => return Ok(()),
                    Err(error) => obstacle = Some(error),
                }
            }
            match obstacle {
                None if choose_founder(&all)? == self.identity.id => self.found(all).await?,
                Some(error) if reported.elapsed() >= PATIENCE => {
                    tracing::warn!(cause = %error, "waiting to enter a replica set");
                    reported = Instant::now();
                }
                _ => sleep(HEARTBEAT_INTERVAL).await,
            }
        }
    }

    async fn found(&self, all: Vec<Greeting>) -> io::Result<()> {
        let roster = Roster {
            voters: vec![BTreeSet::from_iter(all.iter().map(|node| node.id))],
            members: all.into_iter().map(|node| (node.id, node.member)).collect(),
        };
        tracing::info!("founding a replica set");
        self.state
            .run(|machine| machine.found(roster, now_ms()))
            .await
    }

    /// The inner error is one that may pass.
    async fn join_through(&self, peer: &Greeting) -> io::Result<Result<()>> {
        if self.has_own_data {
            return refuse(format!(
                "node {} is already in a replica set, whose data would replace this store's; join with an empty folder",
                peer.id
            ));
        }
        // The set may need this node's vote before it has a leader.
        self.start_raft().await?;
        let request = Request::Join(self.identity.id, self.identity.member.clone());
        match network::call_leader_of(&*self.network.transport, &peer.member.url, request).await {
            Err(Error::Refused(cause)) => refuse(cause),
            joined => Ok(joined),
        }
    }

    async fn start_raft(&self) -> io::Result<()> {
        if self.raft.get().is_none() {
            let log = LogWriter::new(self.state.machine.log.clone(), self.state.executor.clone());
            let (id, config) = (self.identity.id, Arc::new(config().validate().io()?));
            let raft = Raft::new(id, config, self.network.clone(), log, self.state.clone())
                .await
                .io()?;
            self.raft.get_or_init(|| raft);
        }
        Ok(())
    }
}
