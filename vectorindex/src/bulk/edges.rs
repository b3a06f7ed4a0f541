//! The two stages that turn candidates into adjacency lists.
//!
//! The first prunes each new row's candidates, and gives every edge that it keeps a back edge. The second
//! joins each row's edges and back edges, prunes them again if they are too many, and commits the lists.
//!
//! An edge belongs to the highest level that both its rows are on. Each level's edges are pruned apart,
//! because RobustPrune would drop nearly every long edge in favour of a short one.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::build::{Build, Context, Worker};
use super::members::{Members, Row, Traits};
use super::parents::{self, Parents};
use super::sorter::{Bucket, Sorter};
use crate::records::{Adjacency, Key, Reader, pack_queue};
use crate::{Result, block_on};

/// A row that has more candidates than this, as only a hub can, is given an even sample of them.
const CANDIDATES_MAX: usize = 1024;
const JOB_ROWS: usize = 128;

/// Some rows, each with its candidates, in order of level and with no repeats.
#[derive(Default)]
struct Lists {
    rows: Vec<Listed>,
    candidates: Vec<Row>,
}

struct Listed {
    row: Row,
    candidates: std::ops::Range<usize>,
    /// Whether the codes of the row and of its candidates are needed.
    needs_codes: bool,
}

fn level_of_edge(members: &Members, from: Row, to: Row) -> usize {
    match members.traits(from).level() {
        0 => 0,
        level => level.min(members.traits(to).level()),
    }
}

impl Lists {
    /// Adds `row`, with the candidates that have been pushed since the last row. `needs_codes` is given those.
    fn finish_row(
        &mut self,
        members: &Members,
        row: Row,
        needs_codes: impl FnOnce(&[Row]) -> bool,
    ) {
        let start = self.rows.last().map_or(0, |last| last.candidates.end);
        let own = &mut self.candidates[start..];
        own.sort_unstable();
        let stride = own.len().div_ceil(CANDIDATES_MAX).max(1);
        let mut count = 0;
        for at in (0..own.len()).step_by(stride) {
            own[count] = own[at];
            count += usize::from(count == 0 || own[count - 1] != own[count]);
        }
        if members.traits(row).level() > 0 {
            own[..count].sort_by_key(|&other| level_of_edge(members, row, other));
        }
        self.candidates.truncate(start + count);
        self.rows.push(Listed {
            row,
            candidates: start..start + count,
            needs_codes: needs_codes(&self.candidates[start..]),
        });
    }

    fn of(&self, listed: &Listed) -> &[Row] {
        &self.candidates[listed.candidates.clone()]
    }
}

/// The candidates of `row` on each level, with that level.
fn by_level<'a>(
    members: &'a Members,
    row: Row,
    candidates: &'a [Row],
) -> impl Iterator<Item = (usize, &'a [Row])> {
    let level = move |&other: &Row| level_of_edge(members, row, other);
    candidates
        .chunk_by(move |a, b| level(a) == level(b))
        .map(move |same| (level(&same[0]), same))
}

/// How many edges a row chooses on `level`, and how many it may have with its back edges.
fn degrees(context: Context<'_>, level: usize) -> (usize, usize) {
    let degree = context.data.options.degree;
    match level {
        0 => (degree, degree + degree / 3),
        _ => ((degree / 4).max(3), (3 * degree / 8).max(4)),
    }
}

