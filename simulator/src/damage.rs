//! Damages random pages while a script runs, and checks that the damage does not spread.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Damage, Durability, Error, Result, Snapshot, StorageError};
use chainleaf_lss::storage::Storage;

use crate::Script;
use crate::model::{EVERYTHING, Model};
use crate::script::{Bounds, KEYSPACES, Read, Setup, Step, Write, load_as_writes};
use crate::subject::{Subject, options, read_snapshot};

/// One step in this many is followed by damage.
const STEPS_PER_DAMAGE: usize = 40;

/// Counts of what happened in a run, so that a test can check which cases it exercised.
#[derive(Clone, Copy, Debug, Default)]
pub struct Met {
    /// Reads that failed.
    pub failed_reads: u64,
    /// Keys that the salvage lost.
    pub lost_keys: u64,
    /// Keys that the salvage copied.
    pub saved_keys: u64,
}

struct Run {
    setup: Setup,
    disk: SimulatedDisk,
    subject: Subject,
    model: Model,
    snapshots: Vec<(Snapshot, Model)>,
    /// The keys that have been put or deleted since the last damage, and so must be readable.
    fresh: BTreeSet<(usize, Vec<u8>)>,
    met: Met,
}

/// Runs `script` while pages are damaged at random. Panics unless every write succeeds, and every
/// read either is correct or fails in a range that the store reports as damaged. At the end, a
/// salvage must produce an undamaged store with every key outside those ranges, and deleting the
/// ranges must repair the original store.
pub fn check_damage(script: &Script, seed: u64) -> Met {
    let (disk, mut random) = (SimulatedDisk::new(), fastrand::Rng::with_seed(seed));
    let mut run = Run {
        setup: script.setup,
        subject: Subject::open(script.setup, &disk).unwrap(),
        disk,
        model: Model::default(),
        snapshots: Vec::new(),
        fresh: BTreeSet::new(),
        met: Met::default(),
    };
    for step in &script.steps {
        if matches!(step, Step::Reopen) {
            run = run.reopen(&mut random);
        }
        run.take(step)
            .unwrap_or_else(|error| panic!("{step:?}: {error}"));
        if random.usize(..STEPS_PER_DAMAGE) == 0 {
            run.damage(&mut random);
        }
    }
    let mut run = run.reopen(&mut random);
    run.check_salvage();
    run.check_healing().unwrap();
    run.met
}

fn bounds_of(damage: &Damage) -> Bounds {
    (
        Included(damage.start.clone()),
        damage.end.clone().map_or(Unbounded, Excluded),
    )
}

fn is_named(damage: &[Damage], index: usize, key: &Vec<u8>) -> bool {
    let has_key =
        |damage: &Damage| damage.keyspace == index.to_string() && bounds_of(damage).contains(key);
    damage.iter().any(has_key)
}

impl Run {
    /// Flips a bit or zeroes a run of bytes in a segment. Rarely, it zeroes the rest of the
    /// segment.
    fn damage(&mut self, random: &mut fastrand::Rng) {
        let mut names = self.disk.list().unwrap();
        names.retain(|name| name.starts_with("segment"));
        let Some(name) = random.choice(names) else {
            return;
        };
        let harm = |bytes: &mut Vec<u8>| {
            let used = (0..bytes.len()).filter(|&at| bytes[at] != 0);
            let Some(at) = random.choice(used.collect::<Vec<_>>()) else {
                return;
            };
            match random.u8(..16) {
                0 => bytes[at..].fill(0),
                1..6 => bytes[at..].iter_mut().take(300).for_each(|byte| *byte = 0),
                _ => bytes[at] ^= 1 << random.u8(..8),
            }
        };
        // A background checkpoint may just have removed the segment.
        let _is_gone = self.disk.tamper(&name, harm);
        self.fresh.clear();
    }

    /// Closes the store or cuts the power, and opens it again.
    fn reopen(mut self, random: &mut fastrand::Rng) -> Self {
        self.snapshots.clear();
        self.subject.db.sync().unwrap();
        if random.bool() {
            self.disk = self.disk.crash(random.u64(..));
        }
        drop(self.subject);
        Self {
            subject: Subject::open(self.setup, &self.disk).unwrap(),
            ..self
        }
    }

