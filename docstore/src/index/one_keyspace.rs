//! The [`Kind`] of any index that has its options in the catalog, and its data in one keyspace.

use std::marker::PhantomData;
use std::sync::Arc;

use chainleaf_bwtree::{Batch, Keyspace, KeyspaceOptions};

use super::set::IndexSet;
use super::{Index, Kind};
use crate::catalog::description::{Definition, Description};
use crate::partition::context::PartitionContext;
use crate::{Contents, Database, Result};

pub(crate) trait OneKeyspace: Index + Sized {
    /// The name of the kind, and of its keyspace.
    const KIND_NAME: &'static str;
    const CONTENTS: Contents;

    fn new(definition: &Definition, number: u32, keys: Keyspace) -> Result<Self>;

    /// Fails if an index with this `definition` would conflict with one of `others`.
    fn admit(others: &IndexSet, definition: &Definition) -> Result<()>;

    fn keyspace_options() -> KeyspaceOptions {
        KeyspaceOptions::new()
    }

    /// See [`Kind::register_merge_operators`].
    fn register_merge_operators(_database: &Database) {}
}

pub(super) struct KindOf<I>(PhantomData<I>);

impl<I: OneKeyspace> KindOf<I> {
    pub const KIND: Self = Self(PhantomData);

    fn keyspace_name(description: &Description, number: u32) -> String {
        format!("{}/{}", description.index_name(number), I::KIND_NAME)
    }

    fn open_one(
        context: &PartitionContext,
        description: &Description,
        definition: &Definition,
        number: u32,
    ) -> Result<Arc<dyn Index>> {
        let name = Self::keyspace_name(description, number);
        let keys = context
            .database
            .keyspace_buffered(&name, I::keyspace_options())?;
        Ok(Arc::new(I::new(definition, number, keys)?))
    }
}

impl<I: OneKeyspace> Kind for KindOf<I> {
    fn name(&self) -> &'static str {
        I::KIND_NAME
    }

    fn open(
        &self,
        context: &PartitionContext,
        description: &Description,
    ) -> Result<Vec<Arc<dyn Index>>> {
        let listed = description.indexes_of_kind(I::KIND_NAME);
        let definitions = listed.filter_map(|listed| Some((listed.definition()?, listed.number)));
        definitions
            .map(|(definition, number)| Self::open_one(context, description, &definition, number))
            .collect()
    }

    fn create(
        &self,
        context: &PartitionContext,
        others: &IndexSet,
        definition: &Definition,
        number: u32,
    ) -> Result<Arc<dyn Index>> {
        I::admit(others, definition)?;
        context.database.require_format_2()?;
        Self::open_one(context, &others.description, definition, number)
    }

    fn destroy(
        &self,
        context: &PartitionContext,
        description: &Description,
        number: u32,
        _: &mut Batch,
    ) -> Result<()> {
        context
            .database
            .drop_keyspace(&Self::keyspace_name(description, number))?;
        Ok(())
    }

    fn contents(&self, keyspace: &str) -> Option<Contents> {
        (keyspace == I::KIND_NAME).then_some(I::CONTENTS)
    }

    fn register_merge_operators(&self, database: &Database) {
        I::register_merge_operators(database);
    }
}
