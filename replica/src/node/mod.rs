//! A running node, and what its own clients ask of it.

mod answer;
mod formation;
mod maintenance;
mod receive;
mod status;

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use openraft::type_config::TypeConfigExt;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use crate::folder::Folder;
use crate::format::Identity;
use crate::machine::{Application, Machine};
use crate::message::{self, Applied, Envelope, Request};
use crate::network::{self, COMMIT_TIME, Network, Transport};
use crate::snapshot::StateMachine;
use crate::types::{Executor, Types};
use crate::{Error, Result};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// A follower that has not heard from the leader for between half of this and all of it starts an election.
const ELECTION_TIME: Duration = Duration::from_secs(2);
/// How long a request waits for a leader, or for this node to catch up.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// Each request that is forwarded takes one of the leader's connections.
pub const FORWARDED_MAX: usize = 64;

type Raft<A> = openraft::Raft<Types, StateMachine<A>>;

/// How a node is started.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The node's id.
    pub id: u64,
    /// The URL of each node, including this one. Once the node is in a set, the log has the members.
    pub peers: BTreeMap<u64, String>,
    /// The log keeps at least about this much for the nodes that fall behind, and at most twice this.
    pub log_bytes: u64,
}

/// One node of a replica set.
pub struct Replica<A: Application> {
    settings: Settings,
    identity: Identity,
    pub(crate) state: StateMachine<A>,
    network: Network,
    /// Whether its store had data, and was not in a set, at the start.
    has_own_data: bool,
    /// It is set once the node has found its set.
    raft: OnceLock<Raft<A>>,
    /// Why the node could not found or join a set.
    failure: OnceLock<String>,
    incoming: Mutex<Option<receive::Incoming>>,
    forwarding: tokio::sync::Semaphore,
    stop: tokio::sync::Notify,
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(cause.to_string())
}

fn now_ms() -> u64 {
    let since_epoch = std::time::UNIX_EPOCH.elapsed();
    since_epoch.unwrap_or_default().as_millis() as u64
}

impl<A: Application> Replica<A> {
    /// Opens the store, and starts to found, join or rejoin a set on the current tokio runtime.
    /// The caller must pass every message from other nodes to [`Self::answer`].
    ///
    /// # Errors
    ///
    /// It fails if the folder cannot be read, is another node's, or has a store that cannot be replicated.
    pub fn start(
        folder: Folder,
        settings: Settings,
        transport: Arc<dyn Transport>,
    ) -> io::Result<Arc<Self>> {
        let executor = Executor::current(folder.log_path.is_some());
        let machine = Arc::new(Machine::open(folder)?);
        let is_in_set = machine.applied.borrow().is_some();
        let has_own_data = !is_in_set && machine.with(|open| open.has_data())?;
        let identity = formation::identify(&machine, &settings).inspect_err(|_| {
            let _the_first_error_matters = Self::close(&machine, has_own_data);
        })?;
        let replica = Arc::new(Self {
            settings,
            identity,
            network: Network {
                transport,
                executor: executor.clone(),
                purge_after: Arc::new(Mutex::new(Instant::now())),
            },
            state: StateMachine { machine, executor },
            has_own_data,
            raft: OnceLock::new(),
            failure: OnceLock::new(),
            incoming: Mutex::default(),
            forwarding: tokio::sync::Semaphore::new(FORWARDED_MAX),
            stop: tokio::sync::Notify::new(),
        });
        drop(Types::spawn(replica.clone().run()));
        Ok(replica)
    }

    async fn run(self: Arc<Self>) {
        let work = async {
            self.enter_set().await?;
            self.maintain().await
        };
        tokio::select! {
            biased;
            () = self.stop.notified() => {}
            Err(error) = work => drop(self.failure.set(error.to_string())),
        }
    }

    fn raft(&self) -> Result<&Raft<A>> {
        let waiting = || Error::Unavailable("the node is waiting for its peers".to_owned());
        self.raft.get().ok_or_else(waiting)
    }

    /// Has the leader commit and apply `command`, which must not be empty.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] if there was no leader for five seconds, and [`Error::Unknown`] if the leader was lost meanwhile or the
    /// command took over a minute.
    pub async fn write(&self, command: Vec<u8>) -> Result<Applied> {
        self.ask_leader(Request::Propose(command)).await
    }

    /// Waits until this node has applied every write that was acknowledged, by any node, before the call.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] if there is no leader, or this node is far behind.
    pub async fn catch_up(&self) -> Result<()> {
        let index = self.ask_leader(Request::ReadIndex).await?;
        self.wait_for(index).await
    }

