//! Compares an index's terms with each other, and looks for rows that no walk can reach.

use std::collections::BTreeMap;
use std::sync::Arc;

use roaring::RoaringTreemap;

use crate::blocking::block_on;
use crate::store::{Keyspace, Snapshot};
use crate::terms::meta::{self, ShardState};
use crate::terms::{Adjacency, Id, Key, Reader, Terms, pending};
use crate::{DocumentId, Result, Shard};

/// How many problems, and how many unreachable rows, are named.
const NAMED_MAX: usize = 100;

/// What [`Index::check`](crate::Index::check) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checked {
    /// The vectors that were read.
    pub rows: u64,
    /// Terms that contradict each other: the first hundred. A sound index has none.
    pub problems: Vec<String>,
    /// The edges in the graph.
    pub edges: u64,
    /// Those that lead to deleted rows, and wait for the sweep.
    pub dangling_edges: u64,
    /// The rows that no path from a start point leads to. Only a scan finds them. While there is a
    /// backlog, the repairs that are in it may reconnect some.
    pub unreachable_rows: u64,
    /// The first hundred of them.
    pub unreachable: Vec<(Shard, DocumentId)>,
}

impl Checked {
    fn problem(&mut self, problem: std::fmt::Arguments<'_>) {
        if self.problems.len() < NAMED_MAX {
            self.problems.push(problem.to_string());
        }
    }

    fn compare(&mut self, what: &str, tally: u64, found: u64) {
        if tally != found {
            self.problem(format_args!(
                "the count of {what} is {tally}, and there are {found}"
            ));
        }
    }

    fn blame(&mut self, shard: Shard, rows: RoaringTreemap, fault: &str) {
        for id in rows.iter().take(NAMED_MAX) {
            self.problem(format_args!("{} {fault}", Key::new(shard, id)));
        }
    }
}

/// The rows of one shard that have each kind of term.
#[derive(Default)]
struct Rows {
    stored: RoaringTreemap,
    coded: RoaringTreemap,
    linked: RoaringTreemap,
    pending: RoaringTreemap,
    wards: RoaringTreemap,
}

pub(crate) fn run(terms: &Arc<Terms>, snapshot: &Snapshot) -> Result<Checked> {
    let reader = &block_on(Reader::new(terms, snapshot.clone()))?;
    let (mut checked, mut shards) = (Checked::default(), BTreeMap::<Shard, Rows>::new());

    each(reader, &terms.vectors, |key, bytes| {
        shards
            .entry(key.shard())
            .or_default()
            .stored
            .insert(key.id());
        checked.rows += 1;
        let (vector, code) = (
            terms.decode_vector(key, bytes),
            snapshot.get(&terms.codes, key)?,
        );
        match (vector, code, &reader.schemas) {
            (Err(_), ..) => checked.problem(format_args!("{key} has a malformed vector")),
            (Ok(vector), Some(code), Some(schemas)) if schemas.describe(&code, &vector) => {}
            (_, Some(_), _) => checked.problem(format_args!(
                "{key} has a code that does not match its vector"
            )),
            (_, None, _) => {}
        }
        Ok(())
    })?;
    each(reader, &terms.codes, |key, _| {
        shards
            .entry(key.shard())
            .or_default()
            .coded
            .insert(key.id());
        Ok(())
    })?;
    each(reader, &terms.edges, |key, list| {
        let rows = shards.entry(key.shard()).or_default();
        rows.linked.insert(key.id());
        match Adjacency::decode(list) {
            Some(list) => {
                checked.edges += list.ids().count() as u64;
                checked.dangling_edges +=
                    list.ids().filter(|&id| !rows.stored.contains(id)).count() as u64;
                rows.wards.extend(list.wards);
            }
            None => checked.problem(format_args!("{key} has a malformed adjacency list")),
        }
        Ok(())
    })?;
    let mut backlog = 0;
    for entry in snapshot.iter(&terms.pending) {
        let (key, ids) = pending::parse(terms, &entry?)?;
        backlog += ids.len() as u64;
        shards.entry(key.shard()).or_default().pending.extend(ids);
    }

    checked.compare("rows", reader.summary.rows, checked.rows);
    checked.compare("pending rows", reader.summary.backlog, backlog);
    for (&shard, rows) in &shards {
        check_shard(reader, shard, rows, &mut checked)?;
    }
    Ok(checked)
}

fn each(
    reader: &Reader,
    keyspace: &Keyspace,
    mut visit: impl FnMut(Key, &[u8]) -> Result<()>,
) -> Result<()> {
    reader.snapshot.iter(keyspace).try_for_each(|entry| {
        let entry = entry?;
        visit(reader.terms.parse_key(entry.key())?, entry.value())
    })
}

fn check_shard(reader: &Reader, shard: Shard, rows: &Rows, checked: &mut Checked) -> Result<()> {
    let Rows {
        stored,
        coded,
        linked,
        pending,
        wards,
    } = rows;
    let state = block_on(ShardState::read(&reader.terms, &reader.snapshot, shard))?;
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
        linked - coded - pending,
        "is deleted, and still in the graph",
    );
    if state.has_graph {
        checked.blame(
            shard,
            coded - linked - pending,
            "is neither in the graph nor waiting for it",
        );
        let starts = block_on(meta::read_starts(&reader.terms, &reader.snapshot, shard))?;
        let unreachable = (linked & coded)
            - pending
            - reachable(reader, shard, starts.iter(), coded, |list| {
                list.ids().collect()
            })?;
        if pending.is_empty() {
            let guarded = reachable(reader, shard, starts.iter().take(1), linked, |list| {
                list.wards
            })?;
            checked.blame(shard, linked - guarded, "is outside the tree of wards");
            checked.blame(shard, wards - linked, "is a ward, and not in the graph");
        }
        checked.unreachable_rows += unreachable.len();
        let room = NAMED_MAX - checked.unreachable.len();
        checked.unreachable.extend(
            unreachable
                .iter()
                .take(room)
                .map(|id| (shard, DocumentId(id))),
        );
    }
    Ok(())
}

/// The rows to which the edges that `follow` picks lead from `starts`, through `passable` rows.
fn reachable<'a>(
    reader: &Reader,
    shard: Shard,
    starts: impl Iterator<Item = &'a Id>,
    passable: &RoaringTreemap,
    follow: fn(Adjacency) -> Vec<Id>,
) -> Result<RoaringTreemap> {
    let mut next = starts.collect::<RoaringTreemap>() & passable;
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
            // A malformed list has been reported already.
            let visit = |_, list: &[u8]| {
                ends.extend(follow(Adjacency::decode(list).unwrap_or_default()));
                Some(())
            };
            block_on(reader.each(&reader.terms.edges, &keys, visit))?;
            next.extend(
                ends.into_iter()
                    .filter(|&id| !reached.contains(id) && passable.contains(id)),
            );
        }
    }
    Ok(reached)
}
