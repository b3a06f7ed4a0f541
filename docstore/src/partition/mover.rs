//! Fills a new index from the documents that were there before it, and drains a dropped one back.
//!
//! Each step holds the write lock and commits its progress with its work. So any thread may take
//! the next step, and after a crash the work goes on from the last.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use chainleaf_vectorindex::Index;
use parking_lot::{Mutex, MutexGuard};

use super::indexes;
use super::layout::{Layout, PathIndex};
use super::read::{Stored, View, key};
use super::shards::{self, Directory};
use super::shared::Shared;
use crate::catalog::Phase;
use crate::properties::Updates;
use crate::{Durability, Error, Result, encoding};

const STEP_DOCUMENTS: usize = 256;
const STEP_BYTES: usize = 4 << 20;

/// The thread that takes the steps when no caller does.
pub(super) struct Mover {
    partition: Arc<Shared>,
    stop: Arc<AtomicBool>,
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

impl Mover {
    pub fn new(partition: Arc<Shared>) -> Self {
        Self {
            partition,
            stop: Arc::default(),
            thread: Mutex::default(),
        }
    }

    /// Makes sure that a thread is at work if there is any.
    pub fn resume(&self) -> Result<()> {
        let (partition, mut thread) = (self.partition.clone(), self.thread.lock());
        // One that is running may be about to end, having seen no work. A failure would recur.
        drop(self.end(&mut thread));
        if partition.context.threads
            && !partition.database().is_read_only()
            && has_work(&partition.layout())
        {
            let stop = self.stop.clone();
            let run = move || {
                while !stop.load(Relaxed) && step(&partition)? {}
                Ok(())
            };
            let spawned = std::thread::Builder::new()
                .name("chainleaf-move".to_owned())
                .spawn(run);
            *thread = Some(spawned.map_err(|error| Error::Thread(error.to_string()))?);
        }
        Ok(())
    }

    fn end(&self, thread: &mut Option<JoinHandle<Result<()>>>) -> Option<Result<()>> {
        self.stop.store(true, Relaxed);
        let outcome = thread.take().and_then(|thread| thread.join().ok());
        self.stop.store(false, Relaxed);
        outcome
    }

    /// Returns the failure that ended the thread, if one did, and starts it again. A full disk is not
    /// returned: it must not stop a delete, and any other write meets it too if it is still full.
    pub fn report(&self) -> Result<()> {
        let ended = self.thread.lock().take_if(|thread| thread.is_finished());
        match ended.map(JoinHandle::join) {
            Some(Ok(Err(error))) if error.is_disk_full() => self.resume(),
            Some(Ok(Err(error))) => self.resume().and(Err(error.before_write())),
            _ => Ok(()),
        }
    }

