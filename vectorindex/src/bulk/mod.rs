//! The bulk builder: links many rows at once by dense arithmetic on their codes, with no graph search.
//!
//! The method follows PiPNN (arXiv 2602.21247). One run of it is a *wave*, which links the rows in one
//! shard's link queue to each other and to the rows that the graph already has. A wave is done in short steps:
//!
//! | Stage | What it does | Module |
//! |---|---|---|
//! | Surveying, unlinking | Takes replaced and deleted rows out of the graph | [`survey`] |
//! | Loading | Copies the codes of all the shard's rows out of the tree | [`build`] |
//! | Assigning, searching | Finds candidate neighbours in small overlapping clusters | [`candidates`] |
//! | Pruning, writing | Chooses the edges, and commits the adjacency lists in key order | [`edges`] |
//! | Finishing | Commits the entry points, and removes the rows from the link queue | this one |
//!
//! 1. The rows stay in the link queue until the last commit, so searches find them throughout. A row that is
//!    written again meanwhile gets a later queue entry, and is linked again after the wave.
//! 2. Nothing else changes the shard's adjacency lists or the codebook while a wave exists.
//! 3. A wave that is cut short leaves some queued rows with adjacency lists. Those look like rows that have
//!    been replaced, and are unlinked like them. The new rows' lists are committed before any old row's, so
//!    an old row's child always names it as its parent.

mod build;
mod candidates;
mod clusters;
mod codes;
mod edges;
mod kernel;
mod members;
mod memory;
mod nearest;
mod parents;
mod prune;
mod round;
mod sorter;
mod survey;
mod tile;
mod transpose;

use std::time::{Duration, Instant};

use chainleaf_bwtree::Database;
use roaring::RoaringTreemap;

use build::{Build, Loading};
use candidates::{Assigning, Searching};
use edges::{Pruning, Writing};
use members::{Members, Row, Traits};
pub(crate) use memory::members_max;
use memory::{MemoryPlan, blocks_max};
use survey::Linked;
pub(crate) use survey::discard_unfinished_graph;

use crate::blocking::block_on;
use crate::graph::entry_points;
use crate::records::link_queue::{QueuedRows, QueuedSet};
use crate::records::meta::{self, IndexCounter, ShardState};
use crate::records::{Key, Reader};
use crate::{Result, Shard};

/// The fewest and the most queue entries' rows that a wave takes.
pub(crate) const WAVE_ROWS_MIN: u64 = 4096;
pub(crate) const WAVE_ROWS_MAX: u64 = 1 << 22;
/// A wave costs a little for each row of the shard, so it must link at least 1 in this many.
pub(crate) const WAVE_SHARE_MIN: u64 = 20;
/// The graph is built afresh if the wave would link this many times as many rows as it leaves alone.
const REBUILD_FACTOR: u64 = 4;
const UNLINK_STEP_ROWS: usize = 1024;

/// How far the bulk build of a graph has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct BuildProgress {
    /// The rows of the backlog that the build covers. They leave the backlog together, when it ends.
    pub rows: u64,
    /// The work that is done, as a part of `rows`.
    pub done: u64,
    /// An estimate from the rate so far, once there is one.
    pub time_left: Option<Duration>,
}

pub(crate) struct Wave {
    database: Database,
    shard: Shard,
    threads: usize,
    backlog_min: u64,
    queued: QueuedSet,
    stage: Stage,
    /// When the build began, and the share of it that is done.
    started: Instant,
    done: f64,
}

enum Stage {
    Surveying,
    /// The queued rows that still have an adjacency list.
    Unlinking(RoaringTreemap),
    /// Other waves have the working memory.
    AwaitingMemory(Linked, MemoryPlan),
    Building(Box<Build>, Box<BuildStage>),
}

enum BuildStage {
    Loading(Loading),
    Assigning(Assigning),
    Searching(Searching),
    Pruning(Pruning),
    Writing(Writing),
}

/// How a step of a wave ended.
pub(crate) enum Step {
    Continues(Wave),
    /// It could do nothing, and should be tried again in a while.
    Waits(Wave),
    /// The wave has linked its rows, or has emptied the graph for a new wave to build.
    Ended,
    /// The memory or the disk is too small for the wave. Its rows must be linked in small batches.
    Declined,
}

/// The bounds on a wave of one shard.
#[derive(Clone, Copy)]
pub(crate) struct WaveSize {
    /// It is worth its cost if it takes this many ids from the queue. Repeats count, since small batches would
    /// link each of them.
    backlog_min: u64,
    rows_max: u64,
}

