//! What a collection indexes, set in Rust or read from Cosmos DB's JSON.

mod cosmos;
mod ignored;

use std::time::Duration;

pub(crate) use self::cosmos::unquoted;
use super::partition_key::PartitionKey;
use crate::document::path::Path;
use crate::index::property::rules::{Rule, Rules};
use crate::index::unique::UniqueKeys;
use crate::{Error, IndexOptions, Language, Result, TimeToLive};

/// The paths that a collection's property index covers, its vector and text indexes, and its other settings.
///
/// Every path is covered unless a rule excludes it. The most specific rule that matches a path
/// decides.
///
/// ```
/// # use chainleaf_docstore::{IndexOptions, Policy, VectorIndex};
/// let policy = Policy::new()
///     .exclude("/text/?")?
///     .index(VectorIndex::new("/embedding", IndexOptions::new(3)).shard_key("/tenant"))?;
/// assert_eq!(policy.excluded_paths(), ["/text/?"]);
/// assert_eq!(policy.indexes().len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Policy {
    pub(crate) rules: Rules,
    pub(crate) indexes: Vec<VectorIndex>,
    pub(crate) text_indexes: Vec<(String, Language)>,
    pub(crate) partition_key: Option<PartitionKey>,
    pub(crate) default_ttl: Option<TimeToLive>,
    pub(crate) unique_keys: UniqueKeys,
    /// The retention of the change feed, if that is on.
    pub(crate) change_feed: Option<Duration>,
}

/// The definition of a vector index: its path, its options and its shard key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct VectorIndex {
    /// The path of the vector in a document.
    pub path: String,
    /// How the vectors are indexed.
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

    /// Gives each value at `path` its own graph, or shard. A search that filters on one value reads
    /// only that shard. Documents that have no scalar at `path`, or a string of 2 KiB or more,
    /// share one shard.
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

    /// Indexes `path`, which ends in `/?` for only the value at that path, or in `/*` to include
    /// everything nested in it. The step `/[]` stands for the elements of an array.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidPolicy`] if `path` is malformed.
    pub fn include(self, path: &str) -> Result<Self> {
        self.rule(path, true)
    }

    /// Excludes `path` from the property index. The syntax is the same as for [`Self::include`].
    ///
    /// # Errors
    ///
    /// [`Error::InvalidPolicy`] if `path` is malformed.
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
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPath`] if the index's path or shard key is malformed.
    /// - [`Error::Index`] if an option is out of range.
    /// - [`Error::InvalidPolicy`] if the path overlaps that of another vector index in the policy.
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

    /// Adds a text index. See [`Collection::add_text_index`](crate::Collection::add_text_index).
    ///
    /// # Errors
    ///
    /// [`Error::InvalidPath`] if `path` is malformed, or [`Error::InvalidPolicy`] if the policy already has
    /// a text index on it.
    pub fn text_index(mut self, path: &str, language: Language) -> Result<Self> {
        crate::index::text::parse_path(path)?;
        if self.text_indexes.iter().any(|(other, _)| other == path) {
            return Err(Error::InvalidPolicy(format!(
                "it has two text indexes on {path}"
            )));
        }
        self.text_indexes.push((path.to_owned(), language));
        Ok(self)
    }

    /// Sets the 1 to 3 paths whose values decide a document's partition, instead of its id.
    /// Documents with different values are different documents, even if they have the same id.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidPath`] if a path is malformed, or [`Error::InvalidPolicy`] if there are more
    /// than 3.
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

    /// Turns on expiry. See [`Collection::set_default_ttl`](crate::Collection::set_default_ttl).
    ///
    /// # Errors
    ///
    /// [`Error::InvalidPolicy`] if the time is out of range.
    pub fn default_ttl(self, default_ttl: TimeToLive) -> Result<Self> {
        Ok(Self {
            default_ttl: Some(i64::from(default_ttl).try_into()?),
            ..self
        })
    }

    /// Refuses a write that would give two documents the same values at all of `paths`. A missing
    /// value counts as `null`.
    ///
    /// Only documents with the same partition key are compared. A collection that has no partition
    /// key compares all its documents, and cannot be split.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Error, Policy, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// let users = store.collection_with_policy("users", &Policy::new().unique_key(["/email"])?)?;
    /// let user = |id| Document::new(id, json!({"email": "ada@example.com"}));
    /// users.upsert([user("1")])?;
    /// assert!(matches!(users.upsert([user("2")]), Err(Error::UniqueKeyViolation { .. })));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidPath`] if a path is malformed, or [`Error::InvalidPolicy`] unless there are 1 to
    /// 16 paths and at most 10 unique keys.
    pub fn unique_key<P: Into<String>>(self, paths: impl IntoIterator<Item = P>) -> Result<Self> {
        let mut keys = self.unique_key_paths();
        keys.push(paths.into_iter().map(Into::into).collect());
        Ok(Self {
            unique_keys: keys.try_into()?,
            ..self
        })
    }

    /// Turns on the change feed. See
    /// [`Collection::enable_change_feed`](crate::Collection::enable_change_feed).
    pub fn change_feed(self, retention: Duration) -> Self {
        Self {
            change_feed: Some(retention),
            ..self
        }
    }

    /// What [`Self::default_ttl`] was given.
    pub fn default_time_to_live(&self) -> Option<TimeToLive> {
        self.default_ttl
    }

    /// The paths of each unique key.
    pub fn unique_key_paths(&self) -> Vec<Vec<String>> {
        self.unique_keys.clone().into()
    }

    /// What [`Self::change_feed`] was given.
    pub fn change_feed_retention(&self) -> Option<Duration> {
        self.change_feed
    }

    /// Its vector indexes.
    pub fn indexes(&self) -> &[VectorIndex] {
        &self.indexes
    }

    /// The path and the language of each of its text indexes.
    #[doc(hidden)]
    pub fn text_indexes(&self) -> &[(String, Language)] {
        &self.text_indexes
    }

    /// The paths of the partition key, if the policy sets one.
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
