//! The integrity check: verifies that an index's records agree with each other, and looks for rows
//! that no beam search can reach.

use std::collections::BTreeMap;
use std::sync::Arc;

use roaring::RoaringTreemap;

use crate::blocking::block_on;
use crate::packed::{self, Record};
use crate::records::meta::{self, ShardState};
use crate::records::{Adjacency, Id, IndexData, Key, Reader, link_queue};
use crate::store::{Keyspace, Snapshot};
use crate::{DocumentId, Result, Shard};

/// The most problems, and the most unreachable rows, that a report lists.
const NAMED_MAX: usize = 100;

/// What [`Index::check`](crate::Index::check) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checked {
    /// The number of vectors that were read.
    pub rows: u64,
    /// Descriptions of records that contradict each other, up to the first 100. A sound index has
    /// none.
    pub problems: Vec<String>,
    /// The number of edges in the graph.
    pub edges: u64,
    /// The number of edges that lead to deleted rows. Searches skip them, and background work
    /// removes them in time.
    pub dangling_edges: u64,
    /// The number of rows that no path from an entry point leads to, so that only a scan finds
    /// them. While the index has a backlog, the repairs still to be done may reconnect some.
    pub unreachable_rows: u64,
    /// The first 100 unreachable rows.
    pub unreachable: Vec<(Shard, DocumentId)>,
}

impl Checked {
    fn problem(&mut self, problem: std::fmt::Arguments<'_>) {
        if self.problems.len() < NAMED_MAX {
            self.problems.push(problem.to_string());
        }
    }

    fn compare(&mut self, what: &str, counter: u64, found: u64) {
        if counter != found {
            self.problem(format_args!(
                "the count of {what} is {counter}, and there are {found}"
            ));
        }
    }

    /// Reports `fault` as a problem of each of `rows`.
    fn blame(&mut self, shard: Shard, rows: RoaringTreemap, fault: &str) {
        for id in rows.iter().take(NAMED_MAX) {
            self.problem(format_args!("{} {fault}", Key::new(shard, id)));
        }
    }
}

/// The rows of one shard that have each kind of record.
#[derive(Default)]
struct Rows {
    stored: RoaringTreemap,
    coded: RoaringTreemap,
    linked: RoaringTreemap,
    queued: RoaringTreemap,
    children: RoaringTreemap,
    packed: RoaringTreemap,
    unpacked: RoaringTreemap,
}

pub(crate) fn run(data: &Arc<IndexData>, snapshot: &Snapshot) -> Result<Checked> {
    let reader = &block_on(Reader::new(data, snapshot.clone()))?;
    let (mut checked, mut shards) = (Checked::default(), BTreeMap::<Shard, Rows>::new());

    each(reader, &data.vectors, |key, bytes| {
        shards
            .entry(key.shard())
            .or_default()
            .stored
            .insert(key.id());
        checked.rows += 1;
        let (vector, code) = (
            data.decode_vector(key, bytes),
            snapshot.get(&data.codes, key)?,
        );
        match (vector, code, &reader.codebooks) {
            (Err(_), ..) => checked.problem(format_args!("{key} has a malformed vector")),
            (Ok(vector), Some(code), Some(codebooks)) if codebooks.describe(&code, &vector) => {}
            (_, Some(_), _) => checked.problem(format_args!(
                "{key} has a code that does not match its vector"
            )),
            (_, None, _) => {}
        }
        Ok(())
    })?;
    each(reader, &data.codes, |key, _| {
        shards
            .entry(key.shard())
            .or_default()
            .coded
            .insert(key.id());
        Ok(())
    })?;
    each(reader, &data.edges, |key, adjacency| {
        let rows = shards.entry(key.shard()).or_default();
        rows.linked.insert(key.id());
        match Adjacency::decode(adjacency) {
            Some(adjacency) => {
                checked.edges += adjacency.ids().count() as u64;
                checked.dangling_edges += adjacency
                    .ids()
                    .filter(|&id| !rows.stored.contains(id))
                    .count() as u64;
                rows.children.extend(adjacency.children);
            }
            None => checked.problem(format_args!("{key} has a malformed adjacency list")),
        }
        Ok(())
    })?;
    let mut backlog = 0;
    for entry in snapshot.iter(&data.link_queue) {
        let (key, ids) = link_queue::parse(data, &entry?)?;
        backlog += ids.len() as u64;
        shards.entry(key.shard()).or_default().queued.extend(ids);
    }

    if data.may_be_packed() {
        check_packed(reader, &mut shards, &mut checked)?;
    }

    checked.compare("rows", reader.summary.rows, checked.rows);
    checked.compare("queued rows", reader.summary.backlog, backlog);
    for (&shard, rows) in &shards {
        check_shard(reader, shard, rows, &mut checked)?;
    }
    Ok(checked)
}

