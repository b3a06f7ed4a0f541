//! Power losses while a text index is built, written, split and dropped.

use std::collections::BTreeSet;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{Error, Language, Result, Search};
use fastrand::Rng;

use super::model::Model;
use crate::crashes::open;
use crate::rows::assert_settles;

/// `acknowledged` gets the index's state: whether it must exist, or `None` if it is being added or dropped.
fn live(disk: &SimulatedDisk, acknowledged: &mut Option<bool>) -> Result<()> {
    let (_store, collection) = open(disk)?;
    let mut random = Rng::with_seed(1);
    let mut model = Model::default();
    collection.upsert(model.write(&mut random, 0..600))?;
    *acknowledged = None;
    collection.add_text_index("/t", Language::Plain)?;
    *acknowledged = Some(true);
    for partitions in [1, 1, 2, 1] {
        collection.repartition(partitions)?;
        model.churn(&collection, &mut random, 600, 100)?;
    }
    *acknowledged = None;
    collection.drop_text_index("/t")?;
    *acknowledged = Some(false);
    model.churn(&collection, &mut random, 600, 10)
}

#[test]
fn after_a_power_loss_the_index_agrees_with_the_documents() {
    let whole = SimulatedDisk::new();
    live(&whole, &mut None).unwrap();
    let mut outcomes = BTreeSet::new();
    for call in (0..whole.calls()).step_by(1 + whole.calls() as usize / 120) {
        println!("call {call}");
        let disk = SimulatedDisk::new();
        disk.inject(Some(Fault::PowerLossAt(call)));
        let mut acknowledged = Some(false);
        let _cut_short = live(&disk, &mut acknowledged);
        let (store, collection) = open(&disk.crash(call)).unwrap();
        let has_index = !collection.text_indexes().unwrap().is_empty();
        assert_eq!(acknowledged.unwrap_or(has_index), has_index);
        outcomes.insert((has_index, collection.partitions().unwrap().len()));

        let mut random = Rng::with_seed(call);
        let mut model = Model::read(&collection);
        model.churn(&collection, &mut random, 600, 20).unwrap();
        if has_index {
            model.assert_searches(&collection, &mut random, 4, 1);
        } else {
            let missing = collection.search(&Search::for_text("longword1"));
            assert!(matches!(missing, Err(Error::NoSuchTextIndex { .. })));
            collection.add_text_index("/t", Language::Plain).unwrap();
        }
        assert_settles(&collection);
        store.database().compact().unwrap();
        model.assert_searches(&collection, &mut random, 4, 0);
    }
    assert_eq!(Vec::from_iter(outcomes), [(false, 1), (true, 1), (true, 2)]);
}

#[test]
fn writes_on_both_sides_of_an_unfinished_backfill_are_counted_once() {
    const COUNT: u64 = 18_000;
    let mut random = Rng::with_seed(2);
    let mut model = Model::default();
    let documents = model.write(&mut random, 0..COUNT);
    let interrupted = (1..).find_map(|calls| {
        let disk = SimulatedDisk::new();
        let (_store, collection) = open(&disk).unwrap();
        collection.upsert(documents.clone()).unwrap();
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + 8 * calls)));
        assert!(collection.add_text_index("/t", Language::Plain).is_err());
        let reopened = open(&disk.crash(calls)).unwrap();
        (!reopened.1.text_indexes().unwrap().is_empty()).then_some(reopened)
    });
    let (_store, collection) = interrupted.unwrap();
    let mut sizes = BTreeSet::new();
    for round in 0..4 {
        model.churn(&collection, &mut random, COUNT, 400).unwrap();
        collection
            .upsert(model.write(&mut random, (COUNT + round * 9..).take(9)))
            .unwrap();
        model.assert_searches(&collection, &mut random, 3, 0);
        sizes.insert(collection.text_indexes().unwrap()[0].documents / 4000);
        collection.work().unwrap();
    }
    assert!(sizes.len() > 1);
    assert_settles(&collection);
}
