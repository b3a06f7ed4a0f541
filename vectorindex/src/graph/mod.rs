//! The `diskann` crate's algorithms, run over our records.
//!
//! Each run has a [`Session`]: one shard in one snapshot, with the changes made so far laid over
//! it. Nothing reaches the database until the run has ended without a failure, and then all of it
//! goes in one batch.

mod beam_search;
mod edits;
pub(crate) mod entry_points;
mod provider;
mod prune;
pub(crate) mod reachability;
mod session;
mod visited;

use std::num::NonZeroUsize;
use std::sync::Arc;

use diskann::graph::config::{Builder, IntraBatchCandidates, MaxDegree, PruneKind};
use diskann::graph::glue::CopyIds;
use diskann::graph::search::Knn;
use diskann::graph::{DiskANNIndex, InplaceDeleteMethod};
use diskann::neighbor::Neighbor;

use provider::{Context, Provider, Row, Rows, Strategy};
pub(crate) use session::Session;

use crate::quantizer::PreparedQuery;
use crate::records::Id;
use crate::{Error, IndexOptions, Metric, Result, Selection};

/// The rows of its own batch that a new row considers as neighbours.
const BATCH_CANDIDATES: u32 = 32;
/// The library removes this many rows at a time, with a task for each.
const REMOVALS_TOGETHER: usize = 64;
/// The edges that stand in for each edge into or out of a removed row.
const REPLACEMENT_EDGES: usize = 3;

/// A search reads the edges of several rows at once, so that their misses overlap, in memory or on
/// disk. Early on it strays for that, which matters less the longer the list is.
const SLOTS_PER_BEAM_ROW: usize = 16;
const BEAM_ROWS: (usize, usize) = (2, 8);

/// What a user's beam search looks for.
pub(crate) struct Goal<'a> {
    pub prepared: &'a PreparedQuery,
    pub list_size: usize,
    /// How many of the list's rows may be copies of one vector, at the least.
    pub k: usize,
    pub favoured: Option<Favoured<'a>>,
}

/// Rows that a beam search notes in [`Session::favoured_seen`] as it passes them, and takes for nearer than they are.
#[derive(Clone, Copy)]
pub(crate) struct Favoured<'a> {
    pub rows: &'a dyn Selection,
    /// Their distances count as this many times as great. It is over 0, and at most 1.
    pub beta: f32,
}

pub(crate) struct Graph {
    linking: Arc<DiskANNIndex<Provider>>,
    removing: Arc<DiskANNIndex<Provider>>,
}

impl Graph {
    pub fn new(options: &IndexOptions, threads: usize) -> Self {
        let prune_kind = match options.metric {
            Metric::DotProduct => PruneKind::Occluding,
            _ => PruneKind::TriangleInequality,
        };
        let library = |tasks, scratch_spaces| {
            let slack = MaxDegree::Value(options.degree + options.degree / 2);
            let mut config =
                Builder::new(options.degree, slack, options.build_list_size, prune_kind);
            config
                .max_minibatch_par(tasks)
                .intra_batch_candidates(IntraBatchCandidates::new(BATCH_CANDIDATES));
            let config = config.build().expect("the options were validated");
            Arc::new(DiskANNIndex::new(
                config,
                Provider,
                NonZeroUsize::new(scratch_spaces),
            ))
        };
        // Without room in its pool, the library would allocate a scratch space for each search.
        Self {
            linking: library(threads, 2 * threads),
            removing: library(REMOVALS_TOGETHER, 0),
        }
    }

    /// The nearest rows that a beam search finds, with their estimated distances, as it ranked them.
    pub async fn search(&self, session: &Arc<Session>, goal: &Goal<'_>) -> Result<Vec<(f32, Id)>> {
        let beam = (BEAM_ROWS.0 + goal.list_size / SLOTS_PER_BEAM_ROW).min(BEAM_ROWS.1);
        let knn = Knn::new(goal.list_size, Some(beam))
            .map_err(|error| Error::Internal(error.to_string()))?;
        let context = Context(session.clone());
        let mut found = Vec::<Neighbor<Id>>::with_capacity(goal.list_size);
        let search = self
            .linking
            .search_with(knn, &Strategy, CopyIds, &context, goal, &mut found);
        session.outcome(search.await.map(drop))?;
        Ok(found
            .iter()
            .map(|row| (*row.distance(), *row.id()))
            .collect())
    }

    /// Gives each of `rows` its edges, and adds edges back to it. It must run on tokio.
    pub async fn link(&self, session: &Arc<Session>, rows: Vec<Row>) -> Result<()> {
        session
            .edits
            .reserve(rows.len() * session.reader.data.options.degree / 2);
        let (context, ids) = (
            Context(session.clone()),
            rows.iter().map(|row| row.0).collect(),
        );
        session.outcome(
            self.linking
                .multi_insert::<_, Rows>(Strategy, &context, Arc::new(Rows(rows)), ids)
                .await,
        )
    }

    /// Adds edges around each of `ids`, to stand in for those through it. It must run on tokio.
    pub async fn repair_around(&self, session: &Arc<Session>, ids: &[Id]) -> Result<()> {
        let (context, method) = (Context(session.clone()), InplaceDeleteMethod::OneHop);
        let removal = self.removing.multi_inplace_delete(
            Strategy,
            &context,
            ids.into(),
            REPLACEMENT_EDGES,
            method,
        );
        session.outcome(removal.await)
    }
}
