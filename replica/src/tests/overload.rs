//! A node whose disk is very slow must not make any node hold an unbounded amount.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chainleaf_lss::storage::Storage;
use futures_util::future::join_all;
use tokio::sync::OwnedRwLockWriteGuard;
use tokio::time::{sleep, timeout};

use super::simulation::settled_lists;
use super::world::World;
use super::{Lists, simulate};
use crate::Error;
use crate::node::FORWARDED_MAX;

/// A running set of three nodes, its leader, and a follower.
async fn settled_set() -> (Arc<World>, u64, u64) {
    let world = Arc::new(World::default());
    (1..=3).for_each(|id| world.start(id, 3));
    for id in 1..=3 {
        settled_lists(&world, id).await;
    }
    let leader = world.replica(1).unwrap().status().leader.unwrap();
    (world, leader, 1 + leader % 3)
}

async fn stall(world: &World, id: u64) -> OwnedRwLockWriteGuard<()> {
    let stall = world.replica(id).unwrap().state.machine.stall.clone();
    stall.write_owned().await
}

fn last_index(world: &World, id: u64) -> u64 {
    let replica = world.replica(id).unwrap();
    let last = replica.with_metrics(|metrics| metrics.last_log_index);
    last.flatten().unwrap()
}

fn isolate(world: &World, id: u64) {
    let cuts = (1..=3).flat_map(|other| [(id, other), (other, id)]);
    world.cuts.lock().extend(cuts);
}

/// The transfers that have files on the node's disk.
fn transfers(world: &World, id: u64) -> BTreeSet<String> {
    let names = world.disks(id).store.list().unwrap();
    let prefix = |name: String| Some(name.strip_prefix("incoming-")?[..16].to_owned());
    names.into_iter().filter_map(prefix).collect()
}

/// Returns once the follower, which has missed 50 writes, has the first file of a snapshot.
async fn begin_transfer(world: &World, leader: u64, follower: u64) {
    isolate(world, follower);
    for number in 0..50 {
        let leader = world.replica(leader).unwrap();
        leader.write(Lists::command(0, number)).await.unwrap();
    }
    sleep(Duration::from_secs(100)).await;
    world.cuts.lock().clear();
    while transfers(world, follower).is_empty() {
        sleep(Duration::from_millis(1)).await;
    }
}

#[test]
fn a_snapshot_is_sent_once_however_long_it_takes_to_verify() {
    simulate(0, async {
        let (world, leader, follower) = settled_set().await;
        begin_transfer(&world, leader, follower).await;
        let (stalled, first) = (stall(&world, follower).await, transfers(&world, follower));
        sleep(Duration::from_secs(600)).await;
        assert_eq!(transfers(&world, follower), first);
        drop(stalled);
        assert_eq!(settled_lists(&world, follower).await[0].len(), 50);
    });
}

#[test]
fn the_files_of_an_abandoned_transfer_are_removed() {
    simulate(0, async {
        let (world, leader, follower) = settled_set().await;
        begin_transfer(&world, leader, follower).await;
        isolate(&world, follower);
        sleep(Duration::from_secs(30)).await;
        assert_eq!(transfers(&world, follower).len(), 1);
        sleep(Duration::from_secs(40)).await;
        assert_eq!(transfers(&world, follower).len(), 0);
    });
}

#[test]
fn a_follower_takes_no_more_entries_while_16_mib_wait_to_be_applied() {
    simulate(0, async {
        let (world, leader, follower) = settled_set().await;
        let (stalled, before) = (stall(&world, follower).await, last_index(&world, leader));
        for number in 0..40 {
            let mut command = Lists::command(0, number);
            command.resize(1 << 20, 0);
            world.replica(leader).unwrap().write(command).await.unwrap();
        }
        sleep(Duration::from_secs(10)).await;
        let taken = last_index(&world, follower) - before;
        assert!((8..25).contains(&taken), "{taken}");
        drop(stalled);
        assert_eq!(settled_lists(&world, follower).await[0].len(), 40);
    });
}

#[test]
fn a_follower_forwards_only_so_many_writes_at_once_and_refuses_the_others() {
    simulate(0, async {
        let (world, leader, follower) = settled_set().await;
        let (stalled, follower) = (
            stall(&world, leader).await,
            world.replica(follower).unwrap(),
        );
        let writes = join_all((0..100).map(|number| follower.write(Lists::command(0, number))));
        let recover = async {
            sleep(Duration::from_secs(10)).await;
            drop(stalled);
        };
        let (outcomes, ()) = tokio::join!(writes, recover);
        let refused = Vec::from_iter(outcomes.into_iter().filter_map(Result::err));
        assert_eq!(refused.len(), 100 - FORWARDED_MAX);
        assert!(refused[0].to_string().contains("too many requests"));
        assert_eq!(settled_lists(&world, leader).await[0].len(), FORWARDED_MAX);
    });
}

#[test]
fn a_write_that_a_live_leader_cannot_finish_ends_on_every_node() {
    simulate(0, async {
        let (world, leader, follower) = settled_set().await;
        let _stalled = stall(&world, leader).await;
        for id in [leader, follower] {
            let replica = world.replica(id).unwrap();
            let outcome =
                timeout(Duration::from_secs(70), replica.write(Lists::command(0, 1))).await;
            assert!(matches!(outcome, Ok(Err(Error::Unknown(_)))), "node {id}");
        }
    });
}
