//! Holds the write locks of some partitions from the sequence step to the end of the commit.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::change::Change;
use super::commit::{Committed, FinishedBatch};
use super::sequence::Writer;
use crate::index::Index;
use crate::index::set::IndexSet;
use crate::partition::Partition;
use crate::partition::ordinals::OrdinalPlan;
use crate::partition::reader::PartitionReader;
use crate::{Durability, Error, Result, Version, Written};

/// A partition's write lock, and a reader of its state as of taking the lock.
pub(crate) struct Locked<'a> {
    reader: PartitionReader<'a>,
    _write_lock: MutexGuard<'a, ()>,
}

/// How a batch ended.
#[must_use]
pub(crate) struct Outcome {
    pub written: Result<Written>,
    /// The charge in request units. A batch that is refused still pays for its reads.
    pub request_units: f64,
    lagging: Vec<Arc<dyn Index>>,
}

impl Outcome {
    /// Waits for any index whose backlog the batch found too long, and returns the batch's result.
    /// The caller must hold no partition's write lock.
    pub fn throttle(self) -> Result<Written> {
        for index in &self.lagging {
            index.throttle();
        }
        self.written
    }
}

impl Partition {
    /// Takes the write lock. Returns `None` if an index has been added or dropped since the batch
    /// was [prepared](Self::prepare) for `indexes`. The batch must then be prepared again.
    pub fn lock(&self, indexes: &IndexSet) -> Option<Locked<'_>> {
        let write_lock = self.state.write_lock.lock();
        let reader = self.state.reader();
        reader.indexes.takes_entries_of(indexes).then_some(Locked {
            reader,
            _write_lock: write_lock,
        })
    }

    /// Takes `changes` through all three steps of a write, in this partition alone. `fill` is
    /// called with the prepared changes while the lock is held.
    pub fn write(
        &self,
        mut changes: Vec<Change>,
        version_min: u64,
        durability: Durability,
        fill: impl FnOnce(&mut Writer<'_>, Vec<Change>) -> Result<()>,
    ) -> Result<Written> {
        let locked = loop {
            let indexes = self.prepare(&mut changes)?;
            if let Some(locked) = self.lock(&indexes) {
                break locked;
            }
        };
        commit_locked(vec![locked], version_min, durability, |writers| {
            fill(&mut writers[0], changes)
        })
        .throttle()
    }

    /// Writes [copies](Change::copy) of documents, and deletes, without a sync.
    pub fn write_copies(&self, changes: Vec<Change>) -> Result<()> {
        self.write(changes, 0, Durability::Buffered, |writer, changes| {
            writer.start_copying();
            writer.apply_all(changes, OrdinalPlan::ALONE)
        })
        .map(drop)
    }

    /// Ensures that no later write uses a version up to `version_min`, or an ordinal below
    /// `ordinal_min`. Returns the partition's last version.
    pub fn raise(
        &self,
        version_min: u64,
        ordinal_min: u64,
        durability: Durability,
    ) -> Result<Version> {
        let written = self.write(Vec::new(), version_min, durability, |writer, _| {
            writer.raise(ordinal_min);
            Ok(())
        });
        Ok(written?.version)
    }
}

/// Calls `fill` to build a batch for each of `partitions`, commits the batches in turn, and
/// releases the locks. Nothing is committed until every batch is complete, so a refused batch changes
/// no partition. The batches' version is at least `version_min`.
pub(crate) fn commit_locked(
    partitions: Vec<Locked<'_>>,
    version_min: u64,
    durability: Durability,
    fill: impl FnOnce(&mut [Writer<'_>]) -> Result<()>,
) -> Outcome {
    let mut written = Written::NOTHING;
    let mut lagging = Vec::new();
    let commit_all = || {
        let new_writer = |locked| Writer::new(locked, version_min, durability);
        let readers = partitions.iter().map(|locked| &locked.reader);
        let mut writers: Vec<_> = readers.map(new_writer).collect::<Result<_>>()?;
        fill(&mut writers)?;
        let to_change = writers.iter().filter(|writer| writer.has_changes()).count();
        let mut batches = Vec::new();
        for writer in writers {
            let summary = (writer.version(), writer.deleted(), writer.has_changes());
            batches.push((summary, writer.finish()?));
        }
        let mut changed = 0;
        for ((version, deleted, has_changes), batch) in batches {
            let outcome = batch.map_or(Ok(Committed::default()), FinishedBatch::commit);
            changed +=
                usize::from(has_changes && outcome.as_ref().err().is_none_or(Error::was_applied));
            let committed = outcome.map_err(|cause| match (1..to_change).contains(&changed) {
                true => Error::PartlyApplied(Arc::new(cause.before_write())),
                false => cause,
            })?;
            lagging.extend(committed.lagging);
            written = written.combine(Written {
                version,
                deleted,
                request_units: committed.work.price(),
            });
        }
        Ok(())
    };
    let outcome = commit_all();
    for locked in &partitions {
        written.request_units += locked.reader.stats().price();
    }
    Outcome {
        written: outcome.map(|()| written),
        request_units: written.request_units,
        lagging,
    }
}