impl WaveSize {
    /// The bounds on a wave for the link queue of `shard`, if that is long enough to be worth one.
    pub fn due(reader: &Reader, shard: Shard) -> Result<Option<Self>> {
        let (data, backlog) = (&reader.data, reader.summary.backlog);
        let Some(database) = data.store.database().filter(|_| backlog >= WAVE_ROWS_MIN) else {
            return Ok(None);
        };
        let rows = block_on(ShardState::read(data, &reader.snapshot, shard))?.rows;
        let backlog_min = WAVE_ROWS_MIN.max(rows / WAVE_SHARE_MIN);
        let capacity = members_max(database.working_memory_max(), &data.rotation);
        let rows_max = capacity.saturating_sub(rows.saturating_sub(backlog));
        let rows_max = rows_max.min(WAVE_ROWS_MAX);
        if backlog.min(rows_max) < backlog_min {
            return Ok(None);
        }
        let oldest = QueuedRows::read(data, &reader.snapshot, shard, backlog_min as usize);
        let is_due = block_on(oldest)?.ids.len() as u64 >= backlog_min;
        Ok(is_due.then_some(Self {
            backlog_min,
            rows_max,
        }))
    }
}

impl Wave {
    pub fn new(reader: &Reader, shard: Shard, threads: usize, size: WaveSize) -> Result<Self> {
        let database = reader.data.store.database().expect("a wave was due");
        let mut wave = Self {
            database: database.clone(),
            shard,
            threads,
            backlog_min: size.backlog_min,
            queued: QueuedSet::default(),
            stage: Stage::Surveying,
            started: Instant::now(),
            done: 0.0,
        };
        wave.take_from_queue(reader, size.rows_max)?;
        Ok(wave)
    }

    fn take_from_queue(&mut self, reader: &Reader, rows_max: u64) -> Result<()> {
        let blocks_max = blocks_max(self.database.working_memory_max());
        let Reader { data, snapshot, .. } = reader;
        let queue = (&data.link_queue, self.shard);
        self.queued = QueuedSet::read(data, snapshot, queue, rows_max, blocks_max)?;
        Ok(())
    }

    pub fn shard(&self) -> Shard {
        self.shard
    }

    pub fn progress(&self) -> BuildProgress {
        let left = || {
            self.started
                .elapsed()
                .mul_f64((1.0 - self.done) / self.done)
        };
        BuildProgress {
            rows: self.queued.backlog,
            done: (self.done * self.queued.backlog as f64) as u64,
            time_left: (self.done >= 0.05).then(left),
        }
    }

    /// Takes one step. `unlink` removes rows from the graph, and repairs it around them.
    pub fn step(
        mut self,
        reader: &Reader,
        unlink: impl FnOnce(&[Key]) -> Result<()>,
    ) -> Result<Step> {
        self.stage = match std::mem::replace(&mut self.stage, Stage::Surveying) {
            Stage::Surveying => return self.survey(reader),
            Stage::Unlinking(mut stale) => {
                let keys: Vec<_> = stale
                    .iter()
                    .take(UNLINK_STEP_ROWS)
                    .map(|id| Key::new(self.shard, id))
                    .collect();
                unlink(&keys)?;
                stale.remove_range(..=keys[keys.len() - 1].id());
                match stale.is_empty() {
                    true => Stage::Surveying,
                    false => Stage::Unlinking(stale),
                }
            }
            Stage::AwaitingMemory(linked, plan) => {
                let Some(memory) = self.database.borrow_memory(plan.total_bytes as u64) else {
                    self.stage = Stage::AwaitingMemory(linked, plan);
                    return Ok(Step::Waits(self));
                };
                self.started = Instant::now();
                let build = Build::new(
                    reader,
                    &self.database,
                    self.shard,
                    self.members(&linked),
                    plan,
                    memory,
                )?;
                Stage::Building(build.into(), BuildStage::Loading(Loading::new()).into())
            }
            Stage::Building(mut build, stage) => match self.build(reader, &mut build, *stage)? {
                Some(stage) => Stage::Building(build, stage.into()),
                None => return Ok(Step::Ended),
            },
        };
        Ok(Step::Continues(self))
    }

    /// Finds what the graph has, and decides the next stage.
    fn survey(mut self, reader: &Reader) -> Result<Step> {
        let available = self.database.working_memory_max();
        if self.queued.backlog < self.backlog_min {
            return Ok(Step::Declined);
        }
        let Some(linked) = Linked::read(reader, self.shard, blocks_max(available))? else {
            return Ok(Step::Declined);
        };
        let stale = &linked.all & &self.queued.rows;
        let kept = &linked.all - &stale;
        let all = &kept | &self.queued.rows;
        let counts = [
            all.len() as usize,
            Members::runs_of(&all).count(),
            self.queued.rows.len() as usize,
        ];
        let has_disk = |plan: &MemoryPlan| {
            let free = self.database.free_disk_bytes();
            free.is_none_or(|free| free / 2 >= plan.spill_bytes as u64)
        };
        let plan = MemoryPlan::new(available, &reader.data.options, self.threads, counts);
        let Some(plan) = plan.filter(has_disk) else {
            self.take_from_queue(reader, self.queued.rows.len() / 2)?;
            return Ok(Step::Continues(self));
        };
        if REBUILD_FACTOR * kept.len() <= self.queued.rows.len() && !linked.all.is_empty() {
            return survey::clear_graph(reader, self.shard, &kept).map(|()| Step::Ended);
        }
        self.stage = match stale.is_empty() {
            true => Stage::AwaitingMemory(linked, plan),
            false => Stage::Unlinking(stale),
        };
        Ok(Step::Continues(self))
    }

