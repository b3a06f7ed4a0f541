//! What a collection indexes, set in Rust or read from Cosmos DB's JSON.

use serde::Deserialize;
use serde_json::Value;

use crate::error::{choice, excerpt};
use crate::partition_key::PartitionKey;
use crate::path::Path;
use crate::properties::{Rule, Rules};
use crate::{Error, IndexKind, IndexOptions, Quantizer, Result};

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

    /// Its two paths, if everything about it is valid.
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

    /// Reads a Cosmos DB container's `vectorEmbeddingPolicy`, `indexingPolicy` and `partitionKey`, or one
    /// object that has the properties of the first two. An embedding that has no index gets a flat one.
    /// The build list has 100 rows unless the policy says otherwise, as in Cosmos DB.
    pub fn from_json(json: &Value) -> Result<Self> {
        let part = |name| json.get(name).unwrap_or(json);
        let embeddings: Vec<Embedding> = list(part("vectorEmbeddingPolicy"), "vectorEmbeddings")?;
        let indexing = part("indexingPolicy");
        let mut indexes: Vec<Index> = list(indexing, "vectorIndexes")?;

        let mut policy = Self::new();
        if let paths @ [_, ..] = &list::<String>(&json["partitionKey"], "paths")?[..] {
            policy = policy.partition_key(paths)?;
        }
        if indexing["indexingMode"]
            .as_str()
            .is_some_and(|mode| mode.eq_ignore_ascii_case("none"))
        {
            policy = policy.exclude("/*")?;
        }
        for (name, include) in [("includedPaths", true), ("excludedPaths", false)] {
            for IndexPath { path } in list(indexing, name)? {
                policy = policy.rule(&path, include)?;
            }
        }
        for embedding in embeddings {
            let index = indexes
                .iter()
                .position(|index| index.path == embedding.path)
                .map(|at| indexes.remove(at));
            policy = policy.index(embedding.indexed(index).map_err(Error::InvalidPolicy)?)?;
        }
        match indexes.first() {
            Some(index) => Err(Error::InvalidPolicy(format!(
                "vectorIndexes has {:?} twice, or vectorEmbeddings lacks it",
                excerpt(&index.path)
            ))),
            None if policy == Self::new() => Err(Error::InvalidPolicy(
                "it has none of vectorEmbeddings, includedPaths and excludedPaths".to_owned(),
            )),
            None => Ok(policy),
        }
    }
}

fn list<'a, T: Deserialize<'a>>(json: &'a Value, name: &str) -> Result<Vec<T>> {
    let items = match &json[name] {
        Value::Null => return Ok(Vec::new()),
        Value::Array(items) => items,
        _ => return Err(Error::InvalidPolicy(format!("{name} must be an array"))),
    };
    let parse = |(at, item): (usize, &'a Value)| {
        T::deserialize(item).map_err(|error| {
            Error::InvalidPolicy(format!("{name}[{at}]: {:.200}", error.to_string()))
        })
    };
    items.iter().enumerate().map(parse).collect()
}

#[derive(Deserialize)]
#[serde(expecting = "an object with a path")]
struct IndexPath {
    path: String,
}

#[derive(Deserialize)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    expecting = "an object with a path and dimensions"
)]
struct Embedding {
    path: String,
    dimensions: usize,
    data_type: Option<Value>,
    distance_function: Option<Value>,
}

#[derive(Deserialize)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    expecting = "an object with a path and a type"
)]
struct Index {
    path: String,
    r#type: Value,
    quantizer_type: Option<Value>,
    quantization_byte_size: Option<usize>,
    indexing_search_list_size: Option<usize>,
    #[serde(default)]
    vector_index_shard_key: Vec<String>,
}

const COSMOS_BUILD_LIST_SIZE: usize = 100;

impl Embedding {
    fn indexed(self, index: Option<Index>) -> std::result::Result<VectorIndex, String> {
        let (mut options, mut shard_key) = (
            IndexOptions::new(self.dimensions).index(IndexKind::Flat),
            None,
        );
        if let Some(name) = &self.data_type {
            options.element = choice("dataType", name)?;
        }
        if let Some(name) = &self.distance_function {
            options.metric = choice("distanceFunction", name)?;
        }
        if let Some(mut index) = index {
            options.index = choice("type", &index.r#type)?;
            options.build_list_size = index
                .indexing_search_list_size
                .unwrap_or(COSMOS_BUILD_LIST_SIZE);
            if let Some(bytes) = index.quantization_byte_size {
                options = options.quantizer(Quantizer::Product).code_bytes(bytes);
            }
            if let Some(name) = &index.quantizer_type {
                options.quantizer = choice("quantizerType", name)?;
            }
            shard_key = index.vector_index_shard_key.pop();
            if !index.vector_index_shard_key.is_empty() {
                return Err("vectorIndexShardKey can have only one path".to_owned());
            }
        }
        options
            .validate()
            .map_err(|error| format!("the vector at {}: {error}", excerpt(&self.path)))?;
        Ok(VectorIndex {
            path: self.path,
            options,
            shard_key,
        })
    }
}
