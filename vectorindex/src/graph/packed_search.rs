//! Supplies the reads of a beam search over [packed records](crate::packed).
//!
//! An edge's 1-bit estimate is rough, and each edge to a row errs in its own way. So a row may enter the candidate
//! list once for each edge that leads to it, until it is expanded. The list holds *tickets* in place of ids, since
//! the `diskann` crate wants each of its entries to be distinct. Expanding a row gives a much better distance,
//! and the search's result is the rows that it has expanded.

use std::sync::atomic::Ordering::Relaxed;

use diskann::ANNResult;
use diskann::graph::glue::{HybridPredicate, SearchAccessor};
use diskann::provider::HasId;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::bar::Bar;
use super::copies::Copies;
use super::visited::Visited;
use super::{Candidate, Goal, Session};
use crate::Result;
use crate::packed::{Estimates, GROUP_EDGES, PackedQuery, Record};
use crate::records::{Adjacency, Id, Key, meta};

/// An edge whose estimate is within this many deviations of its row's distance may lead to a copy of the row.
const COPY_DEVIATIONS: f32 = 4.0;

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
    expanded: Visited,
    /// The row of each ticket.
    tickets: Vec<Id>,
    bar: Bar,
    copies: Copies,
    /// The rows that must not enter the list again: copies, and those that entered by their codes.
    listed_once: FxHashSet<Id>,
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
            expanded: Visited::with_capacity(2 * list_size + 32),
            tickets: Vec::with_capacity(8 * list_size + 64),
            bar: Bar::new(list_size, super::beam_width(list_size)),
            copies: Copies::new(list_size, k),
            listed_once: FxHashSet::default(),
            keys: Vec::new(),
            is_packed: Vec::new(),
            estimates: Vec::new(),
            found: Vec::with_capacity(2 * list_size + 32),
            code_reads: 0,
            row_reads: 0,
        }
    }

    fn report(&mut self, taken: usize, mut report: impl FnMut(Id, f32)) {
        let Self { bar, tickets, .. } = self;
        bar.report(taken, |id, distance| {
            report(tickets.len() as Id, distance);
            tickets.push(id);
        });
    }

    /// Expands those of `self.keys` that have a record, and leaves only the others in it.
    async fn expand_packed(&mut self) -> Result<()> {
        let Self {
            keys,
            is_packed,
            estimates,
            bar,
            expanded,
            copies,
            listed_once,
            found,
            ..
        } = self;
        let (reader, query) = (&self.session.reader, self.goal.query);
        let limit = bar.get();
        is_packed.clear();
        is_packed.resize(keys.len(), false);
        let visit = |at: usize, bytes: &[u8]| {
            let record = Record::parse(bytes, query.width())?;
            let own = query.measure(record, limit, estimates);
            is_packed[at] = true;
            found.push(Candidate::new(keys[at].id(), own));
            for (group, estimates) in estimates.iter().enumerate() {
                let mut nearer = estimates.below_limit;
                while nearer != 0 {
                    let lane = nearer.trailing_zeros() as usize;
                    nearer &= nearer - 1;
                    let (id, distance) = (
                        record.id(group * GROUP_EDGES + lane),
                        estimates.distances[lane],
                    );
                    let is_copy =
                        (distance - own.distance).abs() <= COPY_DEVIATIONS * own.deviation;
                    if expanded.contains(id)
                        || (is_copy && !(listed_once.insert(id) && copies.admit(own.distance)))
                    {
                        continue;
                    }
                    bar.offer(distance, id);
                }
            }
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
            expanded,
            listed_once,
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
        let mut neighbours = Vec::new();
        let mut add = |id| {
            if !expanded.contains(id) && listed_once.insert(id) {
                neighbours.push(Key::new(self.session.shard, id));
            }
        };
        let follow = |_, list: &[u8]| Adjacency::visit(list, &mut add).map(drop);
        reader.each(&reader.data.edges, keys, follow).await?;
        self.code_reads += keys.len() as u64;
        self.offer_by_codes(&neighbours).await
    }

    async fn offer_by_codes(&mut self, keys: &[Key]) -> Result<()> {
        let Self { bar, copies, .. } = self;
        let goal = &self.goal.goal;
        self.code_reads += keys.len() as u64;
        let offer = |at: usize, distance: f32| {
            if distance < bar.get() && copies.admit(distance) {
                bar.offer(distance, keys[at].id());
            }
        };
        self.session
            .reader
            .distances(goal.prepared.get(), keys, offer)
            .await
    }

    /// Offers the entry points: the best of each group in their packed record, or else all by their codes.
    async fn enter(&mut self) -> Result<()> {
        let Self { bar, estimates, .. } = self;
        let (Session { reader, shard, .. }, query) = (self.session, self.goal.query);
        let offer = |bytes: &[u8]| {
            let record = Record::parse(bytes, query.width())?;
            query.measure(record, f32::INFINITY, estimates);
            for (group, Estimates { distances, .. }) in estimates.iter().enumerate() {
                let nearer = |best: usize, lane: usize| {
                    if distances[lane] < distances[best] {
                        lane
                    } else {
                        best
                    }
                };
                let lane = (1..GROUP_EDGES).fold(0, nearer);
                if distances[lane] < f32::INFINITY {
                    bar.offer(distances[lane], record.id(group * GROUP_EDGES + lane));
                }
            }
            Some(())
        };
        if meta::visit_entry_record(reader, *shard, offer).await? {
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
    /// Tickets exist only once they have been reported.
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
        self.report(0, report);
        Ok(())
    }

    async fn expand_beam<I, U, F>(&mut self, tickets: I, _: U, report: F) -> ANNResult<()>
    where
        I: Iterator<Item = Id> + Send,
        U: HybridPredicate<Id> + Send + Sync,
        F: FnMut(Id, f32) + Send,
    {
        let session = self.session;
        let mut taken = 0;
        for ticket in tickets {
            self.expanded.insert(self.tickets[ticket as usize]);
            taken += 1;
        }
        let keys = self
            .expanded
            .take_new()
            .iter()
            .map(|&id| Key::new(session.shard, id));
        self.keys.clear();
        self.keys.extend(keys);
        self.row_reads += self.keys.len() as u64;
        self.expand_packed()
            .await
            .map_err(|error| session.fail(error))?;
        if !self.keys.is_empty() {
            let expanded = Box::pin(self.expand_unpacked()).await;
            expanded.map_err(|error| session.fail(error))?;
        }
        self.report(taken, report);
        Ok(())
    }

    fn terminate_early(&mut self) -> bool {
        self.row_reads >= super::expansions_max(self.goal.goal.list_size)
    }
}
