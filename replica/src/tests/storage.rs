//! The log and the state machine, without a network.

use std::io;
use std::sync::Arc;

use chainleaf_lss::storage::Storage;
use chainleaf_lss::storage::simulated::Fault;
use openraft::storage::RaftStateMachine;
use openraft::testing::log::{ApplicationStoreBuilder, ApplicationSuite, StoreBuilder, Suite};
use openraft::{EntryPayload, StorageError};

use super::{Disks, Lists, simulate};
use crate::format::{self, Position};
use crate::log::LogWriter;
use crate::machine::Machine;
use crate::snapshot::StateMachine;
use crate::types::{Command, Entry, Executor, Types};

fn open(disks: &Disks) -> io::Result<StateMachine<Lists>> {
    Ok(StateMachine {
        machine: Arc::new(Machine::open_alone(disks.folder()?)?),
        executor: Executor::current(false),
    })
}

fn command(key: u8, number: u32) -> Command {
    Command {
        time_ms: 1000,
        seed: 7,
        data: Lists::command(key, number),
    }
}

fn entry(index: u64) -> Entry {
    let position = Position {
        term: 2,
        leader: 3,
        index,
    };
    Entry {
        log_id: position.into(),
        payload: EntryPayload::Normal(command(index as u8 % 2, index as u32)),
    }
}

struct Builder;

impl StoreBuilder<Types, LogWriter, StateMachine<Lists>> for Builder {
    async fn build(&self) -> Result<((), LogWriter, StateMachine<Lists>), StorageError<Types>> {
        let state = open(&Disks::default()).unwrap();
        Ok((
            (),
            LogWriter::new(state.machine.log.clone(), state.executor.clone()),
            state,
        ))
    }
}

impl ApplicationStoreBuilder<Types, LogWriter, StateMachine<Lists>> for Builder {
    type State = [Vec<u32>; 2];

    fn entries(&self) -> Vec<Entry> {
        (0..7).map(entry).collect()
    }

    fn expected_responses(&self) -> Vec<Vec<u8>> {
        [1_usize, 1, 2, 2, 3, 3, 4]
            .map(|length| length.to_le_bytes().to_vec())
            .into()
    }

    fn expected_state(&self) -> Self::State {
        [vec![0, 2, 4, 6], vec![1, 3, 5]]
    }

    async fn read_state(&self, state: &mut StateMachine<Lists>) -> io::Result<Self::State> {
        state
            .machine
            .read(|lists| [0, 1].map(|key| lists.get(key).unwrap()))
    }
}

#[test]
fn the_log_and_the_state_machine_pass_the_suites_of_openraft() {
    simulate(0, async {
        Suite::test_all(Builder).await.unwrap();
        ApplicationSuite::test_all(&Builder).await.unwrap();
    });
}

#[test]
fn an_entry_has_the_documented_bytes_and_a_later_version_is_refused() {
    let bytes = format::encode_entry(entry(5));
    assert_eq!(bytes, [1, 2, 3, 5, 1, 0xe8, 7, 7, 5, 1, 5, 0, 0, 0]);
    assert_eq!(
        format::encode_entry(format::decode_entry(&bytes).unwrap()),
        bytes
    );
    assert!((0..bytes.len()).all(|length| format::decode_entry(&bytes[..length]).is_err()));
    let later = format::decode_entry(&[2, 0]).unwrap_err();
    assert!(later.to_string().contains("version 2"));
}

fn filled(disks: &Disks, count: u32) -> StateMachine<Lists> {
    let state = open(disks).unwrap();
    for number in 0..count {
        state.machine.apply_next(command(0, number)).unwrap();
    }
    state
        .machine
        .read(|lists| lists.0.database().checkpoint())
        .unwrap()
        .unwrap();
    state
}

fn length(state: &StateMachine<Lists>) -> u64 {
    let list = state.machine.read(|lists| lists.get(0)).unwrap().unwrap();
    assert!(
        list.iter()
            .copied()
            .eq(0..state.machine.next_index() as u32)
    );
    list.len() as u64
}

#[test]
fn a_power_loss_while_a_snapshot_is_installed_leaves_the_old_store_or_the_new() {
    simulate(0, async {
        let mut leader = filled(&Disks::default(), 40);
        let mut outcomes = [0, 0];
        for is_of_log in [false, true] {
            for call in 0.. {
                let disks = Disks::default();
                let mut follower = filled(&disks, 3);
                let snapshot = leader.get_current_snapshot().await.unwrap().unwrap();
                let disk = if is_of_log { &disks.log } else { &disks.store };
                disk.inject(Some(Fault::PowerLossAt(disk.calls() + call)));
                let installed = follower
                    .install_snapshot(&snapshot.meta, snapshot.snapshot)
                    .await;
                let disks = disks.crash(call);
                let length = length(&open(&disks).unwrap());
                assert!(
                    length == 40 || length == 3 && installed.is_err(),
                    "call {call}"
                );
                assert!(
                    !disks
                        .store
                        .list()
                        .unwrap()
                        .iter()
                        .any(|name| name.contains("incoming"))
                );
                outcomes[usize::from(length == 40)] += 1;
                if installed.is_ok() {
                    break;
                }
            }
        }
        assert!(outcomes.iter().all(|&count| count > 5), "{outcomes:?}");
    });
}

#[test]
fn a_snapshot_has_no_later_write_and_a_damaged_one_is_refused() {
    simulate(0, async {
        let disks = Disks::default();
        let mut leader = filled(&disks, 40);
        let snapshot = leader.get_current_snapshot().await.unwrap().unwrap();
        leader.machine.apply_next(command(0, 40)).unwrap();
        leader
            .machine
            .read(|lists| lists.0.database().compact())
            .unwrap()
            .unwrap();
        let mut follower = filled(&Disks::default(), 3);
        follower
            .install_snapshot(&snapshot.meta, snapshot.snapshot)
            .await
            .unwrap();
        assert_eq!(length(&follower), 40);

        for name in disks
            .store
            .list()
            .unwrap()
            .iter()
            .filter(|name| name.starts_with("segment"))
        {
            disks
                .store
                .tamper(name, |bytes| bytes[64..].fill(1))
                .unwrap();
        }
        let snapshot = leader.get_current_snapshot().await.unwrap().unwrap();
        assert!(
            follower
                .install_snapshot(&snapshot.meta, snapshot.snapshot)
                .await
                .is_err()
        );
        assert_eq!(length(&follower), 40);
    });
}
