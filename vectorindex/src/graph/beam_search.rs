//! Supplies the reads of Vamana's beam search. The `diskann` crate keeps the candidate list and
//! picks the rows to expand. For each expansion, this module reads those rows' adjacency lists in
//! one batch, and then the codes of the unvisited neighbours in another.

use std::borrow::Borrow;
use std::sync::atomic::Ordering::Relaxed;

use diskann::ANNResult;
use diskann::graph::glue::{HybridPredicate, SearchAccessor};
use diskann::provider::HasId;

use super::visited::Visited;
use super::{Favoured, Session};
use crate::DocumentId;
use crate::quantizer::PreparedQuery;
use crate::records::{Adjacency, Id, Key};
use crate::top_k::TopK;

/// The state of one beam search. `P` is an owned or a borrowed [`PreparedQuery`].
pub(super) struct BeamSearch<'a, P> {
    session: &'a Session,
    prepared: P,
    /// Replaces the `diskann` crate's hash set of visited rows, which gives the same answers more
    /// slowly.
    visited: Visited,
    /// The keys of the rows that are being expanded.
    from: Vec<Key>,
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
    favoured: Option<Favoured<'a>>,
    favoured_seen: Vec<(f32, Id)>,
}

/// Limits how many exact copies of one vector enter the candidate list. Otherwise copies could fill
/// the list, and leave the search no other row to expand. Copies are recognised by their equal
/// distances.
struct Copies {
    admitted_max: usize,
    last: f32,
    /// Each distance that has occurred twice in a row, with the number of times that it has
    /// occurred.
    counts: Vec<(f32, usize)>,
}

impl Copies {
    /// The most repeated distances that are tracked: enough for any candidate list, and few enough
    /// for a linear search at every row.
    const TRACKED_MAX: usize = 16;

    /// Whether a row at `distance` may enter the candidate list.
    #[inline]
    fn admit(&mut self, distance: f32) -> bool {
        let repeats = std::mem::replace(&mut self.last, distance) == distance;
        if let Some((_, count)) = self.counts.iter_mut().find(|(known, _)| *known == distance) {
            *count += 1;
            return *count <= self.admitted_max;
        }
        if repeats && self.counts.len() < Self::TRACKED_MAX {
            self.counts.push((distance, 2));
        }
        true
    }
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
            to: Vec::with_capacity(session.entry_points.len()),
            code_reads: 0,
            adjacency_reads: 0,
            list_size,
            row: None,
            nearest: (f32::INFINITY, None),
            full: Vec::new(),
            favoured: None,
            favoured_seen: Vec::new(),
            copies: Copies {
                admitted_max: k.max(list_size / 4),
                last: f32::NAN,
                counts: Vec::new(),
            },
        }
    }

    pub fn favouring(mut self, favoured: Option<Favoured<'a>>) -> Self {
        self.favoured = favoured;
        self
    }

    pub fn linking(mut self, row: Id) -> Self {
        self.row = Some(row);
        self
    }

    /// Calls `report` with the estimated distance of each newly visited row. Deleted rows have no
    /// code, and are skipped.
    #[inline]
    async fn measure(&mut self, mut report: impl FnMut(Id, f32) + Send) -> ANNResult<()> {
        let Self {
            session,
            to,
            nearest,
            copies,
            favoured,
            favoured_seen,
            ..
        } = self;
        to.clear();
        let present = self
            .visited
            .take_new()
            .iter()
            .filter(|&&id| !session.is_absent(id));
        to.extend(present.map(|&id| Key::new(session.shard, id)));
        self.code_reads += to.len() as u64;
        let (reader, prepared) = (&session.reader, self.prepared.borrow());
        let visit = |index: usize, code: &[u8]| {
            let (id, mut distance) = (to[index].id(), prepared.distance(code)?);
            if let Some(Favoured { rows, beta }) = *favoured
                && rows.contains(DocumentId(id))
            {
                favoured_seen.push((distance, id));
                // A negated inner product can be negative. It is then divided by beta, since
                // multiplying would make the row seem farther.
                distance = (distance * beta).min(distance / beta);
            }
            if distance < nearest.0 {
                *nearest = (distance, Some(id));
            }
            if copies.admit(distance) {
                report(id, distance);
            }
            Some(())
        };
        reader
            .each(&reader.data.codes, to, visit)
            .await
            .map_err(|error| session.fail(error))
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

    async fn start_point_distances<F>(&mut self, mut report: F) -> ANNResult<()>
    where
        F: FnMut(Id, f32) + Send,
    {
        self.session
            .entry_points
            .iter()
            .for_each(|&id| self.visited.insert(id));
        // Report only the nearest `list_size` entry points. The candidate list would drop the
        // others anyway, but more slowly.
        let mut best = TopK::new(self.list_size);
        self.measure(|id, distance| best.offer(distance, id))
            .await?;
        best.into_sorted()
            .for_each(|(distance, id)| report(id, distance));
        Ok(())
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
            visited,
            full,
            ..
        } = self;
        let Session { reader, shard, .. } = session;
        from.clear();
        from.extend(ids.map(|id| Key::new(*shard, id)));
        self.adjacency_reads += from.len() as u64;
        let neighbours_max = match session.full {
            Some(_) => super::neighbours_max(&reader.data.options),
            None => usize::MAX,
        };
        let visit = |at: usize, adjacency: &[u8]| {
            if Adjacency::visit(adjacency, |id| visited.insert(id))? >= neighbours_max {
                full.push(from[at].id());
            }
            Some(())
        };
        reader
            .each(&reader.data.edges, from, visit)
            .await
            .map_err(|error| session.fail(error))?;
        self.measure(report).await
    }

    /// Caps the number of expansions. Among exact copies every candidate ties with the last, so
    /// nothing else would end the search.
    fn terminate_early(&mut self) -> bool {
        self.adjacency_reads >= 4 * self.list_size as u64 + 256
    }
}
