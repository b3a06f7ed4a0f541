//! Power losses throughout a collection's life.

use std::collections::{BTreeMap, BTreeSet};

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{Collection, DatabaseOptions, IndexState, Result, Store};

use crate::rows::{assert_found, assert_settles, document, options, vector};

/// The generation of each document.
type Contents = BTreeMap<u64, u64>;

pub fn open(disk: &SimulatedDisk) -> Result<(Store, Collection)> {
    let options = DatabaseOptions::new()
        .log_bytes(256 << 10)
        .segment_bytes(256 << 10)
        .background_threads(false);
    let store = Store::manual(options.open_simulated(disk)?);
    let collection = store.collection_or_create("test")?;
    Ok((store, collection))
}

#[derive(Default)]
struct Life {
    /// The state after the last acknowledged write, and the state after the write in progress.
    acknowledged: Contents,
    attempted: Contents,
    /// The disk's calls by the end of each round that left a sweep or a requantization unfinished.
    brief_phases: Vec<u64>,
}

impl Life {
    fn write(
        &mut self,
        collection: &Collection,
        ids: std::ops::Range<u64>,
        generation: Option<u64>,
    ) -> Result<()> {
        match generation {
            Some(generation) => {
                self.attempted
                    .extend(ids.clone().map(|id| (id, generation)));
                collection.upsert(ids.map(|id| document(id, generation)))?;
            }
            None => {
                self.attempted.retain(|id, _| !ids.contains(id));
                collection.delete(ids.map(|id| id.to_string()))?;
            }
        }
        self.acknowledged.clone_from(&self.attempted);
        Ok(())
    }

    /// Some rounds are synced, so that a crash finds the work unfinished.
    fn work(
        &mut self,
        disk: &SimulatedDisk,
        store: &Store,
        collection: &Collection,
        rounds: u32,
    ) -> Result<()> {
        for round in 0..rounds {
            collection.work()?;
            let stats = collection.indexes()?.remove(0).stats;
            let is_brief = stats.sweeping || (stats.encoding && stats.trainings > 1);
            if is_brief || round % 2 == 0 {
                store.database().sync()?;
            }
            self.brief_phases.extend(is_brief.then(|| disk.calls()));
        }
        Ok(())
    }

    /// A backfill, links, repairs, a sweep, a drift that causes requantization, and a drop.
    fn live(&mut self, disk: &SimulatedDisk) -> Result<()> {
        let (store, collection) = open(disk)?;
        self.write(&collection, 0..2400, Some(0))?;
        collection.add_index("/v", options())?;
        self.work(disk, &store, &collection, 50)?;
        self.write(&collection, 0..300, None)?;
        self.work(disk, &store, &collection, 8)?;
        self.write(&collection, 2000..2600, Some(1))?;
        self.work(disk, &store, &collection, 10)?;
        collection.drop_index("/v")
    }
}

#[test]
fn a_power_loss_during_any_background_work_loses_no_row_and_the_work_finishes_afterwards() {
    let whole = SimulatedDisk::new();
    let mut life = Life::default();
    life.live(&whole).unwrap();
    let mut interrupted = BTreeSet::new();
    for call in (0..whole.calls())
        .step_by(whole.calls() as usize / 40)
        .chain(life.brief_phases.iter().flat_map(|&call| [call, call + 1]))
    {
        println!("call {call}");
        let disk = SimulatedDisk::new();
        let mut life = Life::default();
        disk.inject(Some(Fault::PowerLossAt(call)));
        let _cut_short = life.live(&disk);
        let (store, collection) = open(&disk.crash(call)).unwrap();

        let generation = |id: u64| {
            let document = collection.get(&id.to_string()).unwrap()?;
            let generation = document["generation"].as_u64().unwrap();
            assert_eq!(document["v"], serde_json::json!(vector(id, generation)));
            Some((id, generation))
        };
        let found: Contents = (0..2600).filter_map(generation).collect();
        assert!(found == life.acknowledged || found == life.attempted);
        assert_eq!(collection.check().unwrap().problems, [""; 0]);
        let search_some = || {
            found
                .iter()
                .step_by(97)
                .for_each(|(&id, &generation)| assert_found(&collection, id, generation))
        };
        let index = collection.indexes().unwrap().pop();
        if let Some(index) = &index {
            let stats = &index.stats;
            let doing = [
                ("backfill", index.state == IndexState::Filling),
                ("linking", stats.backlog > 0 && found.len() == 2400),
                ("repair", stats.backlog > 0 && found.len() == 2100),
                ("sweep", stats.sweeping),
                ("requantization", stats.encoding && stats.trainings > 1),
            ];
            interrupted.extend(
                doing
                    .into_iter()
                    .filter_map(|(name, holds)| holds.then_some(name)),
            );
            search_some();
        }

        assert_settles(&collection);
        store.database().compact().unwrap();
        assert_eq!(
            (0..2600).filter_map(generation).collect::<Contents>(),
            found
        );
        index.inspect(|_| search_some());
    }
    assert_eq!(
        Vec::from_iter(interrupted),
        ["backfill", "linking", "repair", "requantization", "sweep"]
    );
}

#[test]
fn dropping_an_index_can_be_tried_again_after_a_failed_read() {
    let disk = SimulatedDisk::new();
    let (store, collection) = open(&disk).unwrap();
    collection.add_index("/v", options()).unwrap();
    collection
        .upsert((0..500).map(|id| document(id, 0)))
        .unwrap();
    drop((collection, store));
    let (_store, collection) = open(&disk).unwrap();
    disk.inject(Some(Fault::Unreadable));
    assert!(collection.drop_index("/v").is_err());
    disk.inject(None);
    collection.drop_index("/v").unwrap();
    collection.add_index("/v", options()).unwrap();
    assert_found(&collection, 499, 0);
}

#[test]
fn a_dropped_collection_is_whole_or_gone_after_a_power_loss_and_its_successor_is_empty() {
    let mut outcomes = BTreeSet::new();
    for call in 0.. {
        let disk = SimulatedDisk::new();
        let (store, collection) = open(&disk).unwrap();
        collection.add_index("/v", options()).unwrap();
        collection
            .upsert((0..300).map(|id| document(id, 0)))
            .unwrap();
        assert!(matches!(
            store.drop_collection("test"),
            Err(chainleaf_docstore::Error::InUse(_))
        ));
        drop(collection);
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + call)));
        let is_done = store.drop_collection("test").is_ok();
        let (_store, collection) = open(&disk.crash(call)).unwrap();
        let ids: Vec<_> = collection
            .documents()
            .map(|document| document.unwrap().id().to_owned())
            .collect();
        assert!(
            ids.is_empty()
                || (!is_done && ids.iter().cloned().eq((0..300).map(|id| id.to_string())))
        );
        assert_settles(&collection);
        outcomes.insert(ids.len());
        if is_done {
            break;
        }
    }
    assert_eq!(Vec::from_iter(outcomes), [0, 300]);
}
