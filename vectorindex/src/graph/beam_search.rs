//! The reads of a greedy search: a row's edges, then the codes at their far ends, in one batch.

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

pub(super) struct BeamSearch<'a, P> {
    session: &'a Session,
    prepared: P,
    /// It stands in for the library's hash set, which decides the same and is slower.
    visited: Visited,
    from: Vec<Key>,
    to: Vec<Key>,
    code_reads: u64,
    adjacency_reads: u64,
    list_size: usize,
    /// The row that is being linked, if that is what the beam search is for.
    row: Option<Id>,
    nearest: (f32, Option<Id>),
    copies: Copies,
    favoured: Option<Favoured<'a>>,
    favoured_seen: Vec<(f32, Id)>,
}

/// Keeps the copies of one vector from filling the list, and so hiding every other way on.
struct Copies {
    admitted_max: usize,
    last: f32,
    /// The distances that have come twice running, and how often each has come.
    counts: Vec<(f32, usize)>,
}

impl Copies {
    /// Enough for any list, and few enough to search for each row.
    const TRACKED_MAX: usize = 16;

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
    /// The caller wants `k` rows, so that many may be copies.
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

    /// Reports the distance of each newly visited row that still has a code.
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
                // An inner product's distance can be negative, and must then grow to seem nearer.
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
        if let Some((row, nearest)) = self.row.zip(self.nearest.1) {
            self.session.nearest.lock().insert(row, nearest);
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

    /// The library lengthens its list by this number, for entry points that are no results. Ours
    /// are ordinary rows.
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
        // The list would keep no others, and is slow to find that out.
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
            ..
        } = self;
        let Session { reader, shard, .. } = session;
        from.clear();
        from.extend(ids.map(|id| Key::new(*shard, id)));
        self.adjacency_reads += from.len() as u64;
        let visit = |_, adjacency: &[u8]| Adjacency::visit(adjacency, |id| visited.insert(id));
        reader
            .each(&reader.data.edges, from, visit)
            .await
            .map_err(|error| session.fail(error))?;
        self.measure(report).await
    }

    /// Among exact copies every step ties with the last, so only this would end the beam search.
    fn terminate_early(&mut self) -> bool {
        self.adjacency_reads >= 4 * self.list_size as u64 + 256
    }
}
