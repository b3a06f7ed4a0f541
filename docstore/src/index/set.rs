//! The indexes that a partition has at one time.

use std::any::Any;
use std::sync::Arc;

use super::{Index, KINDS, kind_named};
use crate::catalog::description::{Definition, Description, IndexDescription, Phase};
use crate::document::detached::DetachedPaths;
use crate::document::path::Path;
use crate::partition::context::PartitionContext;
use crate::{Error, Language, Result};

/// A set is immutable. Adding an index, or moving one to another phase, makes a new set.
pub(crate) struct IndexSet {
    pub description: Description,
    /// The paths whose vectors are stored in the active indexes instead of in the records.
    pub detached_paths: Arc<DetachedPaths>,
    /// The paths that have a text index, each with its language.
    pub languages: Vec<(Path, Language)>,
    indexes: Vec<Arc<dyn Index>>,
}

impl IndexSet {
    pub fn open(context: &PartitionContext, name: &str, description: Description) -> Result<Self> {
        for listed in &description.indexes {
            kind_named(&listed.kind).map_err(|_| Error::Unreadable {
                collection: name.to_owned(),
                reason: format!("it has an index of the unknown kind {:?}", listed.kind),
            })?;
        }
        let mut indexes = Vec::new();
        for kind in KINDS {
            indexes.extend(kind.open(context, &description)?);
        }
        Ok(Self::new(description, indexes))
    }

    fn new(description: Description, indexes: Vec<Arc<dyn Index>>) -> Self {
        let mut set = Self {
            description,
            detached_paths: Arc::default(),
            languages: Vec::new(),
            indexes,
        };
        set.detached_paths = Arc::new(set.active().filter_map(Index::detached_path).collect());
        set.languages = set
            .text_indexes()
            .map(|index| (index.path.clone(), index.language))
            .collect();
        set
    }

    /// Every open index, even one that is being dropped. Entries and stagers go in this order.
    pub fn all(&self) -> &[Arc<dyn Index>] {
        &self.indexes
    }

    /// The indexes that take new documents.
    pub fn active(&self) -> impl Iterator<Item = &dyn Index> {
        let all = self.indexes.iter().map(Arc::as_ref);
        all.filter(|&index| self.is_active(index))
    }

    pub fn of_type<T: Index>(&self) -> impl Iterator<Item = &T> {
        let all = self.indexes.iter();
        all.filter_map(|index| (index.as_ref() as &dyn Any).downcast_ref())
    }

    pub fn with_number(&self, number: u32) -> Option<&Arc<dyn Index>> {
        let mut all = self.indexes.iter();
        all.find(|index| index.number() == Some(number))
    }

    pub fn phase(&self, index: &dyn Index) -> Phase {
        let mut listed = self.description.indexes.iter();
        listed
            .find(|listed| Some(listed.number) == index.number())
            .map_or(Phase::Ready, |listed| listed.phase)
    }

    pub fn is_active(&self, index: &dyn Index) -> bool {
        self.phase(index).is_active()
    }

    pub fn is_ready(&self, index: &dyn Index) -> bool {
        self.phase(index) == Phase::Ready
    }

    pub fn has(&self, wanted: &Definition) -> bool {
        self.active().any(|index| index.satisfies(wanted))
    }

    /// Whether entries that were prepared for `other` are valid for this set. A backfill step does
    /// not invalidate them.
    pub fn takes_entries_of(&self, other: &Self) -> bool {
        let is_alike = |(a, b): (&Arc<dyn Index>, &Arc<dyn Index>)| {
            Arc::ptr_eq(a, b) && self.is_active(&**a) == other.is_active(&**b)
        };
        self.indexes.len() == other.indexes.len()
            && self.indexes.iter().zip(&other.indexes).all(is_alike)
    }

    /// This set and one more index.
    pub fn with(&self, index: Arc<dyn Index>, listed: IndexDescription) -> Self {
        let mut description = self.description.clone();
        description.indexes_made = listed.number + 1;
        description.indexes.push(listed);
        Self::new(description, [&self.indexes[..], &[index]].concat())
    }

    /// This set, with the index of this `number` moved on to `phase`.
    pub fn with_phase(&self, number: u32, phase: Phase) -> Self {
        let mut description = self.description.clone();
        for listed in &mut description.indexes {
            if listed.number == number {
                listed.phase = phase;
            }
        }
        let mut indexes = self.indexes.clone();
        indexes.retain(|index| phase != Phase::Dropped || index.number() != Some(number));
        Self::new(description, indexes)
    }

    /// This set, without the description of the dropped index that has this `number`.
    pub fn without(&self, number: u32) -> Self {
        let mut description = self.description.clone();
        description.indexes.retain(|listed| listed.number != number);
        Self::new(description, self.indexes.clone())
    }
}