    /// Whether this node has applied the entry at `index`.
    pub fn has_applied(&self, index: u64) -> bool {
        *self.state.machine.applied.borrow() >= Some(index)
    }

    /// Waits until this node has applied the entry at `index`.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] after five seconds.
    pub async fn wait_for(&self, index: u64) -> Result<()> {
        let mut applied = self.state.machine.applied.subscribe();
        match timeout(PATIENCE, applied.wait_for(|own| *own >= Some(index))).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Error::Unavailable("the node is behind its set".to_owned())),
        }
    }

    /// Calls `read` with the application. Also returns the index of the last entry that it may have seen.
    /// It blocks while a snapshot is being installed.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] if the node has stopped.
    pub fn read<T>(&self, read: impl FnOnce(&A) -> T) -> Result<(T, u64)> {
        let machine = &self.state.machine;
        let outcome =
            machine.with(|open| Ok((read(&open.application), machine.visible.load(SeqCst))));
        outcome.map_err(|error| Error::Unavailable(error.to_string()))
    }

    /// Calls `work` with the application, unless a snapshot is being installed.
    pub fn try_read(&self, work: impl FnOnce(&A)) {
        self.state.machine.try_with(work);
    }

    /// A request is sent again only if it has had no effect, so no command is appended twice.
    async fn ask_leader<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let is_harmless = matches!(request, Request::ReadIndex);
        let time = if is_harmless {
            ELECTION_TIME
        } else {
            COMMIT_TIME
        };
        let mut envelope = network::to_anyone(request);
        let began = Instant::now();
        let Ok(_place) = timeout(PATIENCE, self.forwarding.acquire()).await else {
            return Err(Error::Unavailable(
                "too many requests are waiting for the leader, or for a majority".to_owned(),
            ));
        };
        loop {
            let cause = match self.leader() {
                None => {
                    "the replica set has no leader, or this node cannot reach a majority".to_owned()
                }
                Some((id, leader)) => {
                    envelope.recipient = Some(leader.incarnation);
                    let asking = async {
                        match id == self.identity.id {
                            true => self.ask_self(&envelope, time).await,
                            false => {
                                let transport = &*self.network.transport;
                                network::call(transport, &leader.url, &envelope, time).await
                            }
                        }
                    };
                    let answer = tokio::select! {
                        biased;
                        answer = asking => answer,
                        () = self.loses_leader(id) => Err(Error::Unknown("the leader was lost".to_owned())),
                    };
                    match answer {
                        Err(Error::Unavailable(cause) | Error::Refused(cause)) => cause,
                        Err(Error::Unknown(cause)) if is_harmless => cause,
                        answer => return answer,
                    }
                }
            };
            if began.elapsed() >= PATIENCE {
                return Err(Error::Unavailable(cause));
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// A majority can answer heartbeats and yet store nothing, so the leader's own requests need a time limit too.
    async fn ask_self<T: DeserializeOwned>(
        &self,
        envelope: &Envelope,
        time: Duration,
    ) -> Result<T> {
        match timeout(time, Box::pin(self.answer(&message::encode(envelope)))).await {
            Ok(answer) => message::decode(&answer)?,
            Err(_) => Err(Error::Unknown(
                "the replica set did not finish the request in time".to_owned(),
            )),
        }
    }

    /// Ends a little after `id` has stopped being the leader, since a leader that hands over still answers.
    async fn loses_leader(&self, id: u64) {
        loop {
            sleep(HEARTBEAT_INTERVAL).await;
            if self.leader().is_none_or(|(leader, _)| leader != id) {
                return sleep(HEARTBEAT_INTERVAL).await;
            }
        }
    }

    /// Stops Raft, and closes the store.
    ///
    /// # Errors
    ///
    /// It fails if the store's last checkpoint does.
    pub async fn shut_down(&self) -> io::Result<()> {
        self.stop.notify_one();
        if let Some(raft) = self.raft.get() {
            let _a_failure_has_been_reported = raft.shutdown().await;
        }
        self.incoming.lock().take();
        let has_own_data = self.has_own_data;
        self.state
            .run(move |machine| Self::close(machine, has_own_data))
            .await
    }

    /// A store that has not become a set's is left as a plain store. No set can have that node as a member.
    fn close(machine: &Machine<A>, has_own_data: bool) -> io::Result<()> {
        machine.close()?;
        match &machine.folder.log_path {
            Some(path) if has_own_data && machine.applied.borrow().is_none() => {
                machine.folder.log.checkpoint().map_err(io::Error::other)?;
                std::fs::remove_dir_all(path)
            }
            _ => Ok(()),
        }
    }
}
