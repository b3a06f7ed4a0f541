//! The Vamana graph: runs the `diskann` crate's beam search, insertion with RobustPrune, and
//! in-place deletion over the index's records.
//!
//! Each run has a [`Session`]: one shard in one snapshot, overlaid with the changes that the run
//! has made so far. Nothing reaches the database until the run has succeeded, and then all of its
//! changes are committed in one batch.

mod beam_search;
mod copies;
mod edits;
pub(crate) mod entry_points;
mod frontier;
mod packed_search;
mod provider;
mod prune;
pub(crate) mod reachability;
mod session;
mod visited;

use std::num::NonZeroUsize;
use std::sync::Arc;

use diskann::ANNError;
use diskann::graph::config::{Builder, IntraBatchCandidates, MaxDegree, PruneKind};
use diskann::graph::glue::CopyIds;
use diskann::graph::search::Knn;
use diskann::graph::{DiskANNIndex, InplaceDeleteMethod};
use diskann::neighbor::Neighbor;

use packed_search::PackedGoal;
use provider::{Context, Provider, Row, Rows, Strategy};
pub(crate) use session::Session;

use crate::packed::PackedQuery;
use crate::quantizer::{Estimate, LazyQuery};
use crate::records::Id;
use crate::{Error, IndexOptions, Metric, Result, Selection};

/// How many other rows of its own batch a new row considers as neighbours.
const BATCH_CANDIDATES: u32 = 16;
/// The `diskann` crate removes this many rows at a time, with a task for each.
const REMOVALS_TOGETHER: usize = 64;
/// The `diskann` crate deals a batch's back edges out to its tasks beforehand. With more tasks than threads, the
/// threads still finish together.
const TASKS_PER_THREAD: usize = 8;
/// How many new edges replace each edge into or out of a removed row.
const REPLACEMENT_EDGES: usize = 3;

/// The beam width grows by one row for this many slots in the candidate list. A wider beam reads
/// several adjacency lists at once, so that their cache misses or disk reads overlap. It also
/// expands some poor candidates early in the search, which matters less the longer the candidate
/// list is.
const SLOTS_PER_BEAM_ROW: usize = 24;
/// The smallest and the largest beam width.
const BEAM_ROWS: (usize, usize) = (3, 8);

/// The length past which an adjacency list is pruned back to the degree.
fn neighbours_max(options: &IndexOptions) -> usize {
    options.degree + options.degree / 2
}

fn beam_width(list_size: usize) -> usize {
    (BEAM_ROWS.0 + list_size / SLOTS_PER_BEAM_ROW).min(BEAM_ROWS.1)
}

fn knn(list_size: usize) -> Result<Knn> {
    Knn::new(list_size, Some(beam_width(list_size)))
        .map_err(|error| Error::Internal(error.to_string()))
}

/// The most rows that a beam search expands. Among exact copies every candidate may tie with the last, so
/// nothing else would end it.
fn expansions_max(list_size: usize) -> u64 {
    4 * list_size as u64 + 256
}

/// A row that may be among a search's results.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub id: Id,
    /// An estimate of its squared distance, or of its negated inner product.
    pub distance: f32,
    /// The standard deviation of that estimate, or `None` if the row's code has to be read for it.
    pub deviation: Option<f32>,
}

impl Candidate {
    pub fn new(id: Id, estimate: Estimate) -> Self {
        Self {
            id,
            distance: estimate.distance,
            deviation: Some(estimate.deviation),
        }
    }

    pub fn by_code((distance, id): (f32, Id)) -> Self {
        Self {
            id,
            distance,
            deviation: None,
        }
    }

    /// Nearest first. Ties go to the lowest id.
    pub fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.distance
            .total_cmp(&other.distance)
            .then(self.id.cmp(&other.id))
    }
}

/// The parameters of the beam search for a user's query.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'a> {
    pub prepared: &'a LazyQuery,
    pub list_size: usize,
    /// The number of results wanted. At least this many copies of one vector may enter the
    /// candidate list.
    pub k: usize,
    pub favoured: Option<Favoured<'a>>,
}

