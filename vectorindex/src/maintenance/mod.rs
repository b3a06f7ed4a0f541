//! The background work of an index, in short steps.
//!
//! Each step reads a snapshot, and its last batch also records that the step is done. So a crash or
//! a failure at any point loses only the step under way, and nothing but the stored records
//! says what is left to do. One step of an index runs at a time.

mod edge_sweep;
mod encode;
mod link;
mod linker;
mod train;
mod workers;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use linker::Cap;
pub use linker::Linker;
use parking_lot::Mutex;
pub(crate) use train::TRAINING_ROWS;
use workers::Workers;

use crate::blocking::block_on;
use crate::graph::Graph;
use crate::records::meta::IndexCounter;
use crate::records::{Adjacency, IndexData, Reader, link_queue};
use crate::store::Batch;
use crate::{IndexKind, Result, Shard};

/// Writers wait while this many rows are queued, since every search reads the code of each.
const BACKLOG_MAX: u64 = 2048;

/// An index, as its linker sees it.
pub(crate) struct Maintenance {
    pub data: Arc<IndexData>,
    pub graph: Graph,
    /// The shard that was linked last, so that the others get their turn.
    last_shard: AtomicU32,
    /// The rows of the [`CommittingBatch`], if there is one.
    committing_rows: AtomicU64,
    /// How many threads its rounds use.
    threads: usize,
    cap: Mutex<Option<Cap>>,
    /// Whether its last round failed because the disk is full.
    out_of_space: AtomicBool,
}

/// Queued rows whose edges are being committed. A commit uses one core and leaves the others to
/// writers, so while this value lives the rows do not count towards back-pressure.
struct CommittingBatch<'a>(&'a AtomicU64);

impl<'a> CommittingBatch<'a> {
    fn new(count: &'a AtomicU64, rows: u64) -> Self {
        count.store(rows, Relaxed);
        Self(count)
    }
}

impl Drop for CommittingBatch<'_> {
    fn drop(&mut self) {
        self.0.store(0, Relaxed);
    }
}

impl Maintenance {
    pub fn new(data: IndexData, linker: &Linker) -> Self {
        Self {
            graph: Graph::new(&data.options, linker.threads()),
            data: Arc::new(data),
            last_shard: AtomicU32::default(),
            committing_rows: AtomicU64::default(),
            threads: linker.threads(),
            cap: Mutex::default(),
            out_of_space: AtomicBool::default(),
        }
    }

    fn reader(&self) -> Result<Reader> {
        block_on(Reader::latest(&self.data))
    }

    pub fn is_out_of_space(&self) -> bool {
        self.out_of_space.load(Relaxed)
    }

    /// Whether the backlog is so long that writers must wait.
    pub fn needs_back_pressure(&self) -> Result<bool> {
        let backlog =
            block_on(IndexCounter::Backlog.read(&self.data, &self.data.store.snapshot()))?;
        Ok(backlog >= BACKLOG_MAX + self.committing_rows.load(Relaxed))
    }

    /// Gives each kind of work that is due one step, and says whether any was. It calls `announce`
    /// when it lifts the back-pressure on writers before it ends.
    fn round(&self, workers: &Workers, announce: &dyn Fn()) -> Result<bool> {
        let kind = self.data.options.index;
        if kind == IndexKind::Flat {
            return Ok(false);
        }
        let mut worked = train::step(&self.reader()?)?;
        worked |= encode::step(&self.reader()?, workers)?;
        if kind == IndexKind::DiskAnn {
            let (reader, last) = (self.reader()?, Shard(self.last_shard.load(Relaxed)));
            if let Some(shard) = link_queue::next_shard(&self.data, &reader.snapshot, last)? {
                self.last_shard.store(shard.0, Relaxed);
                let begin_commit = |rows| {
                    let committing = CommittingBatch::new(&self.committing_rows, rows);
                    announce();
                    committing
                };
                link::step(reader, shard, &self.graph, workers, begin_commit)?;
                worked = true;
            }
            worked |= edge_sweep::step(&self.reader()?, workers)?;
        }
        Ok(worked)
    }
}

