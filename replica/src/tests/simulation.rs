//! Clients of a set that suffers partitions, lost messages, crashes and changes of members.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use chainleaf_simulator::seeds;
use openraft::type_config::TypeConfigExt;
use porcupine_rs::{Model, Operation, check_operations};
use tokio::time::{Instant, sleep, timeout};

use super::world::World;
use super::{Lists, simulate};
use crate::types::Types;
use crate::{Application, Error, remove_member};

const KEYS: u8 = 2;
const TROUBLE_TIME: Duration = Duration::from_secs(25);

#[derive(Clone, Debug)]
enum Call {
    /// The length is `None` if the outcome is unknown.
    Append {
        key: u8,
        number: u32,
        length: Option<usize>,
    },
    Read {
        key: u8,
        list: Vec<u32>,
    },
}

#[derive(Clone)]
struct ListModel;

impl Model for ListModel {
    type State = [Vec<u32>; KEYS as usize];
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(before: &Self::State, call: &Call) -> (bool, Self::State) {
        let mut after = before.clone();
        let is_possible = match call {
            Call::Read { key, list } => before[*key as usize] == *list,
            Call::Append {
                key,
                number,
                length,
            } => {
                after[*key as usize].push(*number);
                *length == Some(after[*key as usize].len())
            }
        };
        (is_possible, after)
    }
}

type History = Vec<Operation<ListModel>>;

fn timed(call_time: i64, return_time: i64, op: Call) -> Operation<ListModel> {
    Operation {
        client_id: None,
        call_time,
        return_time,
        op,
        metadata: None,
    }
}

async fn client(world: Arc<World>, clock: Arc<AtomicI64>, reads_are_stale: bool) -> History {
    let (mut history, began) = (History::new(), Instant::now());
    while began.elapsed() < TROUBLE_TIME {
        sleep(Duration::from_millis(fastrand::u64(..300))).await;
        let Some(replica) = world.replica(fastrand::choice(world.ids()).unwrap()) else {
            continue;
        };
        let (key, call_time) = (fastrand::u8(..KEYS), clock.fetch_add(1, Relaxed));
        let number = call_time as u32;
        let call = if fastrand::bool() {
            let length = match replica.write(Lists::command(key, number)).await {
                Ok(applied) => Some(usize::from_le_bytes(applied.reply.try_into().unwrap())),
                Err(Error::Unknown(_)) => None,
                // If it has taken effect after all, a read will show a number that no call appended.
                Err(_) => continue,
            };
            Call::Append {
                key,
                number,
                length,
            }
        } else if (reads_are_stale || replica.catch_up().await.is_ok())
            && let Ok((Ok(list), _)) = replica.read(|lists| lists.get(key))
        {
            Call::Read { key, list }
        } else {
            continue;
        };
        history.push(timed(call_time, clock.fetch_add(1, Relaxed), call));
    }
    history
}

async fn make_trouble(world: &Arc<World>, size: u64) {
    let began = Instant::now();
    while began.elapsed() < TROUBLE_TIME {
        sleep(Duration::from_millis(fastrand::u64(..3000))).await;
        let ids = world.ids();
        let any = *fastrand::choice(&ids).unwrap();
        let leader = world
            .replica(any)
            .and_then(|replica| replica.status().leader);
        let victim = leader.filter(|_| fastrand::bool()).unwrap_or(any);
        match fastrand::u8(..12) {
            0 | 1 => world
                .cuts
                .lock()
                .extend(ids.iter().flat_map(|&id| [(id, victim), (victim, id)])),
            2 => world
                .cuts
                .lock()
                .extend([(victim, *fastrand::choice(&ids).unwrap())]),
            3 => *world.loss.lock() = 0.05,
            4 | 5 => assert_eq!(world.crash(victim).await, None),
            6 if world.replica(victim).is_some() => world.doom(victim),
            7 => world.start(size + 1, size),
            _ => {
                world.cuts.lock().clear();
                *world.loss.lock() = 0.0;
                ids.iter().for_each(|&id| world.start(id, size));
            }
        }
    }
}

fn describe(world: &World) -> String {
    let running = world.ids().into_iter().filter_map(|id| world.replica(id));
    let lines = running.map(|own| {
        format!(
            "\n{:?} {:?}",
            own.with_metrics(ToString::to_string),
            own.failure()
        )
    });
    format!("cuts {:?}{}", world.cuts.lock(), String::from_iter(lines))
}

/// Waits until node `id` has caught up, and reads its lists.
pub async fn settled_lists(world: &World, id: u64) -> [Vec<u32>; KEYS as usize] {
    let (replica, began) = (world.replica(id).unwrap(), Instant::now());
    while replica.catch_up().await.is_err() {
        assert!(
            began.elapsed() < Duration::from_secs(200),
            "{}",
            describe(world)
        );
    }
    let read = |lists: &Lists| std::array::from_fn(|key| lists.get(key as u8).unwrap());
    replica.read(read).unwrap().0
}

