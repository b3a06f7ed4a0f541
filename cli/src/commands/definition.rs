//! A collection's definition, which is saved with its export so that one `import` restores it.
//!
//! Parquet has the definition in its metadata. JSON Lines and `.npy` have no metadata that other
//! programs would ignore, so it goes in a companion file. The companion is JSON Lines: first the
//! definition, and then any documents that the export's format cannot hold.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use chainleaf_docstore::{
    Collection, IndexOptions, Language, Layout, Policy, TimeToLive, VectorIndex,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::input::notes::note;
use crate::input::{DEFINITION_KEY, Input, Purpose, Reading, Source};

pub const COMPANION_EXTENSION: &str = "chainleaf";
const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    version: u32,
    pub partition_key: Vec<String>,
    pub partitions: usize,
    included_paths: Vec<String>,
    excluded_paths: Vec<String>,
    /// For `.npy`, the first index is the one whose vectors are in the file.
    indexes: Vec<Index>,
    /// Whether some document has a value at an indexed path that the index would refuse or round.
    /// That can happen to documents that were stored before the index was added, so `import` must
    /// also store the documents first.
    pub has_misfits: bool,
    /// In a companion file, the export's length. A different length means that the export has been
    /// replaced.
    pub file_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    default_ttl: Option<TimeToLive>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unique_keys: Vec<Vec<String>>,
    /// The retention of the change feed, if that is on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    change_feed_seconds: Option<u64>,
    /// The path and the language of each text index.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    text_indexes: Vec<(String, Language)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_vector_path: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Index {
    path: String,
    shard_key: Option<String>,
    dimensions: usize,
    metric: String,
    element: String,
    index: String,
    quantizer: String,
    code_bytes: usize,
    degree: usize,
    build_list_size: usize,
    max_chain_length: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    layout: Option<String>,
}

impl Index {
    fn of(
        VectorIndex {
            path,
            options,
            shard_key,
            ..
        }: &VectorIndex,
    ) -> Self {
        Self {
            path: path.clone(),
            shard_key: shard_key.clone(),
            dimensions: options.dimensions,
            metric: options.metric.to_string(),
            element: options.element.to_string(),
            index: options.index.to_string(),
            quantizer: options.quantizer.to_string(),
            code_bytes: options.code_bytes,
            degree: options.degree,
            build_list_size: options.build_list_size,
            max_chain_length: options.max_chain_length,
            layout: (options.layout != Layout::default()).then(|| options.layout.to_string()),
        }
    }

    fn to_index(&self) -> Result<VectorIndex> {
        let layout = self.layout.as_deref().map(str::parse).transpose();
        let options = IndexOptions::new(self.dimensions)
            .layout(layout.context("layout")?.unwrap_or_default())
            .metric(self.metric.parse().context("metric")?)
            .element(self.element.parse().context("element")?)
            .index(self.index.parse().context("index")?)
            .quantizer(self.quantizer.parse().context("quantizer")?)
            .code_bytes(self.code_bytes)
            .degree(self.degree)
            .build_list_size(self.build_list_size)
            .max_chain_length(self.max_chain_length);
        let mut index = VectorIndex::new(&self.path, options);
        index.shard_key.clone_from(&self.shard_key);
        Ok(index)
    }
}

/// The path of an export's companion file. A `.gz` or `.zst` extension is ignored, so the companion
/// is still found after the export is compressed.
pub fn companion_of(export: &Path) -> PathBuf {
    let is_packed = export
        .extension()
        .is_some_and(|own| own == "gz" || own == "zst");
    let export = if is_packed {
        &export.with_extension("")
    } else {
        export
    };
    export.with_added_extension(COMPANION_EXTENSION)
}

impl Definition {
    /// The index on `first_path` comes first.
    pub fn of(collection: &Collection, first_path: Option<&str>) -> Result<Self> {
        let policy = collection.policy()?;
        let mut indexes = Vec::from_iter(policy.indexes().iter().map(Index::of));
        indexes.sort_by_key(|index| Some(&*index.path) != first_path);
        Ok(Self {
            version: VERSION,
            partition_key: collection.partition_key(),
            partitions: collection.partitions()?.len(),
            included_paths: policy.included_paths(),
            excluded_paths: policy.excluded_paths(),
            indexes,
            has_misfits: false,
            file_bytes: None,
            default_ttl: policy.default_time_to_live(),
            unique_keys: policy.unique_key_paths(),
            change_feed_seconds: policy
                .change_feed_retention()
                .map(|retention| retention.as_secs()),
            text_indexes: policy.text_indexes().to_vec(),
            default_vector_path: collection.default_vector_path(),
        })
    }

    /// The line that starts a companion.
    pub fn to_line(&self) -> String {
        json!({DEFINITION_KEY: self}).to_string() + "\n"
    }

    /// The definition embedded in `input`, if there is one.
    pub fn within(input: &Input) -> Result<Option<Self>> {
        let read = |json: &Value| {
            ensure!(
                json["version"] == VERSION,
                "it has version {}, and this release reads version {VERSION}",
                json["version"]
            );
            Ok(Self::deserialize(json)?)
        };
        let definition = input.traits.definition.as_ref().map(read).transpose();
        definition
            .with_context(|| format!("{}: cannot read the collection's definition", input.name))
    }

    /// The definition in the companion file of `export`, if that file exists and still matches the
    /// export.
    pub fn beside(export: &Path) -> Result<Option<Self>> {
        let companion = companion_of(export);
        if !companion.is_file() {
            return Ok(None);
        }
        let input = Input::open(
            Source::open(&companion)?,
            &Reading::default(),
            Purpose::ROWS,
        )?;
        let definition =
            Self::within(&input)?.with_context(|| format!("{} has no definition", input.name))?;
        if definition.file_bytes != Some(Source::open(export)?.count_bytes()?) {
            note(
                &input.name,
                format_args!(
                    "ignoring it, since {} has changed after the export.",
                    export.display()
                ),
            );
            return Ok(None);
        }
        Ok(Some(definition))
    }

    pub fn vector_paths(&self) -> Vec<String> {
        self.indexes
            .iter()
            .map(|index| index.path.clone())
            .collect()
    }

    pub fn indexes(&self) -> Result<Vec<VectorIndex>> {
        self.indexes.iter().map(Index::to_index).collect()
    }

    /// The settings that can refuse a document. Documents that are older than a setting need not meet it,
    /// so `import` adds these after the documents.
    pub fn constraints(&self) -> Result<Policy> {
        let policy = (self.default_ttl.into_iter()).try_fold(Policy::new(), Policy::default_ttl)?;
        Ok(self
            .unique_keys
            .iter()
            .try_fold(policy, Policy::unique_key)?)
    }

    /// The definition as a policy, without the vector indexes and the [constraints](Self::constraints).
    pub fn base_policy(&self) -> Result<Policy> {
        let mut policy = Policy::new().partition_key(&self.partition_key)?;
        if let Some(seconds) = self.change_feed_seconds {
            policy = policy.change_feed(Duration::from_secs(seconds));
        }
        for (path, language) in &self.text_indexes {
            policy = policy.text_index(path, *language)?;
        }
        let policy = self
            .included_paths
            .iter()
            .try_fold(policy, |policy, path| policy.include(path))?;
        Ok(self
            .excluded_paths
            .iter()
            .try_fold(policy, |policy, path| policy.exclude(path))?)
    }
}