    fn take(&mut self, step: &Step) -> Result<()> {
        let db = self.subject.db.clone();
        match step {
            Step::Commit(writes, durability) => {
                self.subject.commit(writes, *durability)?;
                self.model.apply(writes);
                for (index, write) in writes {
                    if let Write::Put(key, _) | Write::Delete(key) = write {
                        self.fresh.insert((*index, key.clone()));
                    }
                }
            }
            Step::Read(index, read, held) => self.read(*index, read, *held)?,
            Step::TransactionRead(index, _) => {
                for (_, key) in self.fresh.iter().filter(|fresh| fresh.0 == *index) {
                    let read = Read::Get(key.clone());
                    assert_eq!(
                        self.subject.read(*index, &read)?,
                        self.model.read(*index, &read)
                    );
                }
            }
            Step::TakeSnapshot => self.snapshots.push((db.snapshot(), self.model.clone())),
            Step::DropSnapshot(_) => drop(self.snapshots.pop()),
            Step::DropKeyspace(index) => {
                self.snapshots.clear();
                self.subject.replace_keyspace(*index)?;
                self.model
                    .apply(&[(*index, Write::DeleteRange(EVERYTHING))]);
            }
            Step::BulkLoad(index, rows) => {
                self.snapshots.clear();
                self.subject.load_keyspace(*index, rows)?;
                self.model.apply(&load_as_writes(*index, rows));
            }
            Step::Checkpoint => db.checkpoint()?,
            Step::Compact => db.compact()?,
            Step::Verify => drop(db.find_damage()?),
            _ => {}
        }
        Ok(())
    }

    fn read(&mut self, index: usize, read: &Read, held: Option<usize>) -> Result<()> {
        let held = held.and_then(|held| self.snapshots.get(held));
        let (found, model) = match held {
            Some((snapshot, model)) => (
                read_snapshot(snapshot, &self.subject.keyspaces[index], read),
                model,
            ),
            None => (self.subject.read(index, read), &self.model),
        };
        match found {
            Err(Error::Storage(StorageError::Damaged { .. })) => self.met.failed_reads += 1,
            found => {
                assert_eq!(found?, model.read(index, read), "{read:?}");
                return Ok(());
            }
        }
        let named = self.subject.db.stats()?.damage;
        let is_explained = match read {
            Read::Get(key) => is_named(&named, index, key),
            Read::MultiGet(keys) => keys.iter().any(|key| is_named(&named, index, key)),
            Read::Scan(..) => named
                .iter()
                .any(|damage| damage.keyspace == index.to_string()),
        };
        assert!(is_explained, "{read:?} failed outside {named:?}");
        Ok(())
    }

    /// A salvage of the store must have exactly the keys that the store can read.
    fn check_salvage(&mut self) {
        let (source, copy) = (self.disk.crash(0), SimulatedDisk::new());
        let salvaged = options(self.setup)
            .salvage_simulated(&source, &copy)
            .unwrap();
        let sound = Subject::open(self.setup, &copy).unwrap();
        sound.db.verify().unwrap();
        let found = sound.contents().unwrap();
        (self.subject, self.disk) = (Subject::open(self.setup, &source).unwrap(), source);

        for index in 0..KEYSPACES {
            assert!(
                (found.0[index].iter())
                    .all(|(key, value)| self.model.0[index].get(key) == Some(value))
            );
            for key in self.model.0[index].keys() {
                let is_saved = found.0[index].contains_key(key);
                assert_eq!(
                    is_saved,
                    self.subject.keyspaces[index].get(key).is_ok(),
                    "{key:?}"
                );
                assert!(
                    is_saved || is_named(&salvaged.damage, index, key),
                    "{key:?} was lost silently"
                );
                self.met.saved_keys += u64::from(is_saved);
                self.met.lost_keys += u64::from(!is_saved);
            }
        }
        assert_eq!(salvaged.keys, self.met.saved_keys);
    }

    fn check_healing(&mut self) -> Result<()> {
        let delete_range = |damage: &Damage| {
            (
                damage.keyspace.parse().unwrap(),
                Write::DeleteRange(bounds_of(damage)),
            )
        };
        let range_deletes: Vec<_> = self
            .subject
            .db
            .find_damage()?
            .iter()
            .map(delete_range)
            .collect();
        self.subject.commit(&range_deletes, Durability::Buffered)?;
        self.model.apply(&range_deletes);
        assert_eq!(self.subject.contents()?, self.model);
        self.subject.db.compact()?;
        self.subject.db.verify()?;
        assert_eq!(self.subject.db.stats()?.damage, []);
        assert_eq!(self.subject.contents()?, self.model);
        Ok(())
    }
}
