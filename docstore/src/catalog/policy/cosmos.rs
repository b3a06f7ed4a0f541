//! Reads a policy from the JSON of a Cosmos DB container.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::{Policy, VectorIndex};
use crate::error::{choice, excerpt};
use crate::{Error, IndexKind, IndexOptions, Language, Quantizer, Result, TimeToLive};

/// Converts a Cosmos DB path to a JSON pointer. The steps of a Cosmos DB path can be quoted, as in
/// `/"tenant-id"`.
pub(crate) fn unquoted(path: &str) -> String {
    let mut pointer = String::new();
    let mut rest = path;
    while let Some(step) = rest.strip_prefix('/') {
        let quoted = ['"', '\''].into_iter().find_map(|quote| {
            let within = step.strip_prefix(quote)?;
            let is_end = |&at: &usize| {
                !within[..at].ends_with('\\')
                    && matches!(within.as_bytes().get(at + 1), None | Some(b'/'))
            };
            let end = within.match_indices(quote).map(|(at, _)| at).find(is_end)?;
            Some((
                within[..end].replace(&format!("\\{quote}"), &quote.to_string()),
                &within[end + 1..],
            ))
        });
        pointer.push('/');
        if let Some((name, after)) = quoted {
            pointer += &name.replace('~', "~0").replace('/', "~1");
            rest = after;
        } else {
            let name;
            (name, rest) = step.split_at(step.find('/').unwrap_or(step.len()));
            pointer += name;
        }
    }
    pointer + rest
}

impl Policy {
    /// Reads a Cosmos DB container's `vectorEmbeddingPolicy`, `indexingPolicy`, `fullTextPolicy`,
    /// `partitionKey`, `defaultTtl`, `uniqueKeyPolicy` and `changeFeedPolicy`, or one object that has the
    /// properties of the first three. An embedding that has no index gets a flat one, and each of the
    /// `fullTextPaths` gets a text index. As in Cosmos DB, the candidate list for building the graph has 100 entries
    /// unless the policy says otherwise. Keys that have no effect are accepted, and
    /// [`Self::ignored_keys`] names them.
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPolicy`] if the JSON is malformed, sets nothing, has an option out of
    ///   range, has overlapping vector paths, or has a vector index with no embedding.
    /// - [`Error::InvalidPath`] if a vector path, a shard key or a path of the partition key is
    ///   malformed.
    pub fn from_json(json: &Value) -> Result<Self> {
        let part = |name| json.get(name).unwrap_or(json);
        let embeddings: Vec<Embedding> = list(part("vectorEmbeddingPolicy"), "vectorEmbeddings")?;
        let indexing = part("indexingPolicy");
        let mut indexes: Vec<Index> = list(indexing, "vectorIndexes")?;

        let mut policy = Self::settings_from(json)?;
        if let paths @ [_, ..] = &list::<String>(&json["partitionKey"], "paths")?[..] {
            policy = policy.partition_key(paths.iter().map(|path| unquoted(path)))?;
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
        policy = policy.with_text_indexes(part("fullTextPolicy"), indexing)?;
        for embedding in embeddings {
            let index = indexes
                .iter()
                .position(|index| unquoted(&index.path) == unquoted(&embedding.path))
                .map(|at| indexes.remove(at));
            policy = policy.index(embedding.indexed(index).map_err(Error::InvalidPolicy)?)?;
        }
        match indexes.first() {
            Some(index) => Err(Error::InvalidPolicy(format!(
                "vectorIndexes has {:?} twice, or vectorEmbeddings lacks it",
                excerpt(&index.path)
            ))),
            None if policy == Self::new() => {
                let ignored = Self::ignored_keys(json).into_iter().take(8);
                let causes = ignored.map(|key| format!("; {key} has no effect"));
                Err(Error::InvalidPolicy(format!(
                    "it has none of vectorEmbeddings, includedPaths and excludedPaths{}",
                    String::from_iter(causes)
                )))
            }
            None => Ok(policy),
        }
    }

    fn with_text_indexes(mut self, full_text: &Value, indexing: &Value) -> Result<Self> {
        let default = Option::<Language>::deserialize(&full_text["defaultLanguage"]);
        let default = default.map_err(|error| {
            Error::InvalidPolicy(format!("defaultLanguage: {:.200}", error.to_string()))
        })?;
        let mut paths: Vec<TextPath> = list(full_text, "fullTextPaths")?;
        for IndexPath { path } in list(indexing, "fullTextIndexes")? {
            if paths
                .iter()
                .all(|other| unquoted(&other.path) != unquoted(&path))
            {
                paths.push(TextPath {
                    path,
                    language: None,
                });
            }
        }
        for TextPath { path, language } in paths {
            self = self.text_index(&unquoted(&path), language.or(default).unwrap_or_default())?;
        }
        Ok(self)
    }

    fn settings_from(json: &Value) -> Result<Self> {
        let mut policy = Self::new();
        if let ttl = &json["defaultTtl"]
            && !ttl.is_null()
        {
            let invalid = || {
                Error::InvalidPolicy(format!(
                    "defaultTtl must be -1, or a whole number of seconds from 1 to {}",
                    i32::MAX
                ))
            };
            policy.default_ttl = Some(TimeToLive::from_json(ttl).ok_or_else(invalid)?);
        }
        for UniqueKey { paths } in list(&json["uniqueKeyPolicy"], "uniqueKeys")? {
            policy = policy.unique_key(paths.iter().map(|path| unquoted(path)))?;
        }
        // As in Cosmos DB, the retention is in minutes, and 0 turns nothing on.
        policy.change_feed = match &json["changeFeedPolicy"]["retentionDuration"] {
            Value::Null => None,
            minutes => {
                let invalid = || {
                    Error::InvalidPolicy(
                        "retentionDuration must be a whole number of minutes".to_owned(),
                    )
                };
                let seconds = minutes
                    .as_u64()
                    .and_then(|minutes| minutes.checked_mul(60))
                    .ok_or_else(invalid)?;
                (seconds > 0).then(|| Duration::from_secs(seconds))
            }
        };
        Ok(policy)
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
#[serde(expecting = "an object with a path")]
struct TextPath {
    path: String,
    language: Option<Language>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with paths")]
struct UniqueKey {
    paths: Vec<String>,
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
        let mut options = IndexOptions::new(self.dimensions).index(IndexKind::Flat);
        let mut shard_key = None;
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
            shard_key = index.vector_index_shard_key.pop().as_deref().map(unquoted);
            if !index.vector_index_shard_key.is_empty() {
                return Err("vectorIndexShardKey can have only one path".to_owned());
            }
        }
        options
            .validate()
            .map_err(|error| format!("the vector at {}: {error}", excerpt(&self.path)))?;
        Ok(VectorIndex {
            path: unquoted(&self.path),
            options,
            shard_key,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_around_a_step_are_no_part_of_its_name() {
        for (path, pointer) in [
            (r#"/"tenant-id""#, "/tenant-id"),
            (r#"/a/'b c'/"d/~""#, "/a/b c/d~1~0"),
            (r#"/"say \"hi\"""#, r#"/say "hi""#),
            (r#"/5"/"open"#, r#"/5"/"open"#),
            ("no slash", "no slash"),
        ] {
            assert_eq!(unquoted(path), pointer);
        }
    }
}