    fn members(&self, linked: &Linked) -> Members {
        let mut members = Members::new(&(&linked.all | &self.queued.rows));
        for (ids, flag) in [
            (&self.queued.rows, Traits::NEW),
            (&linked.crowded, Traits::CROWDED),
        ] {
            for id in ids {
                if let Some(row) = members.row(id) {
                    members.traits[row as usize].add(flag);
                }
            }
        }
        members
    }

    /// Takes one step of `stage`, and returns the stage that comes next, if any.
    fn build(
        &mut self,
        reader: &Reader,
        build: &mut Build,
        mut stage: BuildStage,
    ) -> Result<Option<BuildStage>> {
        // Each stage has its usual share of the whole time.
        let (done, share) = match &mut stage {
            BuildStage::Loading(stage) => (stage.step(build)?, 0.0..0.02),
            BuildStage::Assigning(stage) => (stage.step(build)?, 0.02..0.08),
            BuildStage::Searching(stage) => (stage.step(build)?, 0.08..0.55),
            BuildStage::Pruning(stage) => (stage.step(build)?, 0.55..0.82),
            BuildStage::Writing(stage) => (stage.step(build)?, 0.82..1.0),
        };
        self.done = share.start + done * (share.end - share.start);
        if done < 1.0 {
            return Ok(Some(stage));
        }
        Ok(Some(match stage {
            BuildStage::Loading(_) if most_senior(&build.members).is_none() => {
                // No old row is left that could be a parent, or no row at all.
                let old = (0..build.members.count())
                    .filter(|&row| !build.members.traits(row).has(Traits::NEW));
                let old: RoaringTreemap = old.map(|row| build.members.id(row)).collect();
                match old.is_empty() {
                    true => self.finish(reader, build)?,
                    false => survey::clear_graph(reader, self.shard, &old)?,
                }
                return Ok(None);
            }
            BuildStage::Loading(_) => BuildStage::Assigning(Assigning::new(build)),
            BuildStage::Assigning(stage) => BuildStage::Searching(stage.finish(build)?),
            BuildStage::Searching(stage) => {
                let candidates = stage.finish(build)?;
                BuildStage::Pruning(Pruning::new(build, candidates))
            }
            BuildStage::Pruning(stage) => {
                let fallback = most_senior(&build.members).expect("loading found one");
                BuildStage::Writing(stage.finish(build, fallback)?)
            }
            BuildStage::Writing(_) => return self.finish(reader, build).map(|()| None),
        }))
    }

    fn finish(&self, reader: &Reader, build: &Build) -> Result<()> {
        let (data, members) = (&reader.data, &build.members);
        let mut entry_points =
            block_on(meta::read_entry_points(data, &reader.snapshot, self.shard))?;
        if entry_points.is_empty() {
            entry_points.extend(most_senior(members).map(|root| members.id(root)));
        }
        let linked = || (0..members.count()).filter(|&row| members.traits(row).is_linked_now());
        let originals = linked().filter(|&row| !members.traits(row).has(Traits::COPY));
        let entry_points = entry_points::after_wave(
            data.options.metric,
            &entry_points,
            &build.longest,
            originals.map(|row| members.id(row)),
        );

        let mut batch = data.store.buffered_batch();
        meta::write_entry_points(data, &mut batch, self.shard, &entry_points);
        self.queued.remove(data, &mut batch);
        let deleted = self.queued.rows.len() - linked().count() as u64;
        IndexCounter::Removals.add(data, &mut batch, deleted as i64);
        batch.commit()
    }
}

/// The row that can be the parent of any new row. In a new graph it is the root of the reachability tree.
fn most_senior(members: &Members) -> Option<Row> {
    let has_old_rows = members.traits.iter().any(|traits| !traits.has(Traits::NEW));
    let unfit = Traits::DELETED | Traits::CROWDED | if has_old_rows { Traits::NEW } else { 0 };
    let fit = (0..members.count()).filter(|&row| !members.traits(row).has(unfit));
    fit.min_by_key(|&row| members.seniority(row))
}