/// Compares each packed record with its row's adjacency list, and notes which rows have or await one.
fn check_packed(
    reader: &Reader,
    shards: &mut BTreeMap<Shard, Rows>,
    checked: &mut Checked,
) -> Result<()> {
    let (data, packing) = (&reader.data, reader.summary.packing);
    each(reader, &data.packed().records, |key, bytes| {
        shards
            .entry(key.shard())
            .or_default()
            .packed
            .insert(key.id());
        let list = reader.snapshot.get(&data.edges, key)?;
        let list = list
            .and_then(|list| Adjacency::decode(&list))
            .filter(|_| packing.is_some());
        let record = Record::parse(bytes, packed::width(&data.rotation));
        if !record
            .zip(list)
            .is_some_and(|(record, list)| record.ids().eq(list.distinct_ids()))
        {
            checked.problem(format_args!(
                "{key} has a packed record that does not match its adjacency list"
            ));
        }
        Ok(())
    })?;
    let mut unpacked = 0;
    for entry in reader.snapshot.iter(&data.packed().queue) {
        let (key, ids) = link_queue::parse(data, &entry?)?;
        unpacked += ids.len() as u64;
        shards.entry(key.shard()).or_default().unpacked.extend(ids);
    }
    checked.compare("rows to be packed", reader.summary.unpacked, unpacked);
    if packing.is_some_and(|packing| packing.listing_from.is_none()) {
        for (&shard, rows) in shards.iter() {
            let missing = &rows.linked - &rows.packed - &rows.unpacked - &rows.queued;
            checked.blame(shard, missing, "is neither packed nor waiting for that");
        }
    }
    Ok(())
}

/// Calls `visit` with every key and value of `keyspace`.
fn each(
    reader: &Reader,
    keyspace: &Keyspace,
    mut visit: impl FnMut(Key, &[u8]) -> Result<()>,
) -> Result<()> {
    reader.snapshot.iter(keyspace).try_for_each(|entry| {
        let entry = entry?;
        visit(reader.data.parse_key(entry.key())?, entry.value())
    })
}

fn check_shard(reader: &Reader, shard: Shard, rows: &Rows, checked: &mut Checked) -> Result<()> {
    let Rows {
        stored,
        coded,
        linked,
        queued,
        children,
        ..
    } = rows;
    let state = block_on(ShardState::read(&reader.data, &reader.snapshot, shard))?;
    checked.compare(
        &format!("rows in shard {}", shard.0),
        state.rows,
        stored.len(),
    );
    checked.blame(shard, coded - stored, "has a code and no vector");
    if reader.summary.progress.is_quantized() {
        checked.blame(shard, stored - coded, "has no code");
    }
    checked.blame(
        shard,
        linked - coded - queued,
        "is deleted, and still in the graph",
    );
    if state.has_graph {
        checked.blame(
            shard,
            coded - linked - queued,
            "is neither in the graph nor waiting for it",
        );
        let entry_points = block_on(meta::read_entry_points(
            &reader.data,
            &reader.snapshot,
            shard,
        ))?;
        let unreachable = (linked & coded)
            - queued
            - reachable(reader, shard, entry_points.iter(), coded, |adjacency| {
                adjacency.ids().collect()
            })?;
        if queued.is_empty() {
            let in_tree = reachable(
                reader,
                shard,
                entry_points.iter().take(1),
                linked,
                |adjacency| adjacency.children,
            )?;
            checked.blame(shard, linked - in_tree, "is outside the reachability tree");
            checked.blame(
                shard,
                children - linked,
                "is a child in the reachability tree, and not in the graph",
            );
        }
        checked.unreachable_rows += unreachable.len();
        let names_left = NAMED_MAX - checked.unreachable.len();
        checked.unreachable.extend(
            unreachable
                .iter()
                .take(names_left)
                .map(|id| (shard, DocumentId(id))),
        );
    }
    Ok(())
}

/// The rows that a breadth-first search reaches from `entry_points`. It visits only `passable`
/// rows, and `follow` picks which edges of an adjacency list it takes.
fn reachable<'a>(
    reader: &Reader,
    shard: Shard,
    entry_points: impl Iterator<Item = &'a Id>,
    passable: &RoaringTreemap,
    follow: fn(Adjacency) -> Vec<Id>,
) -> Result<RoaringTreemap> {
    let mut next = entry_points.collect::<RoaringTreemap>() & passable;
    let mut reached = RoaringTreemap::new();
    while !next.is_empty() {
        reached |= &next;
        let mut ids = std::mem::take(&mut next).into_iter().peekable();
        while ids.peek().is_some() {
            let keys: Vec<Key> = ids
                .by_ref()
                .take(1024)
                .map(|id| Key::new(shard, id))
                .collect();
            let mut ends = Vec::<Id>::new();
            // A malformed adjacency list has been reported already.
            let visit = |_, adjacency: &[u8]| {
                ends.extend(follow(Adjacency::decode(adjacency).unwrap_or_default()));
                Some(())
            };
            block_on(reader.each(&reader.data.edges, &keys, visit))?;
            next.extend(
                ends.into_iter()
                    .filter(|&id| !reached.contains(id) && passable.contains(id)),
            );
        }
    }
    Ok(reached)
}
