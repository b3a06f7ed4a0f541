//! Runs a script on a disk with no faults, and compares every answer with the model's.

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Error, Iter, Keyspace, Result, Snapshot, Stats, Transaction};

use crate::Script;
use crate::model::{EVERYTHING, Model, ModelScan};
use crate::script::{PartialScan, Read, Setup, Step, Write, load_as_writes};
use crate::subject::{Subject, read_snapshot, read_transaction, take_row};

const SNAPSHOTS_MAX: usize = 4;

struct Run {
    setup: Setup,
    subject: Subject,
    model: Model,
    /// Each snapshot, with the keyspaces and the model as they were when it was taken. The
    /// keyspaces may have been dropped since.
    snapshots: Vec<(Snapshot, Vec<Keyspace>, Model)>,
    transaction: Option<OpenTransaction>,
}

struct OpenTransaction {
    transaction: Transaction,
    /// The model as the transaction should see it.
    view: Model,
    /// The transaction's reads (`Ok`) and writes (`Err`), in order.
    history: Vec<(usize, std::result::Result<Read, Write>)>,
    began_at: Model,
    /// The writes that were committed outside the transaction since it began.
    concurrent_writes: Vec<(usize, Write)>,
    /// The last partial scan, whose iterator is still alive at the commit.
    scan: Option<OpenScan>,
}

struct OpenScan {
    index: usize,
    entries: Iter,
    expected: ModelScan,
    /// Where the scan's reads belong in the transaction's history, since the iterator does not see
    /// later writes.
    position: usize,
}

impl OpenTransaction {
    fn scan_partly(&mut self, index: usize, keyspace: &Keyspace, step: &PartialScan) -> Result<()> {
        self.scan.take_if(|_| !step.resumes);
        let scan = self.scan.get_or_insert_with(|| OpenScan {
            index,
            entries: self.transaction.range(keyspace, step.bounds.clone()),
            expected: ModelScan::new(&self.view, index, step.bounds.clone()),
            position: self.history.len(),
        });
        for &from_back in &step.from_back {
            let (row, read) = scan.expected.take(from_back);
            assert_eq!(take_row(&mut scan.entries, from_back)?, row, "{step:?}");
            self.history.insert(scan.position, (scan.index, Ok(read)));
        }
        Ok(())
    }
}

/// Panics unless the store answers every read of `script` as the model does. Returns the store's
/// statistics at each close, so that a test can check which code paths the script exercised.
pub fn check_agreement(script: &Script) -> Vec<Stats> {
    let (disk, mut model, mut stats) = (SimulatedDisk::new(), Model::default(), Vec::new());
    for steps in script.steps.split(|step| matches!(step, Step::Reopen)) {
        let mut run = Run {
            setup: script.setup,
            subject: Subject::open(script.setup, &disk).unwrap(),
            model,
            snapshots: Vec::new(),
            transaction: None,
        };
        for step in steps {
            run.take(step)
                .unwrap_or_else(|error| panic!("{step:?}: {error}"));
        }
        assert_eq!(run.subject.contents().unwrap(), run.model);
        stats.push(run.subject.db.stats().unwrap());
        model = run.model;
    }
    let reopened = Subject::open(script.setup, &disk).unwrap();
    reopened.db.verify().unwrap();
    assert_eq!(reopened.contents().unwrap(), model);
    stats
}

