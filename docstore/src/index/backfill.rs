//! Backfills a new index from the documents that are older than it. For an index that is being
//! dropped, it moves the vectors back into their records and then removes the index.
//!
//! Each step holds the partition's write lock, and commits its progress in the same batch as its
//! work. So any thread may take the next step, and after a crash the work resumes from the last
//! committed step.

use std::ops::Range;
use std::sync::Arc;

use chainleaf_scheduler::{Fault, Scheduler, Task};
use parking_lot::MutexGuard;

use super::set::IndexSet;
use super::{Cause, Index, Mutation, kind_named};
use crate::catalog::description::{IndexDescription, Phase};
use crate::document::encoding;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::partition::state::PartitionState;
use crate::write::commit::PartitionBatch;
use crate::{Durability, Error, Result};

const STEP_BYTES: usize = 4 << 20;

/// Runs a partition's backfill steps on a background thread, which ends when this is dropped.
pub(crate) struct Backfill {
    steps: Arc<Steps>,
    scheduler: Scheduler<Steps>,
}

struct Steps(Arc<PartitionState>);

impl Task for Steps {
    type Error = Error;
    type ThreadState = ();
    const THREAD_NAME: &'static str = "chainleaf-backfill";

    fn step(&self, (): &mut (), _: &dyn Fn()) -> Result<bool> {
        step(&self.0)
    }

    fn error_for(fault: Fault) -> Error {
        Error::from_fault(fault)
    }

    /// A full disk is not reported to the next writer, because that would block deletes. Any other
    /// write gets the same error for itself if the disk is still full.
    fn is_transient(error: &Error) -> bool {
        error.is_disk_full()
    }
}

impl Backfill {
    pub fn new(partition: Arc<PartitionState>) -> Self {
        Self {
            scheduler: Scheduler::new(!partition.context.threads),
            steps: Arc::new(Steps(partition)),
        }
    }

    /// Wakes the background thread if any index is being built or dropped.
    pub fn resume(&self) {
        let partition = &self.steps.0;
        if !partition.database().is_read_only() && next_due(&partition.indexes()).is_some() {
            self.scheduler.wake(&self.steps);
        }
    }

    /// Stops the background thread for good. The work resumes at the next open.
    pub fn stop(&self) {
        self.steps.0.cap_background_work(None);
        self.scheduler.forget(&self.steps);
    }

    /// Returns the failure that stopped the background thread, if one did, and restarts the work.
    pub fn report(&self) -> Result<()> {
        self.scheduler
            .report(&self.steps)
            .map_err(Error::before_write)
    }

    /// Takes one step on the caller's thread. Returns whether there was any work.
    pub fn step(&self) -> Result<bool> {
        step(&self.steps.0)
    }

    /// Takes steps until no dropped index is left.
    pub fn finish_drops(&self) -> Result<()> {
        let is_dropping =
            |indexes: &IndexSet| next_due(indexes).is_some_and(|listed| !listed.phase.is_active());
        while is_dropping(&self.steps.0.indexes()) && self.step()? {}
        Ok(())
    }
}

impl Drop for Backfill {
    fn drop(&mut self) {
        // Lift the cap on background work, because the current step may be waiting for a capped
        // linker.
        self.steps.0.cap_background_work(None);
    }
}

/// The index that the next step is for. Drops come first, since a caller is waiting for them.
fn next_due(indexes: &IndexSet) -> Option<&IndexDescription> {
    let listed = indexes.description.indexes.iter();
    listed
        .filter(|listed| listed.phase != Phase::Ready)
        .min_by_key(|listed| (listed.phase.is_active(), listed.phase != Phase::Dropped))
}

fn step(partition: &PartitionState) -> Result<bool> {
    // Wait for back-pressure before taking the lock, so that the wait blocks no writer.
    let indexes = partition.indexes();
    if let Some(listed) = next_due(&indexes).filter(|listed| listed.phase.is_active())
        && let Some(index) = indexes.with_number(listed.number)
        && let Err(error) = index.wait_for_backlog()
        && partition.indexes().takes_entries_of(&indexes)
    {
        return Err(error);
    }
    drop(indexes);

    let write_lock = partition.write_lock.lock();
    let reader = &partition.reader();
    let Some(listed) = next_due(&reader.indexes) else {
        return Ok(false);
    };
    match (listed.phase, reader.indexes.with_number(listed.number)) {
        (Phase::Building { next, end }, Some(index)) => build(reader, listed, &**index, next..end)?,
        (Phase::Dropping { next }, Some(index)) => restore_vectors(reader, listed, &**index, next)?,
        _ => destroy(reader, listed)?,
    }
    MutexGuard::unlock_fair(write_lock);
    Ok(true)
}

