//! Finds each new row's candidate neighbours, by splitting the rows into small overlapping clusters.
//!
//! A cluster is split by picking some *leaders*, and putting each row with the few that are nearest to it.
//! A cluster that is small enough is a *leaf*. There, one matrix product gives all distances, and each new row
//! takes its nearest few as candidates. A row ends up in many leaves, which lie in different directions from it.
//!
//! A row has two roles. As a *seeker* it looks for candidates, and only new rows do. As a *target* it can be
//! found. A row seeks in more clusters than it is a target in, so the rows that are in the graph already
//! cost little.

use super::codes::Codes;
use super::kernel::LANES;
use super::members::{Row, Traits};
use super::nearest::{Finder, NEAREST_MAX, Nearest};
use super::tile::Tile;
use crate::quantizer::{Codebook, splitmix64};
use crate::{IndexOptions, Result};

/// A row and its roles in one cluster.
#[derive(Clone, Copy)]
pub(super) struct Tagged(pub u32);

impl Tagged {
    const SEEKER: u32 = 1 << 31;
    const TARGET: u32 = 1 << 30;

    fn new(row: Row, is_seeker: bool, is_target: bool) -> Option<Self> {
        let roles = (u32::from(is_seeker) * Self::SEEKER) | (u32::from(is_target) * Self::TARGET);
        (roles != 0).then_some(Self(row | roles))
    }

    /// The roles of `row` in the whole of `level`, if it has any.
    pub fn on_level(row: Row, traits: Traits, level: usize) -> Option<Self> {
        let is_present = traits.level() >= level && !traits.has(Traits::DELETED);
        Self::new(row, traits.has(Traits::NEW), !traits.has(Traits::COPY)).filter(|_| is_present)
    }

    pub fn row(self) -> Row {
        self.0 & !(Self::SEEKER | Self::TARGET)
    }

    pub fn is_seeker(self) -> bool {
        self.0 & Self::SEEKER != 0
    }

    pub fn is_target(self) -> bool {
        self.0 & Self::TARGET != 0
    }
}

/// With how many of its nearest leaders a row is put, in each role.
#[derive(Clone, Copy)]
pub(super) struct Fanout {
    seekers: usize,
    targets: usize,
}

/// How far a cluster has been split, and how many candidates each of its seekers should get from it.
#[derive(Clone, Copy)]
pub(super) struct Depth {
    splits: usize,
    candidates: usize,
    /// Whether most rows are old. Each is then a target in fewer clusters, which are wider to make up for it.
    is_mostly_old: bool,
}

/// A cluster that is still too large after this many splits is cut into pieces at random.
const SPLITS_MAX: usize = 8;
const LEADERS_MAX: usize = 1024;
/// The mean numbers of targets that the first split and the later ones aim for.
const TOP_CLUSTER_TARGETS: usize = 2000;
const LEAF_TARGETS: usize = 200;
const LEAF_TARGETS_MAX: usize = 512;
/// How many rows are sampled for each leader.
pub(super) const SAMPLE_PER_LEADER: usize = 8;

/// The candidates that a seeker gets from all its leaves together, counting repeats. It is in 30 leaves, and
/// gets from 2 to 16 in each.
pub(super) fn candidates_per_row(options: &IndexOptions) -> usize {
    options
        .build_list_size
        .max(2 * options.degree)
        .next_multiple_of(30)
        .clamp(60, 480)
}

impl Depth {
    pub fn whole(options: &IndexOptions, is_mostly_old: bool) -> Self {
        Self {
            splits: 0,
            is_mostly_old,
            candidates: candidates_per_row(options),
        }
    }

    pub fn fanout(self) -> Fanout {
        let (seekers, targets) = match (self.splits, self.is_mostly_old) {
            (0, false) => (10, 10),
            (0, true) => (10, 3),
            (1, false) => (3, 3),
            (1, true) => (3, 2),
            _ => (1, 1),
        };
        Fanout { seekers, targets }
    }

    pub fn deeper(self) -> Self {
        Self {
            splits: self.splits + 1,
            candidates: self.candidates.div_ceil(self.fanout().seekers),
            ..self
        }
    }

    /// How many leaders split a cluster of this many `targets`.
    pub fn leaders(self, targets: usize) -> usize {
        let fanout = self.fanout();
        let child_targets = match self.splits {
            0 => TOP_CLUSTER_TARGETS,
            _ => LEAF_TARGETS,
        };
        let leaders = (targets * fanout.targets / child_targets).max(4 * fanout.seekers);
        leaders.min(LEADERS_MAX).min(targets)
    }
}

