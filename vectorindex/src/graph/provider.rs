//! Implements the traits through which the `diskann` crate reads and writes a [`Session`].
//!
//! A writer has already stored or deleted a row's vector by the time that the graph is updated. So
//! `set_element`, `delete` and `release` have nothing to do.

use std::convert::Infallible;
use std::sync::Arc;

use diskann::graph::glue::{
    Batch, CopyIds, InplaceDeleteStrategy, InsertStrategy, MultiInsertStrategy, PruneStrategy,
    SearchStrategy,
};
use diskann::provider::{
    DataProvider, Delete, ElementStatus, ExecutionContext, NoopGuard, SetElement,
};
use diskann::{ANNError, ANNResult};

use super::beam_search::BeamSearch;
use super::packed_search::{PackedGoal, PackedSearch};
use super::prune::Pruner;
use super::{Goal, Session};
use crate::Error;
use crate::quantizer::PreparedQuery;
use crate::records::Id;

pub(super) struct Provider;

#[derive(Clone)]
pub(super) struct Context(pub Arc<Session>);

impl ExecutionContext for Context {}

impl DataProvider for Provider {
    type Context = Context;
    type InternalId = Id;
    type ExternalId = Id;
    type Error = ANNError;
    type Guard = NoopGuard<Id>;

    fn to_internal_id(&self, _: &Context, id: &Id) -> ANNResult<Id> {
        Ok(*id)
    }

    fn to_external_id(&self, _: &Context, id: Id) -> ANNResult<Id> {
        Ok(id)
    }
}

impl SetElement<&Row> for Provider {
    type SetError = ANNError;

    async fn set_element(&self, _: &Context, id: &Id, _: &Row) -> ANNResult<Self::Guard> {
        Ok(NoopGuard::new(*id))
    }
}

impl Delete for Provider {
    async fn delete(&self, _: &Context, _: &Id) -> ANNResult<()> {
        Ok(())
    }

    async fn release(&self, _: &Context, _: Id) -> ANNResult<()> {
        Ok(())
    }

    async fn status_by_internal_id(&self, context: &Context, id: Id) -> ANNResult<ElementStatus> {
        let mut found = Ok(ElementStatus::Deleted);
        self.statuses_unordered(context, [id].into_iter(), |status, _| found = status)
            .await?;
        found
    }

    async fn status_by_external_id(&self, context: &Context, id: &Id) -> ANNResult<ElementStatus> {
        self.status_by_internal_id(context, *id).await
    }

    async fn statuses_unordered<I, F>(
        &self,
        Context(session): &Context,
        ids: I,
        mut report: F,
    ) -> ANNResult<()>
    where
        I: Iterator<Item = Id> + Send,
        F: FnMut(ANNResult<ElementStatus>, Id) + Send,
    {
        let (reader, keys) = (&session.reader, session.keys(ids));
        let fail = |error| session.fail(error);
        let coded = reader.has(&reader.data.codes, &keys).await.map_err(fail)?;
        // A row that was unlinked, and waits for a wave, has a code and no adjacency list.
        let linked = reader.has(&reader.data.edges, &keys).await.map_err(fail)?;
        for ((key, coded), linked) in keys.into_iter().zip(coded).zip(linked) {
            let live = coded && linked && !session.absent.contains(&key.id());
            report(
                Ok(if live {
                    ElementStatus::Valid
                } else {
                    ElementStatus::Deleted
                }),
                key.id(),
            );
        }
        Ok(())
    }
}

/// A row that is being linked, and its full vector.
pub(crate) type Row = (Id, Vec<f32>);

pub(super) struct Rows(pub Vec<Row>);

impl Batch for Rows {
    type Element<'a> = &'a Row;

    fn len(&self) -> usize {
        self.0.len()
    }

    fn get(&self, index: usize) -> &Row {
        &self.0[index]
    }
}

#[derive(Clone, Copy)]
pub(super) struct Strategy;

/// The beam search for a user's query.
impl<'a> SearchStrategy<'a, Provider, &'a Goal<'a>> for Strategy {
    type SearchAccessor = BeamSearch<'a, &'a PreparedQuery>;
    type SearchAccessorError = Infallible;