    /// Takes steps until no dropped index is left.
    pub fn finish_draining(&self) -> Result<()> {
        let is_draining = |layout: &Layout| {
            !layout.rest.indexes.is_empty() || layout.indexes.iter().any(|index| !index.is_active())
        };
        while is_draining(&self.partition.layout()) && step(&self.partition)? {}
        Ok(())
    }
}

impl Drop for Mover {
    fn drop(&mut self) {
        // Its step may be waiting for a capped linker.
        self.partition.cap_background_work(None);
        drop(self.end(&mut self.thread.lock()));
    }
}

fn has_work(layout: &Layout) -> bool {
    !layout.rest.indexes.is_empty()
        || layout
            .indexes
            .iter()
            .any(|index| index.phase != Phase::Ready)
}

/// Takes one step, and says whether there was one to take.
pub(super) fn step(partition: &Shared) -> Result<bool> {
    let writers = partition.write_lock.lock();
    let view = partition.view();
    if let Some(drained) = view.layout.rest.indexes.first() {
        Index::destroy(
            partition.database(),
            &view.layout.rest.index_name(drained.number),
        )?;
        let (mut layout, mut batch) = (
            Layout::clone(&view.layout),
            partition.batch(Durability::Buffered).use_reserve(),
        );
        batch.delete_range(
            &partition.shards,
            shards::prefix(drained.number)..shards::prefix(drained.number + 1),
        );
        layout.rest.indexes.remove(0);
        partition.publish(layout, batch, indexes::commit)?;
    } else {
        // Draining comes first, since a caller is waiting for it.
        let unsettled = view
            .layout
            .indexes
            .iter()
            .filter(|index| index.phase != Phase::Ready);
        match unsettled
            .min_by_key(|index| index.is_active())
            .map(|index| (index, index.phase))
        {
            Some((index, Phase::Filling { next, end })) => fill(&view, index, next..end)?,
            Some((index, Phase::Draining { next })) => drain(&view, index, next)?,
            _ => return Ok(false),
        }
    }
    MutexGuard::unlock_fair(writers);
    Ok(true)
}

/// Gives `visit` the first documents of `range` until it has written enough, and returns the number
/// of the first that it did not get.
fn some_of(
    view: &View<'_>,
    range: Range<u64>,
    mut visit: impl FnMut(Stored) -> Result<usize>,
) -> Result<Option<u64>> {
    let mut bytes = 0;
    for (count, document) in view.scan(range).enumerate() {
        let document = document?;
        if count == STEP_DOCUMENTS || bytes >= STEP_BYTES {
            return Ok(Some(document.number.0));
        }
        bytes += visit(document)?;
    }
    Ok(None)
}

/// The documents stay as they are, so that they lose no precision. One that has been written since
/// the index was added has `null` at its path, and is passed over.
fn fill(view: &View<'_>, index: &PathIndex, range: Range<u64>) -> Result<()> {
    let (mut changes, end) = (index.index.changes(), range.end);
    let (mut shards, mut batch) = (
        Directory::default(),
        view.partition.batch(Durability::Buffered),
    );
    let next = some_of(view, range, |document| {
        let Some(vector) = document.inline_vector(index) else {
            return Ok(0);
        };
        changes
            .put(
                shards.assign(view, index, &document.body, &mut batch)?,
                document.number,
                &vector,
            )
            .map_err(chainleaf_vectorindex::Error::from)?;
        Ok(size_of_val(&vector[..]))
    })?;
    let layout = view.layout.with_phase(
        index.number,
        next.map_or(Phase::Ready, |next| Phase::Filling { next, end }),
    );
    view.partition.publish(layout, batch, |batch| {
        Ok(changes.commit(batch).map(drop)?)
    })
}

fn drain(view: &View<'_>, index: &PathIndex, next: u64) -> Result<()> {
    let (mut batch, mut terms) = (
        view.partition.batch(Durability::Buffered),
        Updates::default(),
    );
    let mut counts = view.counts()?;
    let next = some_of(view, next..u64::MAX, |mut document| {
        let old = document.body.clone();
        if !view.restore(index, &mut document)? {
            return Ok(0);
        }
        let Stored {
            number,
            header,
            record_bytes,
            id,
            body,
        } = document;
        let record = encoding::encode_any_size(header, &id, &body)
            .map_err(|cause| Error::InvalidDocument { id, cause })?;
        batch.put(&view.partition.documents, key(number), &record);
        terms.replace(
            &view.layout.rest.properties,
            number,
            Some(&old),
            Some(&body),
        );
        counts.record_bytes =
            (counts.record_bytes + record.len() as u64).saturating_sub(record_bytes as u64);
        Ok(record.len())
    })?;
    // A step that puts vectors back makes the records grow, and must leave the reserve to deletes.
    if batch.bytes() == 0 {
        batch = batch.use_reserve();
    }
    counts.write(view.partition, &mut batch);
    terms.write(&view.partition.properties, &mut batch);
    let layout = view.layout.with_phase(
        index.number,
        next.map_or(Phase::Drained, |next| Phase::Draining { next }),
    );
    view.partition.publish(layout, batch, indexes::commit)
}