/// The rows that pass a query's filter. A beam search records each one that it visits in
/// [`Session::favoured_seen`], and ranks it as nearer than it is if `beta` is below 1.
#[derive(Clone, Copy)]
pub(crate) struct Favoured<'a> {
    pub rows: &'a dyn Selection,
    /// The factor by which a favoured row's distance is scaled: above 0, and at most 1.
    pub beta: f32,
    pub is_product: bool,
}

impl Favoured<'_> {
    /// The distance by which a favoured row is ranked. An inner product has no natural zero to scale it
    /// towards, so its excess over the `least` that the search has seen is scaled.
    #[inline]
    fn bias(self, distance: f32, least: f32) -> f32 {
        let zero = if self.is_product { least } else { 0.0 };
        match distance > zero && self.beta < 1.0 {
            true => zero + (distance - zero) * self.beta,
            false => distance,
        }
    }
}

/// The `diskann` crate's algorithms, configured for one index. It holds no graph data. Linking and
/// removal have an instance each, because they run different numbers of tasks at once.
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
            let slack = MaxDegree::Value(neighbours_max(options));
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
        // The pool of scratch spaces must have capacity, or the `diskann` crate allocates a new one
        // for each search.
        Self {
            linking: library(1 + TASKS_PER_THREAD * (threads - 1), 2 * threads),
            removing: library(REMOVALS_TOGETHER, 0),
        }
    }

    /// Runs a beam search, and returns its final candidate list, nearest first. The distances are
    /// estimates from codes, and those of favoured rows are scaled by beta.
    pub async fn search(&self, session: &Arc<Session>, goal: &Goal<'_>) -> Result<Vec<Candidate>> {
        let context = Context(session.clone());
        let mut found = Vec::<Neighbor<Id>>::with_capacity(goal.list_size);
        let knn = knn(goal.list_size)?;
        let search = self
            .linking
            .search_with(knn, &Strategy, CopyIds, &context, goal, &mut found);
        session.outcome(search.await.map(drop))?;
        let candidate = |row: &Neighbor<Id>| Candidate::by_code((*row.distance(), *row.id()));
        Ok(found.iter().map(candidate).collect())
    }

    /// Runs a beam search over packed records. It returns the rows that it has expanded, in no order, and the last
    /// estimate in its candidate list. It returns `None` if it could not fill that list.
    pub async fn search_packed(
        &self,
        session: &Arc<Session>,
        goal: Goal<'_>,
        query: &PackedQuery,
    ) -> Result<Option<(Vec<Candidate>, f32)>> {
        let context = Context(session.clone());
        let mut list = Vec::<Neighbor<Id>>::with_capacity(goal.list_size);
        let knn = knn(goal.list_size)?;
        let goal = PackedGoal {
            goal,
            query,
            found: Default::default(),
        };
        let search = self
            .linking
            .search_with(knn, &Strategy, CopyIds, &context, &goal, &mut list);
        session.outcome(search.await.map(drop))?;
        let last = list.get(goal.goal.list_size - 1).map(|row| *row.distance());
        Ok(last.map(|last| (goal.found.into_inner(), last)))
    }

    /// Inserts `rows` into the graph: gives each its out-edges, and adds back edges to it. This
    /// must run on a tokio runtime.
    pub async fn link(&self, session: &Arc<Session>, rows: Vec<Row>) -> Result<()> {
        session.edits.reserve(4 * rows.len());
        let (context, ids) = (
            Context(session.clone()),
            rows.iter().map(|row| row.0).collect(),
        );
        let library = self.linking.clone();
        let insert = async move {
            library
                .multi_insert::<_, Rows>(Strategy, &context, Arc::new(Rows(rows)), ids)
                .await
        };
        // On a worker, so that the caller's thread does not make one busy thread more than there are workers.
        let inserted = tokio::spawn(insert).await;
        session.outcome(inserted.unwrap_or_else(|panic| Err(ANNError::new(panic))))
    }

    /// Prepares for the removal of `ids` by connecting their neighbours to each other, to replace
    /// the paths through them. This must run on a tokio runtime.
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
