//! Supplies the reads and writes of RobustPrune: the candidates' pruning vectors, which are decoded
//! from their codes, and adjacency lists.

use diskann::ANNResult;
use diskann::graph::AdjacencyList;
use diskann::graph::glue::PruneAccessor;
use diskann::graph::workingset::View;
use diskann::provider::{HasId, NeighborAccessor, NeighborAccessorMut, Neighbors};
use diskann_utils::Reborrow;
use diskann_vector::DistanceFunction;
use rustc_hash::FxHashMap;

use super::Session;
use crate::quantizer::{PruningVector, PruningVectors};
use crate::records::Id;
use crate::{Error, Metric, Result};

pub(super) struct Pruner<'a> {
    session: &'a Session,
    candidates: Candidates,
    /// The blind back edges that it has yet to hand to the session.
    back_edges: Vec<(Id, Id)>,
}

/// The candidates of one RobustPrune call.
pub(super) struct Candidates {
    pruning_vectors: PruningVectors,
    /// Each row's position in `pruning_vectors`, or `None` if the row has no code.
    positions: FxHashMap<Id, Option<usize>>,
}

impl<'a> Pruner<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            back_edges: Vec::new(),
            candidates: Candidates {
                pruning_vectors: PruningVectors::new(&session.reader.data.rotation),
                positions: FxHashMap::default(),
            },
        }
    }

    async fn decode(&mut self, ids: impl Iterator<Item = Id>) -> Result<()> {
        let (
            reader,
            Candidates {
                pruning_vectors,
                positions,
            },
        ) = (&self.session.reader, &mut self.candidates);
        pruning_vectors.clear();
        positions.clear();
        let keys = self
            .session
            .keys(ids.filter(|&id| positions.insert(id, None).is_none()));
        let codebooks = reader.codebooks()?;
        // The row that is being pruned comes first in `ids`. It is read on its own, because a
        // batched read visits keys in any order, and the other rows are stored relative to it.
        for keys in <[_; 2]>::from(keys.split_at(keys.len().min(1))) {
            let visit = |index: usize, code: &[u8]| {
                positions.insert(
                    keys[index].id(),
                    Some(pruning_vectors.push(codebooks, code)?),
                );
                Some(())
            };
            reader.each(&reader.data.codes, keys, visit).await?;
        }
        Ok(())
    }

    async fn load(&self, id: Id) -> ANNResult<()> {
        if self.session.edits.holds(id) {
            return Ok(());
        }
        // This path is rare, so its future is boxed. Otherwise it would enlarge the future of every
        // caller.
        Box::pin(self.session.load([id]))
            .await
            .map_err(|error| self.session.fail(error))
    }
}

impl Drop for Pruner<'_> {
    fn drop(&mut self) {
        self.session.add_back_edges(&mut self.back_edges);
        // The `diskann` crate only logs a panic in one of its tasks. Every task holds a pruner, so
        // this is where the panic can be recorded as a failure.
        if std::thread::panicking() {
            self.session.fail(Error::Internal(
                "a task of the graph algorithm panicked".to_owned(),
            ));
        }
    }
}

impl HasId for Pruner<'_> {
    type Id = Id;
}

impl PruneAccessor for Pruner<'_> {
    type Neighbors<'a>
        = Neighbors<'a, Self>
    where
        Self: 'a;
    type ElementRef<'a> = PruningVector<'a>;
    type View<'a>
        = &'a Candidates
    where
        Self: 'a;
    type Distance<'a>
        = Between
    where
        Self: 'a;

    fn neighbors(&mut self) -> Self::Neighbors<'_> {
        Neighbors(self)
    }

    async fn fill<I>(&mut self, ids: I) -> ANNResult<(Self::View<'_>, Self::Distance<'_>)>
    where
        I: ExactSizeIterator<Item = Id> + Clone + Send + Sync,
    {
        self.decode(ids)
            .await
            .map_err(|error| self.session.fail(error))?;
        Ok((
            &self.candidates,
            Between(self.session.reader.data.options.metric),
        ))
    }
}

impl NeighborAccessor for Pruner<'_> {
    async fn get_neighbors(&mut self, id: Id, neighbours: &mut AdjacencyList<Id>) -> ANNResult<()> {
        // A list that seems empty has room for a back edge, so the `diskann` crate appends that and no more.
        if self.session.is_blind(id) {
            neighbours.overwrite_trusted(&[]);
            return Ok(());
        }
        self.load(id).await?;
        self.session.edits.read(id, |adjacency| {
            neighbours.overwrite_trusted(adjacency.map_or(&[], |adjacency| &adjacency.neighbours))
        });
        Ok(())
    }
}

impl NeighborAccessorMut for Pruner<'_> {
    async fn set_neighbors(&mut self, id: Id, neighbours: &[Id]) -> ANNResult<()> {
        // When asked to prune a row that has no code, the `diskann` crate passes the neighbours of
        // some other row here. Ignore that write.
        if self.candidates.positions.get(&id) == Some(&None) {
            return Ok(());
        }
        // So many back edges came at once that they were pruned among themselves.
        if self.session.is_blind(id) {
            return self.append_vector(id, neighbours).await;
        }
        self.load(id).await?;
        self.session.edits.rewrite(id, |adjacency| {
            neighbours.clone_into(&mut adjacency.get_or_insert_default().neighbours)
        });
        Ok(())
    }

    async fn append_vector(&mut self, id: Id, neighbours: &[Id]) -> ANNResult<()> {
        if self.session.is_blind(id) {
            self.back_edges
                .extend(neighbours.iter().map(|&target| (id, target)));
            return Ok(());
        }
        self.load(id).await?;
        self.session.edits.append(id, |adjacency| {
            adjacency.neighbours.extend_from_slice(neighbours)
        });
        Ok(())
    }
}

impl View<Id> for &Candidates {
    type ElementRef<'a> = PruningVector<'a>;
    type Element<'a>
        = PruningVector<'a>
    where
        Self: 'a;

    fn get(&self, id: Id) -> Option<PruningVector<'_>> {
        Some(self.pruning_vectors.get((*self.positions.get(&id)?)?))
    }
}

impl<'short> Reborrow<'short> for PruningVector<'_> {
    type Target = PruningVector<'short>;

    #[inline]
    fn reborrow(&'short self) -> PruningVector<'short> {
        *self
    }
}

/// The distance function between two pruning vectors.
pub(super) struct Between(Metric);

impl DistanceFunction<PruningVector<'_>, PruningVector<'_>, f32> for Between {
    #[inline]
    fn evaluate_similarity(&self, a: PruningVector<'_>, b: PruningVector<'_>) -> f32 {
        a.distance(b, self.0)
    }
}
