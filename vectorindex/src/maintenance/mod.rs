//! The background work of an index, in short steps.
//!
//! Each step reads a snapshot, and its last batch also records that the step is done. So a crash or
//! a failure at any point loses only the step under way, and nothing but the stored records
//! says what is left to do. One step of an index runs at a time.

mod backlog;
mod edge_sweep;
mod encode;
mod link;
mod linker;
mod pack;
mod train;
mod workers;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use backlog::{BACKLOG_MIN, BacklogPolicy};
use linker::Cap;
pub use linker::Linker;
use parking_lot::Mutex;
pub(crate) use train::TRAINING_ROWS;
use workers::Workers;

use crate::blocking::block_on;
use crate::bulk::{self, BuildProgress, Step, WAVE_ROWS_MIN, Wave, WaveSize};
use crate::graph::Graph;
use crate::packed::{self, Start};
use crate::quantizer::Codebooks;
use crate::records::meta::Summary;
use crate::records::{Adjacency, IndexData, Reader, link_queue};
use crate::store::Batch;
use crate::{IndexKind, Layout, Result, Shard};

/// How long the linker leaves an index alone when it has put its work off.
const PAUSE: Duration = Duration::from_millis(50);

/// An index, as its linker sees it.
pub(crate) struct Maintenance {
    pub data: Arc<IndexData>,
    pub graph: Graph,
    /// The shards that were linked and packed last, so that the others get their turn.
    last_shard: AtomicU32,
    last_packed_shard: AtomicU32,
    /// The rows of the [`CommittingBatch`], if there is one.
    committing_rows: AtomicU64,
    /// How many threads its rounds use.
    threads: usize,
    cap: Mutex<Option<Cap>>,
    pub backlog: BacklogPolicy,
    /// The bulk build that is under way, between its steps.
    wave: Mutex<Option<Wave>>,
    wave_progress: Mutex<Option<BuildProgress>>,
    /// Whether a wave has ended since the index was opened. Only then are rows to be packed a part of a load.
    has_had_wave: AtomicBool,
    /// Whether a wave has lacked memory or disk space. No other is tried until the backlog is short again.
    declines_waves: AtomicBool,
    /// Whether the index has been given the packed layout. The stored records follow in time.
    wants_packing: AtomicBool,
    /// The making of packed records that is under way, between its steps.
    pack_job: Mutex<Option<Box<packed::Job>>>,
    /// Why the last round did nothing though there is work, and when it ended.
    pause: Mutex<Option<(Pause, Instant)>>,
    /// Whether its last round failed because the disk is full.
    out_of_space: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    /// A load is under way, and its rows are best linked together.
    ForLoad,
    /// Another index has the working memory.
    ForMemory,
}

