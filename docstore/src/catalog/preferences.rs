//! What the catalog stores about a collection as a whole, and no partition needs.
//!
//! It is stored as JSON, so the names of the fields are part of the format.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::choice;
use crate::{Error, IndexOptions, Result, UnknownName, VectorIndex};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Preferences {
    pub default_vector_path: Option<String>,
    pub planned_indexes: Vec<PlannedIndex>,
    /// The server's description of the collection as a Cosmos DB container.
    pub container: Option<Value>,
}

/// A vector index that is to be made once the first vector gives its dimensions. Each option is the
/// name of a choice, or `None` if none was asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct PlannedIndex {
    pub path: String,
    pub metric: Option<String>,
    pub element: Option<String>,
    pub index: Option<String>,
    pub quantizer: Option<String>,
    pub layout: Option<String>,
    pub shard_key: Option<String>,
}

fn chosen<T: std::str::FromStr<Err = UnknownName>>(
    option: &str,
    name: Option<&String>,
    default: T,
) -> Result<T> {
    let parsed = name.map(|name| choice(option, &name.as_str().into()));
    parsed.unwrap_or(Ok(default)).map_err(Error::InvalidPolicy)
}

impl PlannedIndex {
    /// The index that has these options, and otherwise those of `base`.
    pub fn over(&self, mut base: IndexOptions) -> Result<VectorIndex> {
        base.metric = chosen("metric", self.metric.as_ref(), base.metric)?;
        base.element = chosen("element", self.element.as_ref(), base.element)?;
        base.index = chosen("index", self.index.as_ref(), base.index)?;
        base.quantizer = chosen("quantizer", self.quantizer.as_ref(), base.quantizer)?;
        base.layout = chosen("layout", self.layout.as_ref(), base.layout)?;
        let mut index = VectorIndex::new(&self.path, base);
        index.shard_key.clone_from(&self.shard_key);
        Ok(index)
    }
}
