//! Supplies the reads of a beam search over [packed records](crate::packed).
//!
//! An edge's 1-bit estimate is rough, and each edge to a row errs in its own way. So a row is in the frontier once
//! for each edge that leads to it, and enters the candidate list by the best of those estimates. Expanding a row
//! gives a much better distance, and the search's result is the rows that it has expanded.

use std::sync::atomic::Ordering::Relaxed;

use diskann::ANNResult;
use diskann::graph::glue::{HybridPredicate, SearchAccessor};
use diskann::provider::HasId;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::copies::Copies;
use super::frontier::{Frontier, Group};
use super::visited::Visited;
use super::{Candidate, Goal, Session};
use crate::packed::{Estimates, PackedQuery, Record};
use crate::quantizer::Estimate;
use crate::records::{Adjacency, Id, Key, meta};
use crate::{Metric, Result};

/// An edge whose estimate is within this many deviations of its row's distance may lead to a copy of the row.
const COPY_DEVIATIONS: f32 = 4.0;
/// The entry record's estimates get at most one slot of the candidate list in this many. Its edges are long, so
/// the estimates are rough, and those of one cluster err together. If they are too good, they would fill the list.
const ENTRY_SLOTS_SHARE: usize = 4;

/// The parameters and the result of one search.
pub(crate) struct PackedGoal<'a> {
    pub goal: Goal<'a>,
    pub query: &'a PackedQuery,
    /// The rows that the search has expanded, in no order.
    pub found: Mutex<Vec<Candidate>>,
}

pub(super) struct PackedSearch<'a> {
    session: &'a Session,
    goal: &'a PackedGoal<'a>,
    /// The rows that have left the frontier.
    seen: Visited,
    frontier: Frontier,
    /// For each group of the frontier, the row whose edges it has, if it came from a record.
    sources: Vec<Option<Estimate>>,
    /// How many of the frontier's first groups came from the entry record, and how many more of their rows may
    /// enter the candidate list.
    entry_groups: usize,
    entry_slots: usize,
    copies: Copies,
    /// The rows that have entered the frontier by their codes.
    coded: FxHashSet<Id>,
    /// The rows that are being expanded, and whether each has a record.
    keys: Vec<Key>,
    is_packed: Vec<bool>,
    estimates: Vec<Estimates>,
    found: Vec<Candidate>,
    code_reads: u64,
    row_reads: u64,
}

impl<'a> PackedSearch<'a> {
    pub fn new(session: &'a Session, goal: &'a PackedGoal<'a>) -> Self {
        let Goal { list_size, k, .. } = goal.goal;
        Self {
            session,
            goal,
            seen: Visited::with_capacity(2 * list_size + 32),
            frontier: Frontier::new(list_size),
            sources: Vec::with_capacity(3 * list_size + 32),
            entry_groups: 0,
            entry_slots: (list_size / ENTRY_SLOTS_SHARE).max(super::beam_width(list_size)),
            copies: Copies::new(list_size, k),
            coded: FxHashSet::default(),
            keys: Vec::new(),
            is_packed: Vec::new(),
            estimates: Vec::new(),
            found: Vec::with_capacity(2 * list_size + 32),
            code_reads: 0,
            row_reads: 0,
        }
    }

    /// Calls `report` with the next beam.
    fn report(&mut self, mut report: impl FnMut(Id, f32)) {
        self.sources.resize(self.frontier.groups(), None);
        let mut wanted = super::beam_width(self.goal.goal.list_size);
        while wanted > 0
            && let Some(row) = self.frontier.take_nearest()
        {
            let is_entry = row.group < self.entry_groups;
            if self.seen.contains(row.id) || (is_entry && self.entry_slots == 0) {
                continue;
            }
            self.entry_slots -= usize::from(is_entry);
            self.seen.insert(row.id);
            // Copies have equal codes, but the edges to them only have nearly equal estimates.
            let is_admitted = match self.sources[row.group] {
                None => self.copies.admit(row.distance),
                Some(source) => {
                    let is_copy = (row.distance - source.distance).abs()
                        <= COPY_DEVIATIONS * source.deviation;
                    !is_copy || self.copies.admit(source.distance)
                }
            };
            if is_admitted {
                report(row.id, row.distance);
                wanted -= 1;
            }
        }
    }

    /// Expands those of `self.keys` that have a record, and leaves only the others in it.
    async fn expand_packed(&mut self) -> Result<()> {
        let Self {
            keys,
            is_packed,
            estimates,
            frontier,
            sources,
            seen,
            found,
            ..
        } = self;
        let (reader, query) = (&self.session.reader, self.goal.query);
        is_packed.clear();
        is_packed.resize(keys.len(), false);
        let visit = |at: usize, bytes: &[u8]| {
            let record = Record::parse(bytes, query.width())?;
            let own = query.measure(record, estimates);
            is_packed[at] = true;
            found.push(Candidate::new(keys[at].id(), own));
            for (number, &distances) in estimates.iter().enumerate() {
                let ids = record.ids_of_group(number);
                let mut group = Group { distances, ids };
                group.remove(|id| seen.contains(id));
                frontier.add_group(group);
            }
            sources.resize(frontier.groups(), Some(own));
            Some(())
        };
        reader
            .each(&reader.data.packed().records, keys, visit)
            .await?;
        let mut is_packed = is_packed.iter();
        keys.retain(|_| is_packed.next() == Some(&false));
        Ok(())
    }