/// Up to `count` of `rows`, chosen evenly with a jitter that depends on `seed`.
pub(super) fn sample(
    rows: impl Iterator<Item = Row>,
    total: usize,
    count: usize,
    seed: u64,
) -> Vec<Row> {
    let count = count.min(total);
    let position = |turn: usize| {
        let stratum = turn * total / count..(turn + 1) * total / count;
        stratum.start + splitmix64(splitmix64(seed) ^ turn as u64) as usize % stratum.len()
    };
    let mut positions = (0..count).map(position).peekable();
    let chosen = rows
        .enumerate()
        .filter(|(at, _)| positions.next_if_eq(at).is_some());
    chosen.map(|(_, row)| row).take(count).collect()
}

/// One thread's buffers for splitting clusters and searching leaves.
pub(super) struct Clusterer {
    dimensions: usize,
    rows: Tile,
    finder: Finder,
}

/// The codes of a window, and the codebook that made them.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub codes: &'a Codes,
    pub codebook: &'a Codebook,
}

impl Source<'_> {
    /// Sets `point` to the row as its code gives it, and returns the squared error of that.
    pub fn decode(self, row: Row, point: &mut [f32]) -> f32 {
        self.codebook
            .decode_for_building(self.codes.get(row), point)
            .unwrap_or_default()
    }

    pub fn push(self, tile: &mut Tile, rows: impl Iterator<Item = Row> + Clone) {
        self.codes
            .each(rows, |code| tile.push_code(self.codebook, code));
    }

    /// A point among `rows`. It is the median of three of them, so one outlier cannot move it far.
    fn origin(self, rows: &[Row], dimensions: usize) -> Vec<f32> {
        let [a, b, c] = [0, rows.len() / 2, rows.len() - 1].map(|at| {
            let mut point = vec![0.0; dimensions];
            self.decode(rows[at], &mut point);
            point
        });
        let median = |((a, b), c): ((f32, f32), f32)| a.min(b).max(a.max(b).min(c));
        a.into_iter().zip(b).zip(c).map(median).collect()
    }
}

impl Clusterer {
    pub fn new(dimensions: usize) -> Self {
        Self {
            dimensions,
            rows: Tile::new(dimensions),
            finder: Finder::default(),
        }
    }

    /// Makes up to `count` leaders by one round of k-means on `sample`, which has at least that many rows.
    /// Means split a cluster more evenly than rows do.
    pub fn leaders(&mut self, source: Source<'_>, sample: &[Row], count: usize) -> Result<Tile> {
        let origin = source.origin(sample, self.dimensions);
        let mut leaders = Tile::new(self.dimensions);
        leaders.reset(&origin);
        source.push(
            &mut leaders,
            (0..count).map(|at| sample[at * sample.len() / count]),
        );

        let sample: Vec<_> = sample
            .iter()
            .map(|&row| Tagged(row | Tagged::TARGET))
            .collect();
        let mut followers = vec![Vec::new(); count];
        let nearest_only = Fanout {
            seekers: 1,
            targets: 1,
        };
        self.assign(source, &leaders, &sample, nearest_only, |leader, tagged| {
            followers[leader].push(tagged.row());
            Ok(())
        })?;

        leaders.reset(&origin);
        let mut point = vec![0.0; self.dimensions];
        for rows in followers.iter().filter(|rows| !rows.is_empty()) {
            let mut mean = vec![0.0; self.dimensions];
            let weight = (rows.len() as f32).recip();
            for &row in rows {
                source.decode(row, &mut point);
                for (mean, value) in mean.iter_mut().zip(&point) {
                    *mean += weight * value;
                }
            }
            leaders.push_point(&mean);
        }
        Ok(leaders)
    }

