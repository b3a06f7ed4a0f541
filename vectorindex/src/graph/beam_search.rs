//! Supplies the reads of Vamana's beam search. The `diskann` crate keeps the candidate list and
//! picks the rows to expand. For each expansion, this module reads those rows' adjacency lists in
//! one batch, and then the codes of the unvisited neighbours in another.

use std::borrow::Borrow;
use std::sync::atomic::Ordering::Relaxed;

use diskann::ANNResult;
use diskann::graph::glue::{HybridPredicate, SearchAccessor};
use diskann::provider::HasId;

use super::copies::Copies;
use super::frontier::Frontier;
use super::visited::Visited;
use super::{Favoured, Session};
use crate::DocumentId;
use crate::quantizer::PreparedQuery;
use crate::records::{Adjacency, Id, Key};

/// The state of one beam search. `P` is an owned or a borrowed [`PreparedQuery`].
pub(super) struct BeamSearch<'a, P> {
    session: &'a Session,
    prepared: P,
    /// Replaces the `diskann` crate's hash set of visited rows, which gives the same answers more
    /// slowly.
    visited: Visited,
    /// The keys of the rows that are being expanded.
    from: Vec<Key>,
    /// The rows that their edges lead to.
    targets: Vec<Id>,
    /// The keys of the rows whose codes are being read.
    to: Vec<Key>,
    code_reads: u64,
    adjacency_reads: u64,
    list_size: usize,
    /// The row that is being linked, if this search is for its neighbours.
    row: Option<Id>,
    /// The distance and the id of the nearest row seen so far.
    nearest: (f32, Option<Id>),
    /// The expanded rows whose adjacency lists have no room for a back edge, if a row is being linked.
    full: Vec<Id>,
    copies: Copies,
    frontier: Frontier,
    /// How many rows the `diskann` crate expands at a time.
    beam_width: usize,
    favoured: Option<Favoured<'a>>,
    favoured_seen: Vec<(f32, Id)>,
}

impl<'a, P: Borrow<PreparedQuery> + Sync> BeamSearch<'a, P> {
    /// `k` is the number of results that the caller wants. At least that many copies of one vector
    /// are admitted to the candidate list.
    pub fn new(session: &'a Session, prepared: P, list_size: usize, k: usize) -> Self {
        Self {
            session,
            prepared,
            visited: Visited::with_capacity(32 * list_size + 512),
            from: Vec::new(),
            targets: Vec::with_capacity(256),
            to: Vec::with_capacity(session.entry_points.len()),
            code_reads: 0,
            adjacency_reads: 0,
            list_size,
            row: None,
            nearest: (f32::INFINITY, None),
            full: Vec::new(),
            favoured: None,
            favoured_seen: Vec::new(),
            copies: Copies::new(list_size, k),
            frontier: Frontier::new(list_size),
            beam_width: super::beam_width(list_size),
        }
    }

    pub fn favouring(mut self, favoured: Option<Favoured<'a>>) -> Self {
        self.favoured = favoured;
        self
    }

    /// An insertion expands one row at a time.
    pub fn linking(mut self, row: Id) -> Self {
        self.row = Some(row);
        self.beam_width = 1;
        self
    }

    /// Adds the newly visited rows to the frontier, and calls `report` with the next beam. Deleted rows have no
    /// code, and are skipped.
    #[inline]
    async fn measure(&mut self, mut report: impl FnMut(Id, f32) + Send) -> ANNResult<()> {
        let Self {
            session,
            to,
            nearest,
            copies,
            frontier,
            favoured,
            favoured_seen,
            ..
        } = self;
        to.clear();
        let new = self.visited.take_new().iter();
        to.extend(new.map(|&id| Key::new(session.shard, id)));
        if !session.absent.is_empty() {
            to.retain(|key| !session.is_absent(key.id()));
        }
        self.code_reads += to.len() as u64;
        let (reader, prepared) = (&session.reader, self.prepared.borrow());
        let visit = |index: usize, mut distance: f32| {
            let id = to[index].id();
            if let Some(favoured) = *favoured
                && favoured.rows.contains(DocumentId(id))
            {
                favoured_seen.push((distance, id));
                distance = favoured.bias(distance, nearest.0);
            }
            if distance < nearest.0 {
                *nearest = (distance, Some(id));
            }
            frontier.add(id, distance);
        };
        reader
            .distances(prepared, to, visit)
            .await
            .map_err(|error| session.fail(error))?;
        frontier.close_group();
        let nearest = std::iter::from_fn(|| frontier.take_nearest());
        for row in nearest
            .filter(|row| copies.admit(row.distance))
            .take(self.beam_width)
        {
            report(row.id, row.distance);
        }
        Ok(())
    }
}

impl<P> Drop for BeamSearch<'_, P> {
    fn drop(&mut self) {
        self.session.code_reads.fetch_add(self.code_reads, Relaxed);
        self.session
            .adjacency_reads
            .fetch_add(self.adjacency_reads, Relaxed);
        if !self.favoured_seen.is_empty() {
            self.session
                .favoured_seen
                .lock()
                .append(&mut self.favoured_seen);
        }
        if let Some(full) = self.session.full.as_ref().filter(|_| !self.full.is_empty()) {
            full.write().extend(&self.full);
        }
        if let Some((row, nearest)) = self.row.zip(self.nearest.1) {
            self.session.nearest.lock().insert(row, nearest);
        }
        // A search that the linker has pushed off its core would otherwise wait for a whole time slice.
        if self.session.reader.gives_way {
            std::thread::yield_now();
        }
    }
}

impl<P> HasId for BeamSearch<'_, P> {
    type Id = Id;
}

impl<P: Borrow<PreparedQuery> + Send + Sync> SearchAccessor for BeamSearch<'_, P> {
    async fn starting_points(&self) -> ANNResult<Vec<Id>> {
        Ok(self.session.entry_points.clone())
    }

    /// The `diskann` crate lengthens the candidate list by this number, to allow for start points
    /// that cannot be results. Our entry points are ordinary rows, so they need no extra slots.
    async fn num_starting_points(&self) -> ANNResult<usize> {
        Ok(0)
    }

    async fn start_point_distances<F>(&mut self, report: F) -> ANNResult<()>
    where
        F: FnMut(Id, f32) + Send,
    {
        self.visited.insert_all(&self.session.entry_points);
        self.measure(report).await
    }

    async fn expand_beam<I, U, F>(&mut self, ids: I, _: U, report: F) -> ANNResult<()>
    where
        I: Iterator<Item = Id> + Send,
        U: HybridPredicate<Id> + Send + Sync,
        F: FnMut(Id, f32) + Send,
    {
        let Self {
            session,
            from,
            targets,
            full,
            ..
        } = self;
        let Session { reader, shard, .. } = session;
        from.clear();
        targets.clear();
        from.extend(ids.map(|id| Key::new(*shard, id)));
        self.adjacency_reads += from.len() as u64;
        let neighbours_max = match session.full {
            Some(_) => super::neighbours_max(&reader.data.options),
            None => usize::MAX,
        };
        let visit = |at: usize, adjacency: &[u8]| {
            if Adjacency::decode_targets(adjacency, targets)? >= neighbours_max {
                full.push(from[at].id());
            }
            Some(())
        };
        reader
            .each(&reader.data.edges, from, visit)
            .await
            .map_err(|error| session.fail(error))?;
        self.visited.insert_all(&self.targets);
        self.measure(report).await
    }

    fn terminate_early(&mut self) -> bool {
        self.adjacency_reads >= super::expansions_max(self.list_size)
    }
}
