//! Nodes on simulated disks, joined by a network that delays and loses messages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use chainleaf_lss::storage::simulated::Fault;
use openraft::type_config::TypeConfigExt;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{Disks, Lists};
use crate::types::Types;
use crate::{Error, Replica, Sending, Settings, Transport};

/// Small enough that a node which is down for a few seconds needs a snapshot.
const LOG_BYTES: u64 = 300;

#[derive(Default)]
struct Host {
    disks: Disks,
    replica: Option<Arc<Replica<Lists>>>,
    /// How many times it has been stopped. A process that has been stopped sends nothing.
    life: u64,
    has_bad_disk: bool,
}

#[derive(Default)]
pub struct World {
    hosts: Mutex<BTreeMap<u64, Host>>,
    /// Each is the sender and the recipient of messages that are lost.
    pub cuts: Mutex<BTreeSet<(u64, u64)>>,
    pub loss: Mutex<f64>,
    /// Whether the nodes that start from now on purge nothing.
    pub keeps_logs: Mutex<bool>,
}

pub struct Link {
    world: Weak<World>,
    from: u64,
    life: u64,
}

impl World {
    pub fn ids(&self) -> Vec<u64> {
        self.hosts.lock().keys().copied().collect()
    }

    pub fn replica(&self, id: u64) -> Option<Arc<Replica<Lists>>> {
        self.hosts.lock().get(&id)?.replica.clone()
    }

    pub fn disks(&self, id: u64) -> Disks {
        self.hosts.lock().entry(id).or_default().disks.clone()
    }

    pub fn link(self: &Arc<Self>, from: u64) -> Link {
        Link {
            world: Arc::downgrade(self),
            from,
            life: self.hosts.lock().get(&from).map_or(0, |host| host.life),
        }
    }

    /// Starts node `id`, unless it is running. Its peers are those up to `last_peer`.
    pub fn start(self: &Arc<Self>, id: u64, last_peer: u64) {
        if self.replica(id).is_none() {
            let settings = Settings {
                id,
                peers: (1..=last_peer.max(id))
                    .map(|id| (id, id.to_string()))
                    .collect(),
                log_bytes: if *self.keeps_logs.lock() {
                    1 << 30
                } else {
                    LOG_BYTES
                },
            };
            let replica = Replica::start(
                self.disks(id).folder().unwrap(),
                settings,
                Arc::new(self.link(id)),
            );
            self.hosts.lock().get_mut(&id).unwrap().replica = Some(replica.unwrap());
        }
    }

    /// Makes one of the node's disks stop at one of its next calls.
    pub fn doom(&self, id: u64) {
        let disks = self.disks(id);
        let disk = if fastrand::bool() {
            disks.log
        } else {
            disks.store
        };
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + fastrand::u64(..60))));
        self.hosts.lock().get_mut(&id).unwrap().has_bad_disk = true;
    }

    /// Cuts the node's power. Returns why it had stopped, if it had with a sound disk.
    pub async fn crash(&self, id: u64) -> Option<String> {
        let (replica, failure) = {
            let mut hosts = self.hosts.lock();
            let host = hosts.get_mut(&id)?;
            let replica = host.replica.take()?;
            let failure = replica.failure().filter(|_| !host.has_bad_disk);
            (host.disks, host.life, host.has_bad_disk) =
                (host.disks.crash(fastrand::u64(..)), host.life + 1, false);
            (replica, failure)
        };
        let _its_disks_are_gone = replica.shut_down().await;
        failure
    }

    pub fn set_disks(&self, id: u64, disks: Disks) {
        self.hosts.lock().entry(id).or_default().disks = disks;
    }

    pub fn wipe(&self, id: u64) {
        self.set_disks(id, Disks::default());
    }

    async fn carry(&self, from: u64, to: u64) {
        let delay_max_ms = if fastrand::u8(..50) == 0 { 600 } else { 10 };
        sleep(Duration::from_millis(fastrand::u64(1..delay_max_ms))).await;
        let is_lost = self.cuts.lock().contains(&(from, to)) || fastrand::f64() < *self.loss.lock();
        if is_lost {
            std::future::pending().await
        }
    }
}

impl Transport for Link {
    fn send<'a>(&'a self, url: &'a str, message: Vec<u8>) -> Sending<'a> {
        Box::pin(async move {
            let (world, from, to) = (
                self.world.upgrade().unwrap(),
                self.from,
                url.parse().unwrap(),
            );
            let is_alive = world.link(from).life == self.life;
            let Some(replica) = world.replica(to).filter(|_| is_alive) else {
                return Err(Error::Unavailable("connection refused".to_owned()));
            };
            // A message arrives even if its sender has given up on it.
            let exchange = Types::spawn(async move {
                world.carry(from, to).await;
                let is_running = || {
                    world
                        .replica(to)
                        .is_some_and(|own| Arc::ptr_eq(&own, &replica))
                };
                let answer = is_running().then_some(replica.answer(&message))?.await;
                let answer = is_running().then_some(answer);
                world.carry(to, from).await;
                answer
            });
            exchange
                .await
                .unwrap()
                .ok_or_else(|| Error::Unknown("connection reset".to_owned()))
        })
    }
}
