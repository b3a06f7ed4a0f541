//! What a collection indexes, set in Rust or read from Cosmos DB's JSON.

mod cosmos;
mod ignored;

pub(crate) use cosmos::unquoted;

use super::partition_key::PartitionKey;
use crate::document::path::Path;
use crate::index::property::rules::{Rule, Rules};
use crate::{Error, IndexOptions, Result};

/// The paths that a collection's property index covers, and its vector indexes.
///
/// Every path is covered unless a rule excludes it. The most exact rule that fits a path decides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Policy {
    pub(crate) rules: Rules,
    pub(crate) indexes: Vec<VectorIndex>,
    pub(crate) partition_key: Option<PartitionKey>,
}

/// A vector index, and where in a document it looks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct VectorIndex {
    /// Where the vector is.
    pub path: String,
    /// How it is indexed.
    pub options: IndexOptions,
    /// The path by whose value documents are put into shards.
    pub shard_key: Option<String>,
}

impl VectorIndex {
    /// One index over all documents.
    pub fn new(path: impl Into<String>, options: IndexOptions) -> Self {
        Self {
            path: path.into(),
            options,
            shard_key: None,
        }
    }

    /// Gives each value at `path` a graph of its own, which a filter on that value goes straight to.
    /// Documents that have no scalar there, or a string of 2 KiB or more, share one.
    pub fn shard_key(self, path: impl Into<String>) -> Self {
        Self {
            shard_key: Some(path.into()),
            ..self
        }
    }

    /// Its vector path and its shard key, if they and its options are valid.
    pub(crate) fn paths(&self) -> Result<(Path, Option<Path>)> {
        self.options.validate()?;
        Ok((
            Path::parse(&self.path)?,
            self.shard_key.as_deref().map(Path::parse).transpose()?,
        ))
    }
}

impl Policy {
    /// Covers every path, and has no vector index.
    pub fn new() -> Self {
        Self::default()
    }

    /// Covers `path`, which ends in `/?` for the value there or `/*` for all within it too. The
    /// step `/[]` stands for the elements of an array.
    pub fn include(self, path: &str) -> Result<Self> {
        self.rule(path, true)
    }

    /// Leaves `path` out. It is written as for [`Self::include`].
    pub fn exclude(self, path: &str) -> Result<Self> {
        self.rule(path, false)
    }

    fn rule(mut self, path: &str, include: bool) -> Result<Self> {
        self.rules.add(
            Rule::try_from(path.to_owned()).map_err(Error::InvalidPolicy)?,
            include,
        );
        Ok(self)
    }

    /// Adds a vector index.
    pub fn index(mut self, index: VectorIndex) -> Result<Self> {
        let path = index.paths()?.0;
        for other in &self.indexes {
            if other.paths()?.0.overlaps(&path) {
                return Err(Error::InvalidPolicy(format!(
                    "the vectors at {} and {path} overlap",
                    other.path
                )));
            }
        }
        self.indexes.push(index);
        Ok(self)
    }

    /// Sets the one to three paths whose values decide a document's partition, in place of its id.
    /// Documents with different values are different documents, even if they have one id.
    pub fn partition_key<P: Into<String>>(
        self,
        paths: impl IntoIterator<Item = P>,
    ) -> Result<Self> {
        let key = Vec::from_iter(paths.into_iter().map(Into::into)).try_into()?;
        Ok(Self {
            partition_key: Some(key),
            ..self
        })
    }

    /// Its vector indexes.
    pub fn indexes(&self) -> &[VectorIndex] {
        &self.indexes
    }

    /// The paths of its partition key, unless it leaves that unsaid.
    pub fn partition_key_paths(&self) -> Option<Vec<String>> {
        Some(match self.partition_key.clone()? {
            key if key.is_id() => vec!["/id".to_owned()],
            key => key.into(),
        })
    }

    /// What [`Self::include`] was given.
    pub fn included_paths(&self) -> Vec<String> {
        self.rules.texts(true)
    }

    /// What [`Self::exclude`] was given.
    pub fn excluded_paths(&self) -> Vec<String> {
        self.rules.texts(false)
    }
}