/// Reads the next few buckets of `sorter`, one on each thread, and has `list` make their [`Lists`].
fn read_lists<T: Send>(
    build: &mut Build,
    sorter: &Sorter,
    next_bucket: &mut usize,
    list: impl Fn(Context<'_>, &Bucket) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut buckets = *next_bucket..*next_bucket;
    let mut busy = 0;
    while busy < build.plan.threads && buckets.end < sorter.buckets() && buckets.len() < 64 {
        busy += usize::from(sorter.bucket_len(buckets.end) > 0);
        buckets.end += 1;
    }
    *next_bucket = buckets.end;
    let all = Mutex::new(Vec::new());
    build.each(buckets, |context, _, bucket| {
        let lists = list(context, &sorter.bucket(bucket)?)?;
        all.lock().push((bucket, lists));
        Ok(())
    })?;
    let mut all = all.into_inner();
    all.sort_unstable_by_key(|&(bucket, _)| bucket);
    Ok(all.into_iter().map(|(_, lists)| lists).collect())
}

/// Calls `work` with groups of `rows`, and the position of each group's first, once their codes are loaded.
fn each_group(
    build: &mut Build,
    rows: &[(&Listed, &[Row])],
    work: impl Fn(Context<'_>, &mut Worker, usize, &[(&Listed, &[Row])]) -> Result<()> + Sync,
) -> Result<()> {
    let mut first = 0;
    while first < rows.len() {
        let needs = rows[first..].iter().map(|&(listed, candidates)| {
            let count = if listed.needs_codes {
                candidates.len() + 1
            } else {
                0
            };
            (0..count).map(move |at| *candidates.get(at).unwrap_or(&listed.row))
        });
        let end = first + build.codes.load(needs)?;
        let groups = (first..)
            .step_by(JOB_ROWS)
            .zip(rows[first..end].chunks(JOB_ROWS));
        build.each(groups, |context, worker, (first, group)| {
            work(context, worker, first, group)
        })?;
        first = end;
    }
    Ok(())
}

/// The key of `row` among the edges. New rows come first, so that no list is committed before a list that
/// it leads to from the old graph.
fn edge_key(members: &Members, row: Row) -> u32 {
    row + u32::from(!members.traits(row).has(Traits::NEW)) * members.count()
}

pub(super) struct Pruning {
    candidates: Sorter,
    next_bucket: usize,
    edges: Sorter,
    asked_parents: Vec<AtomicU32>,
}

impl Pruning {
    pub fn new(build: &Build, candidates: Sorter) -> Self {
        let count = build.members.count();
        Self {
            candidates,
            next_bucket: 0,
            edges: build.sorter(2 * count, build.plan.bucket_bits),
            asked_parents: (0..count).map(AtomicU32::new).collect(),
        }
    }

    /// Returns the share of the stage that is done.
    pub fn step(&mut self, build: &mut Build) -> Result<f64> {
        let all = read_lists(
            build,
            &self.candidates,
            &mut self.next_bucket,
            |context, bucket| {
                let mut lists = Lists::default();
                for row in bucket
                    .keys
                    .clone()
                    .filter(|&row| !bucket.values(row).is_empty())
                {
                    lists.candidates.extend_from_slice(bucket.values(row));
                    lists.finish_row(context.members, row, |_| true);
                }
                Ok(lists)
            },
        )?;
        let rows: Vec<_> = all
            .iter()
            .flat_map(|lists| lists.rows.iter().map(|listed| (listed, lists.of(listed))))
            .collect();
        each_group(build, &rows, |context, worker, _, group| {
            let mut kept = Vec::new();
            group.iter().try_for_each(|&(listed, candidates)| {
                self.prune(context, worker, listed.row, candidates, &mut kept)
            })
        })?;
        Ok(self.next_bucket as f64 / self.candidates.buckets() as f64)
    }

    fn prune(
        &self,
        context: Context<'_>,
        worker: &mut Worker,
        row: Row,
        candidates: &[Row],
        kept: &mut Vec<Row>,
    ) -> Result<()> {
        let members = context.members;
        let mut parent = (f32::INFINITY, row);
        kept.clear();
        for (level, candidates) in by_level(members, row, candidates) {
            let mut ranked = worker.pruner.rank(context.source, row, candidates);
            let senior = ranked.find(|&(_, other)| parents::may_ask(members, row, other));
            drop(ranked);
            parent = senior
                .filter(|senior| senior.0 < parent.0)
                .unwrap_or(parent);
            worker
                .pruner
                .select(candidates, degrees(context, level).0, kept);
        }
        self.asked_parents[row as usize].store(parent.1, Relaxed);
        for &neighbour in &*kept {
            self.edges.push(&mut worker.buffer, row, neighbour)?;
            // The first of some copies stands for all. The others are reached through the reachability tree.
            if !members.traits(row).has(Traits::COPY) {
                self.edges
                    .push(&mut worker.buffer, edge_key(members, neighbour), row)?;
            }
        }
        Ok(())
    }

    /// `fallback` is the parent of the rows that found none to ask for.
    pub fn finish(self, build: &mut Build, fallback: Row) -> Result<Writing> {
        drop(self.candidates);
        build.flush(&self.edges)?;
        let asked = self
            .asked_parents
            .into_iter()
            .map(AtomicU32::into_inner)
            .collect();
        Ok(Writing {
            edges: self.edges,
            next_bucket: 0,
            parents: Parents::settle(&build.members, asked, fallback),
        })
    }
}

pub(super) struct Writing {
    edges: Sorter,
    next_bucket: usize,
    parents: Parents,
}

impl Writing {
    /// Commits the adjacency lists of some rows, and returns the share of the stage that is done.
    pub fn step(&mut self, build: &mut Build) -> Result<f64> {
        let reader = &block_on(Reader::latest(&build.data))?;
        let shard = build.shard;
        let all = read_lists(
            build,
            &self.edges,
            &mut self.next_bucket,
            |context, bucket| gather(context, reader, shard, bucket, &self.parents),
        )?;
        let rows: Vec<_> = all
            .iter()
            .flat_map(|(lists, _)| lists.rows.iter().map(|listed| (listed, lists.of(listed))))
            .collect();
        let kept: Vec<_> = all.iter().flat_map(|(_, kept)| kept).collect();

        let encoded = Mutex::new(Vec::new());
        each_group(build, &rows, |context, worker, first, group| {
            let mut neighbours = Vec::new();
            let encode = |(&(listed, candidates), &kept): (_, &&Adjacency)| {
                neighbours.clear();
                cut_to_degree(context, worker, listed, candidates, &mut neighbours);
                (
                    listed.row,
                    self.encode(context.members, listed.row, &neighbours, kept),
                )
            };
            let lists: Vec<_> = group.iter().zip(&kept[first..]).map(encode).collect();
            encoded.lock().push((first, lists));
            Ok(())
        })?;

        let mut encoded = encoded.into_inner();
        encoded.sort_unstable_by_key(|&(first, _)| first);
        let data = &build.data;
        let mut batch = data.store.buffered_batch();
        let (mut new, mut old) = (Vec::new(), Vec::new());
        for (row, list) in encoded.into_iter().flat_map(|(_, lists)| lists) {
            let key = Key::new(shard, build.members.id(row));
            batch.put(&data.edges, key, list);
            match build.members.traits(row).has(Traits::NEW) {
                true => new.push(key),
                false => old.push(key),
            }
        }
        pack_queue::add(reader, &mut batch, &new);
        pack_queue::invalidate(reader, &mut batch, &old);
        batch.commit()?;
        Ok(self.next_bucket as f64 / self.edges.buckets() as f64)
    }

    fn encode(&self, members: &Members, row: Row, neighbours: &[Row], kept: &Adjacency) -> Vec<u8> {
        let id = |row| members.id(row);
        let new_children = self.parents.children(row).map(id);
        let children: Vec<_> = kept.children.iter().copied().chain(new_children).collect();
        let neighbours: Vec<_> = neighbours
            .iter()
            .copied()
            .map(id)
            .chain(kept.neighbours.iter().copied())
            .collect();
        let mut bytes = Vec::new();
        Adjacency::encode_parts(
            kept.parent.or(self.parents.parent(row).map(id)),
            &children,
            &neighbours,
            &mut bytes,
        );
        bytes
    }
}

/// The rows of `bucket` whose lists change, each with all its edges to members. It also returns what else
/// each row's stored list has, which is kept as it is.
fn gather(
    context: Context<'_>,
    reader: &Reader,
    shard: crate::Shard,
    bucket: &Bucket,
    parents: &Parents,
) -> Result<(Lists, Vec<Adjacency>)> {
    let members = context.members;
    let row_of = |key| key % members.count();
    let changes = |&key: &u32| {
        let row = row_of(key);
        key == edge_key(members, row)
            && (members.traits(row).is_linked_now()
                || !bucket.values(key).is_empty()
                || parents.children(row).next().is_some())
    };
    let keys: Vec<u32> = bucket.keys.clone().filter(changes).collect();
    let old = keys.iter().filter(|&&key| key >= members.count());
    let old: Vec<Key> = old
        .map(|&key| Key::new(shard, members.id(row_of(key))))
        .collect();
    let mut kept = vec![Adjacency::default(); keys.len() - old.len()];
    kept.extend(
        block_on(reader.adjacency_lists(&old))?
            .into_iter()
            .map(Option::unwrap_or_default),
    );

    let mut lists = Lists::default();
    for (key, kept) in keys.into_iter().zip(&mut kept) {
        lists.candidates.extend_from_slice(bucket.values(key));
        kept.neighbours.retain(|&id| {
            let live = members
                .row(id)
                .filter(|&other| !members.traits(other).has(Traits::DELETED));
            lists.candidates.extend(live);
            live.is_none()
        });
        kept.neighbours.shrink_to_fit();
        let row = row_of(key);
        lists.finish_row(members, row, |candidates| {
            by_level(members, row, candidates)
                .any(|(level, same)| same.len() > degrees(context, level).1)
        });
    }
    Ok((lists, kept))
}

/// Adds `candidates` to `neighbours`. Those of a level that has too many are pruned.
fn cut_to_degree(
    context: Context<'_>,
    worker: &mut Worker,
    listed: &Listed,
    candidates: &[Row],
    neighbours: &mut Vec<Row>,
) {
    for (level, same) in by_level(context.members, listed.row, candidates) {
        let degree_max = degrees(context, level).1;
        if same.len() <= degree_max {
            neighbours.extend_from_slice(same);
        } else {
            drop(worker.pruner.rank(context.source, listed.row, same));
            worker.pruner.select(same, degree_max, neighbours);
        }
    }
}
