//! Runs a script on a failing disk, cuts the power, and checks the recovered state.

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{Durability, Error, Result, Snapshot, StorageError};

use crate::Script;
use crate::model::{EVERYTHING, Model};
use crate::script::{Step, Write, load_as_writes};
use crate::subject::{Subject, options};

/// The most I/O calls that a recovery may make before the power is cut again.
const RECOVERY_CALLS_MAX: u64 = 60;

struct Run<'a> {
    script: &'a Script,
    disk: SimulatedDisk,
    subject: Option<Subject>,
    snapshots: Vec<Snapshot>,
    /// The states that a crash may leave: the last one that was synced, and each since.
    states: Vec<Model>,
}

/// How many calls `script` makes to a disk that does not fail.
pub fn count_calls(script: &Script) -> u64 {
    Run::through(script, None).disk.calls()
}

/// Runs `script` with `fault`, and cuts the power afterwards and again during recovery. Panics
/// unless the recovered state is a prefix of the batches that includes every synced batch. Returns
/// the number of power cuts.
pub fn check_recovery(script: &Script, fault: Option<Fault>, seed: u64) -> u64 {
    let run = Run::through(script, fault);
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut disk, mut cuts) = (run.disk.crash(random.u64(..)), 1);
    while random.bool() {
        disk.inject(Some(Fault::PowerLossAt(random.u64(..RECOVERY_CALLS_MAX))));
        let _cut_short = Subject::open(script.setup, &disk);
        (disk, cuts) = (disk.crash(random.u64(..)), cuts + 1);
    }

    let context = format!("{fault:?} with seed {seed}");
    let reopen = |disk: &SimulatedDisk| {
        let subject = Subject::open(script.setup, disk)?;
        Ok((subject.contents()?, subject))
    };
    let fail = |error: Error| panic!("{context}: {error}");
    let read_only =
        read_only_contents(script, &disk).unwrap_or_else(|error| panic!("{context}: {error}"));
    let (mut found, subject) = reopen(&disk).unwrap_or_else(fail);
    assert!(
        read_only.is_none_or(|seen| seen == found),
        "{context}: a reader saw another state"
    );
    assert!(
        run.states.contains(&found),
        "{context}: not a synced prefix"
    );

    // The recovered state must survive another crash, and the store must accept writes again.
    let writes = [(0, Write::Append(b"after".to_vec(), b"recovery".to_vec()))];
    subject.commit(&writes, Durability::Synced).unwrap();
    found.apply(&writes);
    let (again, subject) = reopen(&disk.crash(random.u64(..))).unwrap_or_else(fail);
    assert_eq!(again, found, "{context}");
    subject.db.verify().unwrap();
    cuts + 1
}

/// The contents that a read-only open finds while `disk` refuses all writes. `None` if the store or
/// one of its keyspaces does not exist yet.
fn read_only_contents(script: &Script, disk: &SimulatedDisk) -> Result<Option<Model>> {
    disk.inject(Some(Fault::ReadOnly));
    let opened = Subject::open_with(options(script.setup).read_only(true), script.setup, disk);
    let contents = match opened {
        Err(Error::NoSuchKeyspace { .. } | Error::Storage(StorageError::NotFound { .. })) => None,
        opened => Some(opened?.contents()?),
    };
    disk.inject(None);
    Ok(contents)
}

impl<'a> Run<'a> {
    fn through(script: &'a Script, fault: Option<Fault>) -> Self {
        let mut run = Self {
            script,
            disk: SimulatedDisk::new(),
            subject: None,
            snapshots: Vec::new(),
            states: vec![Model::default()],
        };
        run.disk.map_windows_of(script.setup.window_bytes);
        run.disk.inject(fault);
        for step in &script.steps {
            let Err(error) = run.take(step) else { continue };
            assert!(fault.is_some(), "{step:?}: {error}");
            assert!(
                matches!(
                    error,
                    Error::Storage(
                        StorageError::Io { .. }
                            | StorageError::Poisoned(_)
                            | StorageError::NotDurable(_)
                    )
                ),
                "{fault:?}: {error}"
            );
            if matches!(fault, Some(Fault::PowerLossAt(_))) {
                break;
            }
            run.carry_on(step, &error, fault);
        }
        run
    }

