//! The folders of a set's nodes as a release wrote them, in `tests/fixtures`, and the recipe that made them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use chainleaf_docstore::bwtree::REPLICA_FOLDER;
use chainleaf_lss::storage::simulated::Fault;
use chainleaf_simulator::Image;
use tokio::time::sleep;

use super::simulation::settled_lists;
use super::world::World;
use super::{Disks, Lists, simulate};
use crate::machine::Machine;
use crate::remove_member;
use crate::snapshot::StateMachine;
use crate::snapshot::staging::{SWITCH, Switch};
use crate::types::Executor;
use openraft::storage::RaftStateMachine;

const WRITES: u32 = 40;

fn image_of(disks: &Disks) -> Image {
    let log = Image::of_disk(&disks.log).0.into_iter();
    let mut files = Image::of_disk(&disks.store).0;
    files.extend(log.map(|(name, bytes)| (Path::new(REPLICA_FOLDER).join(name), bytes)));
    files.retain(|name, _| !name.ends_with("reserve"));
    Image(files)
}

fn disks_of(image: Image) -> Disks {
    let (mut store, mut log) = (BTreeMap::new(), BTreeMap::new());
    for (name, bytes) in image.0 {
        match name.strip_prefix(REPLICA_FOLDER) {
            Ok(name) => log.insert(name.to_owned(), bytes),
            Err(_) => store.insert(name, bytes),
        };
    }
    Disks {
        store: Image(store).to_disk(),
        log: Image(log).to_disk(),
    }
}

/// What a power loss leaves of the node `behind`, once it has committed the switch to a snapshot of `ahead`.
async fn while_switching(ahead: &Image, behind: &Image) -> Image {
    let open = |disks: &Disks| StateMachine::<Lists> {
        machine: Arc::new(Machine::open(disks.folder().unwrap()).unwrap()),
        executor: Executor::current(false),
    };
    let mut sender = open(&disks_of(ahead.clone()));
    for call in 0.. {
        let disks = disks_of(behind.clone());
        let (mut receiver, snapshot) = (
            open(&disks),
            sender.get_current_snapshot().await.unwrap().unwrap(),
        );
        disks
            .store
            .inject(Some(Fault::PowerLossAt(disks.store.calls() + call)));
        assert!(
            receiver
                .install_snapshot(&snapshot.meta, snapshot.snapshot)
                .await
                .is_err()
        );
        if receiver
            .machine
            .log
            .get::<Switch>(SWITCH)
            .unwrap()
            .is_some()
        {
            return image_of(&disks.crash(0));
        }
    }
    unreachable!()
}

/// Nodes 1 and 2 have purged their logs once, and then logged a change of members, an election and more writes.
/// Node 4 has lost power while it switched to a snapshot. Node 3 has been removed.
async fn make() -> [Image; 3] {
    let world = Arc::new(World::default());
    let write = async |numbers| {
        for number in numbers {
            world
                .replica(1)
                .unwrap()
                .write(Lists::command(0, number))
                .await
                .unwrap();
        }
        sleep(Duration::from_secs(100)).await;
    };
    (1..=4).for_each(|id| world.start(id, 3));
    settled_lists(&world, 4).await;
    write(0..5).await;
    world.crash(4).await;
    write(5..WRITES - 5).await;
    *world.keeps_logs.lock() = true;
    for id in 1..=3 {
        world.crash(id).await;
        world.start(id, 3);
    }
    settled_lists(&world, 1).await;
    write(WRITES - 5..WRITES).await;
    remove_member(&world.link(0), "1", 3).await.unwrap();
    world.crash(3).await;
    settled_lists(&world, 2).await;

    world.crash(1).await;
    world.crash(2).await;
    let [first, second, behind] = [1, 2, 4].map(|id| image_of(&world.disks(id)));
    let switching = while_switching(&first, &behind).await;
    [first, second, switching]
}

#[test]
fn a_set_starts_from_the_folders_of_a_release_with_every_write() {
    let fresh = simulate(0, make());
    for is_stored in [true, false] {
        simulate(1, async {
            let world = Arc::new(World::default());
            for (id, fresh) in [1, 2, 4].into_iter().zip(&fresh) {
                let path = Path::new(env!("CARGO_MANIFEST_DIR"))
                    .join(format!("tests/fixtures/format-2/node-{id}"));
                let image = if is_stored {
                    fresh.or_fixture(&path)
                } else {
                    fresh.clone()
                };
                world.set_disks(id, disks_of(image));
                world.start(id, 4);
            }
            settled_lists(&world, 4).await;
            let replica = world.replica(4).unwrap();
            replica.write(Lists::command(0, WRITES)).await.unwrap();
            assert!(
                replica
                    .status()
                    .members
                    .iter()
                    .map(|member| member.id)
                    .eq([1, 2, 4])
            );
            for id in [1, 2, 4] {
                assert_eq!(
                    settled_lists(&world, id).await[0],
                    Vec::from_iter(0..=WRITES)
                );
            }
        });
    }
}