/// What a round has done about the link queue.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Linking {
    Nothing,
    Batch,
    /// It has planned a wave, or has discarded what one left.
    Bulk,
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
            wants_packing: AtomicBool::new(data.options.layout == Layout::Packed),
            pack_job: Mutex::default(),
            data: Arc::new(data),
            last_shard: AtomicU32::default(),
            last_packed_shard: AtomicU32::default(),
            committing_rows: AtomicU64::default(),
            threads: linker.threads(),
            cap: Mutex::default(),
            backlog: BacklogPolicy::new(),
            wave: Mutex::default(),
            wave_progress: Mutex::default(),
            has_had_wave: AtomicBool::default(),
            declines_waves: AtomicBool::default(),
            pause: Mutex::default(),
            out_of_space: AtomicBool::default(),
        }
    }

    fn reader(&self) -> Result<Reader> {
        block_on(Reader::latest(&self.data))
    }

    pub fn layout(&self) -> Layout {
        match self.wants_packing.load(Acquire) {
            true => Layout::Packed,
            false => Layout::Compact,
        }
    }

    /// The keyspaces of `layout` must be open.
    pub fn set_layout(&self, layout: Layout) {
        self.wants_packing.store(layout == Layout::Packed, Release);
    }

    pub fn is_out_of_space(&self) -> bool {
        self.out_of_space.load(Relaxed)
    }

    pub fn wave_progress(&self) -> Option<BuildProgress> {
        *self.wave_progress.lock()
    }

    /// The most rows, old and new, that a wave can have now. An index whose work is capped has no waves, so
    /// that its writers slow down evenly.
    fn wave_members_max(&self) -> u64 {
        let is_allowed = self.data.options.index == IndexKind::DiskAnn
            && self.cap.lock().is_none()
            && !self.declines_waves.load(Relaxed);
        let database = self.data.store.database().filter(|_| is_allowed);
        database.map_or(0, |database| {
            bulk::members_max(database.working_memory_max(), &self.data.rotation)
        })
    }

    pub fn unfinished_load_rows(&self) -> u64 {
        let can_have_load = self.backlog.has_writes()
            && self.data.options.index == IndexKind::DiskAnn
            && self.cap.lock().is_none();
        if !can_have_load {
            return 0;
        }
        let summary = block_on(Summary::read(&self.data, &self.data.store.snapshot()));
        let rows = summary.map_or(0, |summary| {
            rows_to_link(&summary) + summary.unpacked * u64::from(self.has_had_wave.load(Relaxed))
        });
        if rows >= WAVE_ROWS_MIN { rows } else { 0 }
    }

    /// Whether the backlog is so long that writers must wait.
    pub fn needs_back_pressure(&self) -> Result<bool> {
        let summary = block_on(Summary::read(&self.data, &self.data.store.snapshot()))?;
        let in_wave = self.wave_progress().map_or(0, |progress| progress.rows);
        let committing = self.committing_rows.load(Relaxed);
        let members_max = || self.wave_members_max();
        Ok(!self
            .backlog
            .admits(summary, in_wave, committing, members_max))
    }

    /// Gives each kind of work that is due one step, and says whether any was. It calls `announce`
    /// when it lifts the back-pressure on writers before it ends.
    fn round(&self, workers: &Workers, announce: &dyn Fn()) -> Result<bool> {
        *self.pause.lock() = None;
        // It is put back only by a round that has done nothing to outdate it.
        let mut pack_job = self.pack_job.lock().take();
        let wave = self.wave.lock().take();
        if let Some(wave) = wave {
            return self.continue_wave(wave, workers, announce).map(|()| true);
        }
        let kind = self.data.options.index;
        if kind == IndexKind::Flat {
            return Ok(false);
        }
        let mut worked = train::step(&self.reader()?)?;
        let reader = self.reader()?;
        let summary = reader.summary;
        if summary.backlog < BACKLOG_MIN {
            self.declines_waves.store(false, Relaxed);
        }
        // A wave needs every code to be from one codebook, so it waits for an encoding pass to end. The first
        // pass is also what queues the rows.
        let members_max = self.wave_members_max();
        let is_for_wave = rows_to_link(&summary) >= WAVE_ROWS_MIN && summary.rows <= members_max;
        let is_healing = reader.codebooks.as_ref().is_some_and(Codebooks::is_healing);
        let awaits_codes = summary.progress.encoding_from.is_some() && (is_for_wave || is_healing);
        worked |= encode::step(&reader, workers, awaits_codes)?;
        if pack::follow_layout(&reader, self.layout())? {
            (worked, pack_job) = (true, None);
        }
        drop(reader);
        if kind != IndexKind::DiskAnn || awaits_codes {
            return Ok(worked);
        }
        if self.backlog.should_defer(&summary, members_max) {
            *self.pause.lock() = (!worked).then(|| (Pause::ForLoad, Instant::now()));
            return Ok(true);
        }
        match self.link(None, workers, announce)? {
            Linking::Bulk => return Ok(true),
            linking => worked |= linking == Linking::Batch,
        }
        worked |= edge_sweep::step(&self.reader()?, workers)?;
        Ok(self.pack(pack_job, worked)? || worked)
    }

    /// Takes one step of making packed records, if that is due, and says whether it was. While the graph
    /// `is_changing`, no job starts until many rows need one, since the same lists change again and again.
    fn pack(&self, job: Option<Box<packed::Job>>, is_changing: bool) -> Result<bool> {
        if !self.data.may_be_packed() {
            return Ok(false);
        }
        let reader = self.reader()?;
        let Summary { rows, unpacked, .. } = reader.summary;
        // A capped index rests between rounds, and must not keep the working memory from others meanwhile.
        let is_capped = self.cap.lock().is_some();
        let mut job = match job.filter(|_| !is_capped) {
            Some(job) => job,
            None if unpacked == 0 || (is_changing && unpacked < rows) => return Ok(false),
            None => {
                let (queue, last) = (&self.data.packed().queue, &self.last_packed_shard);
                let after = Shard(last.load(Relaxed));
                let Some(shard) =
                    link_queue::next_shard(&self.data, &reader.snapshot, queue, after)?
                else {
                    return Ok(false);
                };
                last.store(shard.0, Relaxed);
                let Start::Started(job) =
                    packed::Job::start(&reader, shard, self.threads, is_capped)?
                else {
                    *self.pause.lock() = (!is_changing).then(|| (Pause::ForMemory, Instant::now()));
                    return Ok(true);
                };
                job
            }
        };
        while !job.step(&reader)? {
            if !is_capped {
                *self.pack_job.lock() = Some(job);
                break;
            }
        }
        Ok(true)
    }

    /// Links a batch of the next shard that has queued rows, or plans a wave for it. `busy` is the shard
    /// of the wave that is under way.
    fn link(&self, busy: Option<Shard>, workers: &Workers, announce: &dyn Fn()) -> Result<Linking> {
        let reader = self.reader()?;
        let next = |last| {
            link_queue::next_shard(&self.data, &reader.snapshot, &self.data.link_queue, last)
        };
        let mut shard = next(Shard(self.last_shard.load(Relaxed)))?;
        if let Some(busy) = busy.filter(|&busy| shard == Some(busy)) {
            shard = next(busy)?.filter(|&other| other != busy);
        }
        let Some(shard) = shard else {
            return Ok(Linking::Nothing);
        };
        self.last_shard.store(shard.0, Relaxed);
        if bulk::discard_unfinished_graph(&reader, shard)? {
            return Ok(Linking::Bulk);
        }
        if self.wave_members_max() > 0
            && reader.summary.progress.encoding_from.is_none()
            && let Some(size) = WaveSize::due(&reader, shard)?
        {
            // A shard that is worth a wave of its own waits for its turn.
            if busy.is_none() {
                self.keep(Wave::new(&reader, shard, self.threads, size)?);
            }
            return Ok(Linking::Bulk);
        }
        let begin_commit = |rows| {
            let committing = CommittingBatch::new(&self.committing_rows, rows);
            announce();
            committing
        };
        let gives_way = self.backlog.is_searched(&reader.summary);
        let reader = Reader {
            gives_way,
            ..reader
        };
        link::step(reader, shard, &self.graph, workers, begin_commit).map(|()| Linking::Batch)
    }

    fn keep(&self, wave: Wave) {
        *self.wave_progress.lock() = Some(wave.progress());
        *self.wave.lock() = Some(wave);
    }

    /// Takes one step of `wave`, and links a batch of another shard. If either fails or panics, or the index has
    /// been given a cap, the wave is dropped. That frees its working memory, and its rows are still queued.
    fn continue_wave(&self, wave: Wave, workers: &Workers, announce: &dyn Fn()) -> Result<()> {
        /// Clears the progress unless the wave has been kept.
        struct Advancing<'a>(&'a Maintenance);
        impl Drop for Advancing<'_> {
            fn drop(&mut self) {
                if self.0.wave.lock().is_none() {
                    *self.0.wave_progress.lock() = None;
                }
            }
        }
        let _advancing = Advancing(self);
        if self.cap.lock().is_some() {
            return Ok(());
        }
        let busy = wave.shard();
        if let Some(wave) = self.advance(wave, workers)? {
            self.link(Some(busy), workers, announce)?;
            self.keep(wave);
        }
        Ok(())
    }

    /// Takes one step of `wave`, and returns it unless it is over.
    fn advance(&self, wave: Wave, workers: &Workers) -> Result<Option<Wave>> {
        let (reader, shard) = (self.reader()?, wave.shard());
        let unlink = |keys: &[_]| {
            workers.block_on(
                &self.data.meter,
                link::unlink(reader.clone(), shard, keys, &self.graph),
            )
        };
        match wave.step(&reader, unlink) {
            Ok(Step::Continues(wave)) => return Ok(Some(wave)),
            Ok(Step::Waits(wave)) => {
                *self.pause.lock() = Some((Pause::ForMemory, Instant::now()));
                return Ok(Some(wave));
            }
            Ok(Step::Ended) => self.has_had_wave.store(true, Relaxed),
            Ok(Step::Declined) => self.declines_waves.store(true, Relaxed),
            // Small batches need no temporary files, and report the full disk if they meet it too.
            Err(error) if error.is_disk_full() => self.declines_waves.store(true, Relaxed),
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    /// When the pause after the last round ends, if there is one.
    fn paused_until(&self) -> Option<Instant> {
        let pause = *self.pause.lock();
        let (_, since) =
            pause.filter(|&(pause, _)| pause == Pause::ForMemory || !self.backlog.has_waiters())?;
        Some(since + PAUSE)
    }
}

/// The rows that are queued, or that the first encoding pass is going to queue.
fn rows_to_link(summary: &Summary) -> u64 {
    match summary.progress.is_quantized() {
        true => summary.backlog,
        false => summary.rows,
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
        // A cap keeps the limit of the backlog at its least, and the linker to small batches.
        index.set_background_cores(Some(1000.0));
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
        put(&db, &index, 1000..1000 + BACKLOG_MIN);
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
        assert_eq!(rows, 990 + BACKLOG_MIN);
    }

    #[test]
    fn a_wave_is_dropped_with_its_memory_when_a_batch_of_another_shard_fails() {
        let (db, index) = linked();
        let mut changes = index.changes();
        for id in 0..9000 {
            let vector = [id as f32, (id % 97) as f32, 1.0, 0.0];
            let shard = Shard(1 + u32::from(id >= 6000));
            changes.put(shard, DocumentId(id), &vector).unwrap();
        }
        index.set_background_cores(None);
        changes.commit(db.batch()).unwrap();
        let (maintenance, workers) = (index.maintenance(), &Workers::new(1).unwrap());
        let _waiter = maintenance.backlog.waiter();
        let is_memory_lent = || db.borrow_memory(db.working_memory_max()).is_none();
        while !is_memory_lent() {
            assert!(maintenance.round(workers, &|| {}).unwrap());
        }
        let fail = &|| panic!("before the commit");
        assert!(catch_unwind(AssertUnwindSafe(|| maintenance.round(workers, fail))).is_err());
        assert!(!is_memory_lent());
        assert_eq!(maintenance.wave_progress(), None);
    }

    #[test]
    fn a_batch_lifts_back_pressure_only_while_it_is_being_committed() {
        let (db, index) = linked();
        put(&db, &index, 1000..1000 + BACKLOG_MIN);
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