/// Returns whether the history is linearizable, how many calls it has, and how many entries node 1 has purged.
async fn run(size: u64, reads_are_stale: bool) -> (bool, u64, u64) {
    let (world, clock) = (Arc::new(World::default()), Arc::new(AtomicI64::new(0)));
    (1..=size).for_each(|id| world.start(id, size));
    let clients =
        [(); 4].map(|()| Types::spawn(client(world.clone(), clock.clone(), reads_are_stale)));
    make_trouble(&world, size).await;
    let mut history = History::new();
    for client in clients {
        let ended = timeout(Duration::from_secs(200), client).await;
        history.extend(
            ended
                .unwrap_or_else(|_| panic!("a request hangs: {}", describe(&world)))
                .unwrap(),
        );
    }
    world.cuts.lock().clear();
    *world.loss.lock() = 0.0;
    for id in world.ids() {
        assert_eq!(world.crash(id).await, None);
    }
    world.ids().into_iter().for_each(|id| world.start(id, size));
    let last = settled_lists(&world, 1).await;
    for id in world.ids() {
        assert_eq!(settled_lists(&world, id).await, last);
    }
    // The final lists tell which of the unknown writes took effect. Those may have done so at any later time.
    let end = clock.load(Relaxed);
    history.retain_mut(|operation| {
        let Call::Append {
            key,
            number,
            length: length @ None,
        } = &mut operation.op
        else {
            return true;
        };
        operation.return_time = end;
        *length = last[*key as usize]
            .iter()
            .position(|own| own == number)
            .map(|at| at + 1);
        length.is_some()
    });
    history.extend(
        (0..KEYS)
            .zip(last)
            .map(|(key, list)| timed(end + 1, end + 2, Call::Read { key, list })),
    );
    let purged = world.replica(1).unwrap().status().purged.unwrap();
    (check_operations(&history), history.len() as u64, purged)
}

#[test]
fn histories_are_linearizable() {
    let (mut calls, mut all_purged) = (0, 0);
    for seed in seeds(10) {
        println!("seed {seed}");
        let (is_linearizable, count, purged) =
            simulate(seed, run(if seed % 4 == 0 { 5 } else { 3 }, false));
        assert!(is_linearizable, "seed {seed}");
        (calls, all_purged) = (calls + count, all_purged + purged);
    }
    println!("{calls} calls; {all_purged} entries purged");
    assert!(all_purged > 10 * seeds(10).end, "{all_purged}");
    assert!(calls > 50 * seeds(10).end, "{calls}");
}

#[test]
fn the_check_catches_reads_that_skip_the_barrier() {
    assert!((0..5).any(|seed| !simulate(seed, run(3, true)).0));
}

/// Gives node `id` a store that has one list.
fn give_data(world: &World, id: u64) {
    let store = (world.disks(id).folder().unwrap().open_store)().unwrap();
    let list = chainleaf_docstore::serde_json::json!({"list": [id]});
    let document = chainleaf_docstore::Document::new("0", list);
    store
        .collection_or_create("lists")
        .unwrap()
        .upsert([document])
        .unwrap();
    assert_eq!(Lists::new(store).get(0).unwrap(), [id as u32]);
}

async fn failure_of(world: &World, id: u64) -> String {
    sleep(Duration::from_secs(10)).await;
    world.crash(id).await.unwrap()
}

#[test]
fn the_node_with_data_founds_the_set_and_no_other_data_is_replaced() {
    simulate(0, async {
        let world = Arc::new(World::default());
        give_data(&world, 2);
        give_data(&world, 3);
        (1..=3).for_each(|id| world.start(id, 3));
        for id in 1..=3 {
            assert!(failure_of(&world, id).await.contains("all have data"));
        }
        world.wipe(2);
        (1..=3).for_each(|id| world.start(id, 3));
        assert_eq!(settled_lists(&world, 1).await[0], [3]);
        give_data(&world, 4);
        world.start(4, 3);
        assert!(
            failure_of(&world, 4)
                .await
                .contains("join with an empty folder")
        );
    });
}

#[test]
fn a_node_that_has_lost_its_disk_is_replaced_under_a_new_id() {
    simulate(0, async {
        let world = Arc::new(World::default());
        (1..=3).for_each(|id| world.start(id, 3));
        settled_lists(&world, 3).await;
        world
            .replica(3)
            .unwrap()
            .write(Lists::command(0, 9))
            .await
            .unwrap();
        world.crash(3).await;
        world.wipe(3);
        world.start(3, 3);
        assert!(failure_of(&world, 3).await.contains("never been used"));

        let operator = world.link(0);
        let refused = remove_member(&operator, "1", 2).await.unwrap_err();
        assert!(refused.to_string().contains("only 1 of 2 voters"));
        remove_member(&operator, "1", 3).await.unwrap();
        world.start(4, 2);
        sleep(Duration::from_secs(10)).await;
        remove_member(&operator, "4", 1).await.unwrap();
        world.crash(1).await;
        assert_eq!(settled_lists(&world, 4).await[0], [9]);
        let members = world.replica(4).unwrap().status().members;
        let voters = members
            .iter()
            .filter(|member| member.is_voter)
            .map(|member| member.id);
        assert!(voters.eq([2, 4]) && members.len() == 2);
    });
}
