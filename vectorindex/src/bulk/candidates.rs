//! The two stages that find candidates: one puts every row into the top clusters, and one searches those.
//!
//! Both run for each *level* of the graph. Level 0 has every row, and each higher level has a sixteenth of
//! the one below. A row's candidates on a higher level are farther away, and give the long edges that lead
//! from an entry point to a distant cluster.

use std::ops::Range;

use parking_lot::Mutex;

use super::build::Build;
use super::clusters::{Depth, SAMPLE_PER_LEADER, Tagged, sample};
use super::members::{LEVELS, Members, Row};
use super::sorter::Sorter;
use super::tile::Tile;
use crate::Result;

/// A level with at most this many targets is one top cluster.
const UNSPLIT_TARGETS_MAX: usize = 2048;
/// The rows that one step assigns or searches on each thread.
const ASSIGN_STEP_ROWS: usize = 1 << 16;
const SEARCH_STEP_ROWS: usize = 1 << 18;
const ASSIGN_JOB_ROWS: usize = 1024;

struct Level {
    number: usize,
    targets: usize,
    /// The keys of its top clusters in the sorter. There is one for each leader.
    clusters: Range<u32>,
}

impl Level {
    fn rows<'a>(
        &self,
        members: &'a Members,
        rows: Range<Row>,
    ) -> impl Iterator<Item = Tagged> + use<'a> {
        let number = self.number;
        rows.filter_map(move |row| Tagged::on_level(row, members.traits(row), number))
    }

    fn is_split(&self) -> bool {
        self.targets > UNSPLIT_TARGETS_MAX
    }
}

pub(super) struct Assigning {
    depth: Depth,
    levels: Vec<Level>,
    /// The position in `levels` of the level under way, and its next row.
    level: usize,
    next: Row,
    leaders: Option<Tile>,
    clusters: Sorter,
}

impl Assigning {
    pub fn new(build: &Build) -> Self {
        let members = &build.members;
        let new = members
            .traits
            .iter()
            .filter(|traits| traits.is_linked_now())
            .count();
        let depth = Depth::whole(&build.data.options, 2 * new < members.traits.len());
        let mut levels = Vec::new();
        let mut clusters = 0;
        for number in 0..LEVELS {
            let mut level = Level {
                number,
                targets: 0,
                clusters: clusters..clusters + 1,
            };
            level.targets = level
                .rows(members, 0..members.count())
                .filter(|row| row.is_target())
                .count();
            if level.is_split() {
                level.clusters.end = clusters + depth.leaders(level.targets) as u32;
            }
            clusters = level.clusters.end;
            levels.push(level);
        }
        Self {
            depth,
            levels,
            level: 0,
            next: 0,
            leaders: None,
            clusters: build.sorter(clusters, 0),
        }
    }

    /// Returns the share of the stage that is done.
    pub fn step(&mut self, build: &mut Build) -> Result<f64> {
        let level = &self.levels[self.level];
        let count = build.members.count();
        if self.next == 0 && level.is_split() {
            let wanted = level.clusters.len();
            let targets = level
                .rows(&build.members, 0..count)
                .filter(|row| row.is_target())
                .map(Tagged::row);
            let size = (wanted * SAMPLE_PER_LEADER).min(build.codes.window_rows_max());
            let rows = sample(targets, level.targets, size, level.number as u64);
            build.codes.load([rows.iter().copied()].into_iter())?;
            let leaders = Mutex::new(None);
            build.each([()].into_iter(), |context, worker, ()| {
                *leaders.lock() = Some(worker.clusterer.leaders(context.source, &rows, wanted)?);
                Ok(())
            })?;
            self.leaders = leaders.into_inner();
        }

        let size = (build.plan.threads * ASSIGN_STEP_ROWS).min(build.codes.window_rows_max());
        let rows: Vec<Tagged> = level
            .rows(&build.members, self.next..count)
            .take(size)
            .collect();
        let first_cluster = level.clusters.start;
        match &self.leaders {
            Some(leaders) => {
                build
                    .codes
                    .load([rows.iter().map(|tagged| tagged.row())].into_iter())?;
                build.each(rows.chunks(ASSIGN_JOB_ROWS), |context, worker, rows| {
                    let put = |leader, tagged: Tagged| {
                        self.clusters.push(
                            &mut worker.buffer,
                            first_cluster + leader as u32,
                            tagged.0,
                        )
                    };
                    worker
                        .clusterer
                        .assign(context.source, leaders, rows, self.depth.fanout(), put)
                })?;
            }
            None => {
                for tagged in &rows {
                    self.clusters
                        .push(&mut build.workers[0].buffer, first_cluster, tagged.0)?;
                }
            }
        }

        self.next = rows.last().map_or(count, |last| last.row() + 1);
        if rows.len() < size {
            (self.level, self.next, self.leaders) = (self.level + 1, 0, None);
        }
        // Level 0 is nearly all the work.
        Ok(match self.level {
            0 => 0.99 * f64::from(self.next) / f64::from(count),
            level if level < self.levels.len() => 0.99,
            _ => 1.0,
        })
    }