/// Calls `visit` on one step's worth of documents from the start of `numbers`. `visit` returns how
/// many bytes it handled. Returns the number of the first document that was not visited, if there
/// is one.
fn visit_step(
    reader: &PartitionReader<'_>,
    index: &dyn Index,
    numbers: Range<u64>,
    mut visit: impl FnMut(StoredDocument) -> Result<usize>,
) -> Result<Option<u64>> {
    let mut bytes = 0;
    for (count, document) in reader.scan(numbers).enumerate() {
        let document = document?;
        if count == index.backfill_step_documents() || bytes >= STEP_BYTES {
            return Ok(Some(document.number.0));
        }
        bytes += visit(document)?;
    }
    Ok(None)
}

/// One step of a backfill: stages documents for `index` alone, as if they were being inserted. The
/// records are not rewritten, so their vectors lose no precision.
fn build(
    reader: &PartitionReader<'_>,
    listed: &IndexDescription,
    index: &dyn Index,
    numbers: Range<u64>,
) -> Result<()> {
    let is_built = |other: &dyn Index| other.number() == index.number();
    let mut batch = PartitionBatch::new(reader, Durability::Buffered, is_built);
    let end = numbers.end;
    let next = visit_step(reader, index, numbers, |mut stored| {
        let entries = stored.as_document(|document| batch.prepare(document))?;
        let mutation = Mutation {
            number: stored.number,
            old: None,
            new: Some(&stored),
            written_ms: None,
            cause: Cause::Backfill,
        };
        batch.stage(&mutation, entries)?;
        Ok(stored.record_bytes)
    })?;
    let phase = next.map_or(Phase::Ready, |next| Phase::Building { next, end });
    batch.commit_with_indexes(reader.indexes.with_phase(listed.number, phase))
}

/// One step of a drop: moves vectors from `index` back into their records.
fn restore_vectors(
    reader: &PartitionReader<'_>,
    listed: &IndexDescription,
    index: &dyn Index,
    from: u64,
) -> Result<()> {
    // A vector path overlaps no other and no shard key, so other vector indexes see no change.
    let reads_records = |other: &dyn Index| other.detached_path().is_none();
    let mut batch = PartitionBatch::new(reader, Durability::Buffered, reads_records);
    let mut counts = reader.counts()?;
    let end = index.detached_path().map_or(from, |_| u64::MAX);
    let next = visit_step(reader, index, from..end, |old| {
        let mut new = old.clone();
        if !reader.restore(index, &mut new)? {
            return Ok(0);
        }
        let payload = encoding::encode_any_size(&new.id, &new.body).map_err(|cause| {
            let id = new.id.clone();
            Error::InvalidDocument { id, cause }
        })?;
        batch.put_record(&mut new, &payload);
        let entries = new.as_document(|document| batch.prepare(document))?;
        let mutation = Mutation {
            number: old.number,
            old: Some(&old),
            new: Some(&new),
            written_ms: None,
            cause: Cause::Backfill,
        };
        counts.resize_record(&mutation);
        batch.stage(&mutation, entries)?;
        Ok(new.record_bytes)
    })?;
    // A step that restores vectors makes records grow, so it must leave the disk's reserve for
    // deletes. Only a step that restores none may use the reserve.
    if batch.keys.bytes() == 0 {
        batch.uses_reserve = true;
    }
    counts.write(reader.partition, &mut batch.keys);
    let phase = next.map_or(Phase::Dropped, |next| Phase::Dropping { next });
    batch.commit_with_indexes(reader.indexes.with_phase(listed.number, phase))
}

fn destroy(reader: &PartitionReader<'_>, listed: &IndexDescription) -> Result<()> {
    let partition = reader.partition;
    let mut batch = partition.batch(Durability::Buffered).use_reserve();
    let description = &reader.indexes.description;
    kind_named(&listed.kind)?.destroy(
        &partition.context,
        description,
        listed.number,
        &mut batch,
    )?;
    partition.publish(reader.indexes.without(listed.number), batch)
}