/// A batch for a step. If it is lost, the step is done again.
fn batch(data: &IndexData) -> Batch {
    data.store.buffered_batch()
}

/// Whether deletes have left a row with so few neighbours that it is worth inserting again.
fn is_underconnected(data: &IndexData, adjacency: &Adjacency) -> bool {
    data.options.repair && adjacency.neighbours.len() < data.options.degree / 4
}

#[cfg(test)]
mod tests {
    use std::ops::Range;
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use chainleaf_bwtree::simulated::SimulatedDisk;
    use chainleaf_bwtree::{Database, Options};

    use super::*;
    use crate::{DocumentId, Index, IndexOptions};

    /// An index of 1,000 linked rows.
    fn linked() -> (Database, Index) {
        let db = Options::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap();
        let index = Index::create(&db, "test", IndexOptions::new(4), &Linker::manual()).unwrap();
        put(&db, &index, 0..1000);
        index.catch_up().unwrap();
        (db, index)
    }

    fn put(db: &Database, index: &Index, ids: Range<u64>) {
        let (mut changes, mut random) = (index.changes(), fastrand::Rng::with_seed(ids.end));
        for id in ids {
            let vector = [(); 4].map(|()| random.f32());
            changes.put(Shard(0), DocumentId(id), &vector).unwrap();
        }
        changes.commit(db.batch()).unwrap();
    }

    #[test]
    fn a_row_that_is_deleted_between_the_two_commits_counts_towards_a_sweep() {
        let (db, index) = linked();
        put(&db, &index, 0..20);
        let delete = &|| {
            let mut changes = index.changes();
            (0..20).for_each(|id| changes.delete(Shard(0), DocumentId(id)));
            changes.commit(db.batch()).unwrap();
            panic!("before the second commit");
        };
        let (maintenance, workers) = (index.maintenance(), &Workers::new(1).unwrap());
        assert!(catch_unwind(AssertUnwindSafe(|| maintenance.round(workers, delete))).is_err());
        index.catch_up().unwrap();
        assert_eq!(maintenance.reader().unwrap().summary.removals, 20);
    }

    #[test]
    fn rows_that_change_while_their_edges_are_being_committed_are_linked_again() {
        let (db, index) = linked();
        put(&db, &index, 1000..1000 + BACKLOG_MAX);
        let change = &|| {
            let mut changes = index.changes();
            for id in 1000..1010 {
                changes.delete(Shard(0), DocumentId(id));
                let vector = [id as f32, -1.0, 0.0, 9.0];
                changes.put(Shard(0), DocumentId(id + 10), &vector).unwrap();
            }
            changes.commit(db.batch()).unwrap();
        };
        let workers = &Workers::new(1).unwrap();
        assert!(index.maintenance().round(workers, change).unwrap());
        index.catch_up().unwrap();
        let checked = index.check(&db.snapshot()).unwrap();
        assert_eq!((checked.problems, checked.unreachable), (vec![], vec![]));
        let rows = index.stats(&db.snapshot()).unwrap().rows;
        assert_eq!(rows, 990 + BACKLOG_MAX);
    }

    #[test]
    fn a_batch_lifts_back_pressure_only_while_it_is_being_committed() {
        let (db, index) = linked();
        put(&db, &index, 1000..1000 + BACKLOG_MAX);
        let (maintenance, workers) = (index.maintenance(), &Workers::new(1).unwrap());
        assert!(maintenance.needs_back_pressure().unwrap());
        let was_lifted = AtomicBool::new(false);
        let fail = &|| {
            was_lifted.store(!maintenance.needs_back_pressure().unwrap(), Relaxed);
            panic!("before the commit");
        };
        assert!(catch_unwind(AssertUnwindSafe(|| maintenance.round(workers, fail))).is_err());
        assert!(was_lifted.into_inner());
        assert!(maintenance.needs_back_pressure().unwrap());
    }
}