impl Run {
    fn take(&mut self, step: &Step) -> Result<()> {
        let db = self.subject.db.clone();
        match step {
            Step::Commit(writes, durability) => {
                self.subject.commit(writes, *durability)?;
                self.committed(writes);
            }
            Step::Read(index, read, snapshot) => {
                let (found, model) = match snapshot.and_then(|held| self.snapshots.get(held)) {
                    Some((snapshot, keyspaces, model)) => {
                        (read_snapshot(snapshot, &keyspaces[*index], read)?, model)
                    }
                    None => (self.subject.read(*index, read)?, &self.model),
                };
                assert_eq!(found, model.read(*index, read), "{step:?}");
            }
            Step::TakeSnapshot if self.snapshots.len() < SNAPSHOTS_MAX => {
                let keyspaces = self.subject.keyspaces.clone();
                self.snapshots
                    .push((db.snapshot(), keyspaces, self.model.clone()));
            }
            Step::DropSnapshot(held) if *held < self.snapshots.len() => {
                self.snapshots.remove(*held);
            }
            Step::TransactionRead(index, read) => {
                let (open, keyspace) = self.transaction_on(*index);
                let found = read_transaction(&mut open.transaction, &keyspace, read)?;
                assert_eq!(found, open.view.read(*index, read), "{step:?}");
                open.history.push((*index, Ok(read.clone())));
            }
            Step::TransactionScan(index, scan) => {
                let (open, keyspace) = self.transaction_on(*index);
                open.scan_partly(*index, &keyspace, scan)?;
            }
            Step::TransactionWrite(index, write) => {
                let (open, keyspace) = self.transaction_on(*index);
                match write {
                    Write::Put(key, value) => open.transaction.put(&keyspace, key, value),
                    Write::Delete(key) => open.transaction.delete(&keyspace, key),
                    Write::Append(key, value) => open.transaction.merge(&keyspace, key, value),
                    Write::DeleteRange(_) => unreachable!("scripts give transactions none"),
                }?;
                open.view.apply(&[(*index, write.clone())]);
                open.history.push((*index, Err(write.clone())));
            }
            Step::TransactionCommit => self.commit_transaction()?,
            Step::DropKeyspace(index) => {
                self.transaction = None;
                self.subject.replace_keyspace(*index)?;
                self.committed(&[(*index, Write::DeleteRange(EVERYTHING))]);
            }
            Step::BulkLoad(index, rows) => {
                self.transaction = None;
                self.subject.load_keyspace(*index, rows)?;
                self.committed(&load_as_writes(*index, rows));
            }
            Step::Sync => db.sync()?,
            Step::Checkpoint => db.checkpoint()?,
            Step::Compact => db.compact()?,
            Step::Verify => drop(db.verify()?),
            Step::Backup => {
                let copy = SimulatedDisk::new();
                db.backup_simulated(&copy)?;
                let restored = Subject::open(self.setup, &copy.crash(0))?;
                assert_eq!(restored.contents()?, self.model);
            }
            Step::TakeSnapshot | Step::DropSnapshot(_) | Step::Reopen => {}
        }
        Ok(())
    }

    fn committed(&mut self, writes: &[(usize, Write)]) {
        self.model.apply(writes);
        if let Some(open) = &mut self.transaction {
            open.concurrent_writes.extend_from_slice(writes);
        }
    }

    fn transaction_on(&mut self, index: usize) -> (&mut OpenTransaction, Keyspace) {
        let open = self.transaction.get_or_insert_with(|| OpenTransaction {
            transaction: self.subject.db.transaction(),
            view: self.model.clone(),
            history: Vec::new(),
            began_at: self.model.clone(),
            concurrent_writes: Vec::new(),
            scan: None,
        });
        (open, self.subject.keyspaces[index].clone())
    }

    /// Checks serializability. If a transaction that wrote commits, its reads must give the same
    /// results now. If it conflicts, a concurrent write must overlap one of those reads.
    fn commit_transaction(&mut self) -> Result<()> {
        let Some(mut open) = self.transaction.take() else {
            return Ok(());
        };
        if let Err(error) = open.transaction.commit() {
            let has_cause = open.history.iter().any(|(index, act)| {
                let mut concurrent_writes = open
                    .concurrent_writes
                    .iter()
                    .filter(|write| write.0 == *index);
                act.as_ref()
                    .is_ok_and(|read| concurrent_writes.any(|write| read.may_depend_on(&write.1)))
            });
            return if matches!(error, Error::Conflict) && has_cause {
                Ok(())
            } else {
                Err(error)
            };
        }
        let wrote = open.history.iter().any(|(_, act)| act.is_err());
        for (index, act) in open.history.into_iter().filter(|_| wrote) {
            match act {
                Ok(read) => assert_eq!(
                    open.began_at.read(index, &read),
                    self.model.read(index, &read),
                    "a transaction committed over a change to {read:?}"
                ),
                Err(write) => {
                    let writes = [(index, write)];
                    open.began_at.apply(&writes);
                    self.model.apply(&writes);
                }
            }
        }
        Ok(())
    }
}