    pub fn finish(self, build: &mut Build) -> Result<Searching> {
        build.flush(&self.clusters)?;
        let mut left = Vec::new();
        for level in &self.levels {
            let depth = if level.is_split() {
                self.depth.deeper()
            } else {
                self.depth
            };
            left.extend(
                level
                    .clusters
                    .clone()
                    .map(|key| (self.clusters.bucket_len(key as usize), key, depth)),
            );
        }
        // Clusters of like size go into one step, so that its threads finish together.
        left.sort_unstable_by_key(|&(rows, key, _)| (rows, key));
        Ok(Searching {
            total_rows: left.iter().map(|&(rows, ..)| rows).sum(),
            left,
            clusters: self.clusters,
            candidates: build.sorter(build.members.count(), build.plan.bucket_bits),
        })
    }
}

pub(super) struct Searching {
    clusters: Sorter,
    /// The size, the key and the depth of each top cluster that has not been searched. The largest is last.
    left: Vec<(usize, u32, Depth)>,
    total_rows: usize,
    /// From each new row to its candidates.
    candidates: Sorter,
}

impl Searching {
    /// Returns the share of the stage that is done.
    pub fn step(&mut self, build: &mut Build) -> Result<f64> {
        let rows_max = build.plan.threads
            * SEARCH_STEP_ROWS.min(build.plan.buffer_bytes / size_of::<Tagged>());
        let mut clusters = Vec::new();
        let mut rows = 0;
        while (rows < rows_max || !clusters.len().is_multiple_of(build.plan.threads))
            && let Some((size, key, depth)) = self.left.pop()
        {
            let bucket = self.clusters.bucket(key as usize)?;
            clusters.push((
                Vec::from_iter(bucket.values(key).iter().copied().map(Tagged)),
                depth,
            ));
            rows += size;
        }
        let window = build.codes.window_rows_max();
        let pieces: Vec<_> = clusters
            .iter()
            .flat_map(|(rows, depth)| rows.chunks(window).map(|piece| (piece, *depth)))
            .collect();

        let mut pieces = &pieces[..];
        while !pieces.is_empty() {
            let loaded = build.codes.load(
                pieces
                    .iter()
                    .map(|(piece, _)| piece.iter().map(|tagged| tagged.row())),
            )?;
            build.each(
                pieces[..loaded].iter(),
                |context, worker, &(piece, depth)| {
                    let mut propose = |seeker: Tagged, target: Tagged| {
                        // A new row also considers those that found it.
                        if target.is_seeker() && seeker.is_target() {
                            self.candidates
                                .push(&mut worker.buffer, target.row(), seeker.row())?;
                        }
                        self.candidates
                            .push(&mut worker.buffer, seeker.row(), target.row())
                    };
                    worker
                        .clusterer
                        .search(context.source, piece, depth, &mut propose)
                },
            )?;
            pieces = &pieces[loaded..];
        }
        let rows_left: usize = self.left.iter().map(|&(rows, ..)| rows).sum();
        Ok(1.0 - rows_left as f64 / self.total_rows.max(1) as f64)
    }

    pub fn finish(self, build: &mut Build) -> Result<Sorter> {
        build.flush(&self.candidates).map(|()| self.candidates)
    }
}
