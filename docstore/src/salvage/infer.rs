//! Works out the paths that a lost description named, from the documents that were stored under it.

use chainleaf_vectorindex::{RawIndex, Shard};
use serde_json::Value;

use super::source::SourcePartition;
use crate::Result;
use crate::catalog::partition_key;
use crate::catalog::partition_key::{PartitionKey, split_entry};
use crate::document::order::Type;
use crate::document::path::Path;

/// The paths at which every document so far has a fitting value. Before the first document, any
/// path is a candidate.
#[derive(Default)]
pub(super) struct Candidates(Option<Vec<Path>>);

impl Candidates {
    /// Keeps the paths at which the value in `body`, or its absence, `fits`.
    fn narrow(&mut self, body: &Value, fits: impl Fn(Option<&Value>) -> bool) {
        let paths = self.0.get_or_insert_with(|| {
            let mut paths = Vec::new();
            collect_paths(body, "", &fits, &mut paths);
            paths
        });
        paths.retain(|path| fits(path.get(body)));
    }

    pub fn is_unconstrained(&self) -> bool {
        self.0.is_none()
    }

    pub fn allows(&self, path: &Path) -> bool {
        self.0.as_ref().is_none_or(|paths| paths.contains(path))
    }

    /// The path, if exactly one is left.
    pub fn only(&self) -> Option<&Path> {
        match self.0.as_deref()? {
            [path] => Some(path),
            _ => None,
        }
    }
}

fn collect_paths(
    value: &Value,
    prefix: &str,
    fits: &impl Fn(Option<&Value>) -> bool,
    paths: &mut Vec<Path>,
) {
    for (name, value) in value.as_object().into_iter().flatten() {
        let text = format!("{prefix}/{}", name.replace('~', "~0").replace('/', "~1"));
        if fits(Some(value)) {
            paths.extend(Path::parse(&text).ok());
        }
        collect_paths(value, &text, fits, paths);
    }
}

/// The paths that `index` can have been on. A document that has a row in it has `null` at its path, or
/// the vector itself if the document was stored before the index was added.
pub(super) fn vector_path(
    partition: &SourcePartition,
    index: &RawIndex,
    dimensions: Option<usize>,
) -> Result<Candidates> {
    let fits = |value: Option<&Value>| match value {
        Some(Value::Null) => true,
        Some(Value::Array(items)) => {
            dimensions.is_none_or(|dimensions| dimensions == items.len())
                && items.iter().all(Value::is_number)
        }
        _ => false,
    };
    let mut candidates = Candidates::default();
    for row in index.rows_from(Shard(0)) {
        if let Some(document) = partition.document(row?.1)? {
            candidates.narrow(&document.body, fits);
        }
    }
    Ok(candidates)
}

/// Infers a partition key that is consistent with every readable document's key in the `ids`
/// keyspace.
pub(super) fn partition_key(partitions: &[SourcePartition]) -> Result<Option<PartitionKey>> {
    let mut levels: Vec<Candidates> = Vec::new();
    for partition in partitions {
        for entry in partition.ids() {
            let (entry, number) = entry?;
            let Some(values) = split_entry(&entry).1 else {
                return Ok(Some(PartitionKey::default()));
            };
            let Some(document) = partition.document(number)? else {
                continue;
            };
            for (at, value) in split_levels(values).enumerate() {
                if at == levels.len() {
                    levels.push(Candidates::default());
                }
                // A level that is missing counts as `null`, so `null` suggests no path.
                if value == [Type::Null as u8] && levels[at].is_unconstrained() {
                    continue;
                }
                levels[at].narrow(&document.body, |found| {
                    let found = partition_key::encode(found.unwrap_or(&Value::Null));
                    found.as_deref() == Some(value)
                });
            }
        }
    }
    let first_path = |level: &Candidates| Some(level.0.as_ref()?.first()?.to_string());
    let paths: Option<Vec<String>> = levels.iter().map(first_path).collect();
    let paths = paths.filter(|paths| !paths.is_empty());
    Ok(paths.and_then(|paths| paths.try_into().ok()))
}

/// The encoded value of each level of a partition key. See [`crate::index::property::term`].
fn split_levels(mut values: &[u8]) -> impl Iterator<Item = &[u8]> {
    const NUMBER_BYTES: usize = 10;
    std::iter::from_fn(move || {
        let length = match *values.first()? {
            tag if tag == Type::Boolean as u8 => 2,
            tag if tag == Type::Number as u8 => 1 + NUMBER_BYTES,
            tag if tag == Type::String as u8 => 1 + values.iter().position(|&byte| byte == 0)?,
            _ => 1,
        };
        values.split_off(..length)
    })
}