    fn search_accessor(
        &'a self,
        _: &'a Provider,
        context: &'a Context,
        goal: &'a Goal<'a>,
    ) -> Result<Self::SearchAccessor, Infallible> {
        Ok(
            BeamSearch::new(&context.0, goal.prepared.get(), goal.list_size, goal.k)
                .favouring(goal.favoured),
        )
    }
}

/// The beam search for a user's query, over packed records.
impl<'a> SearchStrategy<'a, Provider, &'a PackedGoal<'a>> for Strategy {
    type SearchAccessor = PackedSearch<'a>;
    type SearchAccessorError = Infallible;

    fn search_accessor(
        &'a self,
        _: &'a Provider,
        context: &'a Context,
        goal: &'a PackedGoal<'a>,
    ) -> Result<Self::SearchAccessor, Infallible> {
        Ok(PackedSearch::new(&context.0, goal))
    }
}

/// The beam search for the neighbours of a row that is being linked.
impl<'a> SearchStrategy<'a, Provider, &'a [f32]> for Strategy {
    type SearchAccessor = BeamSearch<'a, PreparedQuery>;
    type SearchAccessorError = ANNError;

    fn search_accessor(
        &'a self,
        _: &'a Provider,
        Context(session): &'a Context,
        vector: &'a [f32],
    ) -> ANNResult<Self::SearchAccessor> {
        let codebooks = session
            .reader
            .codebooks()
            .map_err(|error| session.fail(error))?;
        Ok(BeamSearch::new(
            session,
            codebooks.prepare_query(vector),
            session.reader.data.options.build_list_size,
            1,
        ))
    }
}

impl<'a> InsertStrategy<'a, Provider, &'a Row> for Strategy {
    type SearchAccessor = BeamSearch<'a, PreparedQuery>;
    type SearchAccessorError = ANNError;
    type PruneStrategy = Self;

    fn insert_search_accessor(
        &'a self,
        provider: &'a Provider,
        context: &'a Context,
        (id, vector): &'a Row,
    ) -> ANNResult<Self::SearchAccessor> {
        Ok(self
            .search_accessor(provider, context, &vector[..])?
            .linking(*id))
    }

    fn prune_strategy(&self) -> Self {
        Self
    }
}

impl PruneStrategy<Provider> for Strategy {
    type PruneAccessor<'a> = Pruner<'a>;
    type PruneAccessorError = Infallible;

    fn prune_accessor<'a>(
        &'a self,
        _: &'a Provider,
        context: &'a Context,
        _: usize,
    ) -> Result<Pruner<'a>, Infallible> {
        Ok(Pruner::new(&context.0))
    }
}

impl MultiInsertStrategy<Provider, Rows> for Strategy {
    type Seed = ();
    type FinishError = Infallible;
    type PruneStrategy = Self;
    type InsertStrategy = Self;

    fn insert_strategy(&self) -> Self {
        Self
    }

    async fn finish<I>(
        &self,
        _: &Provider,
        _: &Context,
        _: &Arc<Rows>,
        _: I,
    ) -> Result<(), Infallible>
    where
        I: ExactSizeIterator<Item = Id> + Send,
    {
        Ok(())
    }

    fn seeded_prune_accessor<'a>(
        &'a self,
        _: &'a Provider,
        context: &'a Context,
        (): &'a (),
        _: usize,
    ) -> ANNResult<Pruner<'a>> {
        Ok(Pruner::new(&context.0))
    }
}

impl InplaceDeleteStrategy<Provider> for Strategy {
    type DeleteElement<'a> = &'a [f32];
    type DeleteElementGuard = Vec<f32>;
    type DeleteElementError = ANNError;
    type PruneStrategy = Self;
    type DeleteSearchAccessor<'a> = BeamSearch<'a, PreparedQuery>;
    type SearchPostProcessor = CopyIds;
    type SearchStrategy = Self;

    fn prune_strategy(&self) -> Self {
        Self
    }

    fn search_strategy(&self) -> Self {
        Self
    }

    fn search_post_processor(&self) -> CopyIds {
        CopyIds
    }

    /// Only deletion methods that search for the removed row's vector call this. We use `OneHop`,
    /// which follows the row's edges instead.
    async fn get_delete_element<'a>(
        &'a self,
        _: &'a Provider,
        context: &'a Context,
        id: Id,
    ) -> ANNResult<Vec<f32>> {
        Err(context.0.fail(Error::Internal(format!(
            "the vector of removed row {id} is gone"
        ))))
    }
}