    fn last(&self) -> &Model {
        &self.states[self.states.len() - 1]
    }

    fn note_synced(&mut self) {
        self.states.drain(..self.states.len() - 1);
    }

    /// Records the state after `writes` before they are attempted, since even a failed commit may
    /// apply them.
    fn expect(&mut self, writes: &[(usize, Write)]) {
        let mut next = self.last().clone();
        next.apply(writes);
        self.states.push(next);
    }

    /// Notes that the store holds `found`, which must be one of the states that a crash may leave.
    fn rewind_to(&mut self, found: &Model) {
        let index = self.states.iter().rposition(|state| state == found);
        self.states
            .truncate(index.expect("not a synced prefix") + 1);
    }

    fn take(&mut self, step: &Step) -> Result<()> {
        let mut subject = match self.subject.take() {
            Some(subject) => subject,
            None => {
                let subject = Subject::open(self.script.setup, &self.disk)?;
                self.rewind_to(&subject.contents()?);
                subject
            }
        };
        if matches!(step, Step::Reopen) {
            self.snapshots.clear();
            subject.db.close()?;
            self.note_synced();
            return Ok(());
        }
        let result = self.take_on(&mut subject, step);
        self.subject = Some(subject);
        result.map(|synced| {
            if synced {
                self.note_synced();
            }
        })
    }

    /// Runs one step, and returns whether it made all writes so far durable.
    fn take_on(&mut self, subject: &mut Subject, step: &Step) -> Result<bool> {
        match step {
            Step::Commit(writes, durability) => {
                self.expect(writes);
                subject.commit(writes, *durability)?;
                return Ok(*durability == Durability::Synced);
            }
            Step::DropKeyspace(index) => {
                self.expect(&[(*index, Write::DeleteRange(EVERYTHING))]);
                subject.replace_keyspace(*index)?;
            }
            Step::BulkLoad(index, rows) => {
                self.expect(&[(*index, Write::DeleteRange(EVERYTHING))]);
                self.expect(&load_as_writes(*index, rows));
                return subject.load_keyspace(*index, rows).map(|()| true);
            }
            Step::Read(index, read, _) => {
                assert_eq!(subject.read(*index, read)?, self.last().read(*index, read));
            }
            Step::TakeSnapshot => self.snapshots.push(subject.db.snapshot()),
            Step::DropSnapshot(_) => drop(self.snapshots.pop()),
            Step::Sync => return subject.db.sync().map(|()| true),
            Step::Checkpoint => return subject.db.checkpoint().map(|()| true),
            Step::Compact => return subject.db.compact().map(|()| true),
            _ => {}
        }
        Ok(false)
    }

    /// Continues after an error. Reads must still work, and must see the failed write if and only
    /// if the error says that it was applied. The fault is then cleared. The store is reopened only
    /// after a failed sync, or when a keyspace may have been dropped but not yet created again.
    fn carry_on(&mut self, step: &Step, error: &Error, fault: Option<Fault>) {
        if let Some(subject) = &self.subject {
            let found = subject.contents();
            let found = found.unwrap_or_else(|error| panic!("{fault:?}: {error}"));
            // The last state is the one that the failed write would have made.
            let from_last = match step {
                Step::Commit(..) if error.was_applied() => 0..1,
                Step::Commit(..) => 1..2,
                Step::DropKeyspace(_) => 0..2,
                // The subject's handle is still that of the old keyspace, which may have been dropped.
                Step::BulkLoad(..) => 1..3,
                _ => 0..1,
            };
            let mut candidates = from_last.filter_map(|back| self.states.iter().rev().nth(back));
            assert!(
                candidates.any(|state| *state == found),
                "{fault:?}: {error}"
            );
            if !(matches!(step, Step::BulkLoad(..)) && error.was_applied()) {
                self.rewind_to(&found);
            }
        }
        self.disk.inject(None);
        if matches!(error, Error::Storage(StorageError::Poisoned(_)))
            || matches!(step, Step::DropKeyspace(_) | Step::BulkLoad(..))
        {
            self.snapshots.clear();
            self.subject = None;
        }
    }
}