    /// Calls `put` for each of `rows` with each leader that it goes with, and its roles there.
    pub fn assign(
        &mut self,
        source: Source<'_>,
        leaders: &Tile,
        rows: &[Tagged],
        fanout: Fanout,
        mut put: impl FnMut(usize, Tagged) -> Result<()>,
    ) -> Result<()> {
        let count = fanout.seekers.max(fanout.targets).min(leaders.len());
        for rows in rows.chunks(LANES) {
            self.rows.reset(leaders.origin());
            source.push(&mut self.rows, rows.iter().map(|tagged| tagged.row()));
            let seekers = (&self.rows, 0..rows.len());
            let nearest = self
                .finder
                .nearest(seekers, (leaders, leaders.len()), count);
            for (lane, tagged) in rows.iter().enumerate() {
                for (rank, leader) in nearest.of(lane).take(count).enumerate() {
                    let is_seeker = tagged.is_seeker() && rank < fanout.seekers;
                    let is_target = tagged.is_target() && rank < fanout.targets;
                    if let Some(tagged) = Tagged::new(tagged.row(), is_seeker, is_target) {
                        put(leader, tagged)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Calls `propose` with each seeker of `cluster` and each of its candidates.
    pub fn search(
        &mut self,
        source: Source<'_>,
        cluster: &[Tagged],
        depth: Depth,
        propose: &mut impl FnMut(Tagged, Tagged) -> Result<()>,
    ) -> Result<()> {
        let targets = cluster
            .iter()
            .filter(|tagged| tagged.is_target())
            .map(|tagged| tagged.row());
        let count = targets.clone().count();
        if count == 0 || !cluster.iter().any(|tagged| tagged.is_seeker()) {
            return Ok(());
        }
        if count <= LEAF_TARGETS_MAX {
            return self.search_leaf(source, cluster, depth.candidates, propose);
        }
        if depth.splits >= SPLITS_MAX {
            return cluster
                .chunks(LEAF_TARGETS_MAX)
                .try_for_each(|piece| self.search(source, piece, depth, propose));
        }
        let wanted = depth.leaders(count);
        let seed =
            u64::from(cluster[0].0) << 32 ^ (cluster.len() * SPLITS_MAX + depth.splits) as u64;
        let leaders = self.leaders(
            source,
            &sample(targets, count, wanted * SAMPLE_PER_LEADER, seed),
            wanted,
        )?;
        let mut children = vec![Vec::new(); leaders.len()];
        self.assign(
            source,
            &leaders,
            cluster,
            depth.fanout(),
            |leader, tagged| {
                children[leader].push(tagged);
                Ok(())
            },
        )?;
        drop(leaders);
        children
            .into_iter()
            .try_for_each(|child| self.search(source, &child, depth.deeper(), propose))
    }

    fn search_leaf(
        &mut self,
        source: Source<'_>,
        leaf: &[Tagged],
        candidates: usize,
        propose: &mut impl FnMut(Tagged, Tagged) -> Result<()>,
    ) -> Result<()> {
        let (targets, others): (Vec<Tagged>, Vec<Tagged>) =
            leaf.iter().partition(|tagged| tagged.is_target());
        let rows: Vec<Row> = targets.iter().map(|tagged| tagged.row()).collect();
        self.rows.reset(&source.origin(&rows, self.dimensions));
        source.push(&mut self.rows, rows.iter().copied());

        // A seeker that is also a target finds itself, so it asks for one more.
        let count = (candidates + 1).min(NEAREST_MAX).min(rows.len());
        let mut propose_found = |nearest: &Nearest, seekers: &[(usize, Tagged)]| {
            for (lane, &(position, seeker)) in seekers.iter().enumerate() {
                let found = nearest
                    .of(lane)
                    .take(count)
                    .filter(|&found| found != position);
                for found in found.take(candidates).filter(|_| seeker.is_seeker()) {
                    propose(seeker, targets[found])?;
                }
            }
            Ok::<_, crate::Error>(())
        };
        let mut own = Vec::from_iter(targets.iter().copied().enumerate());
        // Comparing all the targets with each other costs as much as having about half of them seek.
        if 2 * own.iter().filter(|(_, tagged)| tagged.is_seeker()).count() > own.len() {
            let blocks = self.finder.nearest_within(&self.rows, count);
            for (nearest, seekers) in blocks.iter().zip(own.chunks(LANES)) {
                propose_found(nearest, seekers)?;
            }
            own.clear();
        }
        // The seekers that are not targets are decoded behind the targets, a few at a time.
        let mut seekers = own
            .into_iter()
            .filter(|(_, tagged)| tagged.is_seeker())
            .map(|(position, tagged)| (Some(position), tagged))
            .chain(others.into_iter().map(|tagged| (None, tagged)));
        let mut group = Vec::with_capacity(LANES);
        loop {
            self.rows.numbers.truncate(rows.len());
            group.clear();
            for (position, tagged) in seekers.by_ref().take(LANES) {
                group.push((position.unwrap_or(self.rows.len()), tagged));
                if position.is_none() {
                    self.rows
                        .push_code(source.codebook, source.codes.get(tagged.row()));
                }
            }
            if group.is_empty() {
                return Ok(());
            }
            let positions = group.iter().map(|&(position, _)| position);
            let nearest =
                self.finder
                    .nearest((&self.rows, positions), (&self.rows, rows.len()), count);
            propose_found(nearest, &group)?;
        }
    }
}