    /// Expands `self.keys` as the compact layout does. A row that has no code has been deleted.
    async fn expand_unpacked(&mut self) -> Result<()> {
        let Self {
            keys,
            seen,
            coded,
            found,
            ..
        } = self;
        let (reader, goal) = (&self.session.reader, &self.goal.goal);
        let note = |at: usize, code: &[u8]| {
            found.push(Candidate::new(
                keys[at].id(),
                goal.prepared.get().estimate(code)?,
            ));
            Some(())
        };
        reader.each(&reader.data.codes, keys, note).await?;
        let mut targets = Vec::new();
        let follow = |_, list: &[u8]| Adjacency::decode_targets(list, &mut targets).map(drop);
        reader.each(&reader.data.edges, keys, follow).await?;
        targets.retain(|&id| !seen.contains(id) && coded.insert(id));
        let neighbours = self.session.keys(targets);
        self.code_reads += keys.len() as u64;
        self.offer_by_codes(&neighbours).await
    }

    async fn offer_by_codes(&mut self, keys: &[Key]) -> Result<()> {
        let (reader, prepared) = (&self.session.reader, self.goal.goal.prepared.get());
        self.code_reads += keys.len() as u64;
        let frontier = &mut self.frontier;
        let add = |at: usize, distance| frontier.add(keys[at].id(), distance);
        reader.distances(prepared, keys, add).await?;
        self.frontier.close_group();
        Ok(())
    }

    /// Adds the entry points to the frontier: by their packed record, or else by their codes.
    async fn enter(&mut self) -> Result<()> {
        let Self {
            frontier,
            estimates,
            ..
        } = self;
        let (Session { reader, shard, .. }, query) = (self.session, self.goal.query);
        let offer = |bytes: &[u8]| {
            let record = Record::parse(bytes, query.width())?;
            query.measure(record, estimates);
            for (number, &distances) in estimates.iter().enumerate() {
                let ids = record.ids_of_group(number);
                frontier.add_group(Group { distances, ids });
            }
            Some(())
        };
        // Under the inner product some entry points are far from the origin, and one bit is too rough for those.
        let is_product = reader.data.options.metric == Metric::DotProduct;
        if !is_product && meta::visit_entry_record(reader, *shard, offer).await? {
            self.entry_groups = self.frontier.groups();
            return Ok(());
        }
        let entry_points = meta::read_entry_points(&reader.data, &reader.snapshot, *shard).await?;
        Box::pin(self.offer_by_codes(&self.session.keys(entry_points))).await
    }
}

impl Drop for PackedSearch<'_> {
    fn drop(&mut self) {
        self.session.code_reads.fetch_add(self.code_reads, Relaxed);
        self.session
            .adjacency_reads
            .fetch_add(self.row_reads, Relaxed);
        *self.goal.found.lock() = std::mem::take(&mut self.found);
    }
}

impl HasId for PackedSearch<'_> {
    type Id = Id;
}

impl SearchAccessor for PackedSearch<'_> {
    /// The entry points are reported like any other rows.
    async fn starting_points(&self) -> ANNResult<Vec<Id>> {
        Ok(Vec::new())
    }

    async fn num_starting_points(&self) -> ANNResult<usize> {
        Ok(0)
    }

    async fn start_point_distances<F>(&mut self, report: F) -> ANNResult<()>
    where
        F: FnMut(Id, f32) + Send,
    {
        let session = self.session;
        self.enter().await.map_err(|error| session.fail(error))?;
        self.report(report);
        Ok(())
    }

    async fn expand_beam<I, U, F>(&mut self, ids: I, _: U, report: F) -> ANNResult<()>
    where
        I: Iterator<Item = Id> + Send,
        U: HybridPredicate<Id> + Send + Sync,
        F: FnMut(Id, f32) + Send,
    {
        let session = self.session;
        self.keys.clear();
        self.keys.extend(ids.map(|id| Key::new(session.shard, id)));
        self.row_reads += self.keys.len() as u64;
        self.expand_packed()
            .await
            .map_err(|error| session.fail(error))?;
        if !self.keys.is_empty() {
            let expanded = Box::pin(self.expand_unpacked()).await;
            expanded.map_err(|error| session.fail(error))?;
        }
        self.report(report);
        Ok(())
    }

    fn terminate_early(&mut self) -> bool {
        self.row_reads >= super::expansions_max(self.goal.goal.list_size)
    }
}
