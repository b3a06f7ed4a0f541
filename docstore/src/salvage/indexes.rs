//! Works out the vector indexes of a damaged collection, and reads each document's vectors from them.
//!
//! An index's path is in its partition's description, and its options are in its own keyspaces. Where
//! either is lost, another partition supplies it. Failing that, it is inferred, with a note.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use chainleaf_vectorindex::{RawIndex, Shard};
use serde::Deserialize;
use serde_json::Value;

use super::infer;
use super::scratch::{IndexId, Scratch};
use super::source::SourcePartition;
use crate::catalog::description::{Definition, Description, IndexDescription, VECTOR_KIND};
use crate::document::path::Path;
use crate::document::vector_to_json;
use crate::index::changes::ChangeFeed;
use crate::index::setting::Setting;
use crate::partition::reader::StoredDocument;
use crate::{IndexOptions, Result, VectorIndex};

/// One vector index of one partition of the source.
struct SourceIndex {
    id: IndexId,
    raw: RawIndex,
    path: Path,
    /// Whether `path` was invented, because the real path could not be inferred.
    is_path_made_up: bool,
    options: Option<IndexOptions>,
    /// Whether it has readable rows outside shard 0. The scratch keyspace then has their shards.
    has_shards: bool,
    /// The documents whose vectors may have been in a damaged range.
    damaged: Vec<RangeInclusive<u64>>,
}

pub(super) struct Indexes {
    /// The indexes of the new collection.
    pub kept: Vec<VectorIndex>,
    /// The indexes of each source partition. Some may not be kept, such as one that was being
    /// dropped.
    sources: Vec<Vec<SourceIndex>>,
}

/// The vectors of one document that go into the new collection's indexes.
#[derive(Default)]
pub(super) struct Vectors {
    pub indexed: Vec<(Path, Vec<f32>)>,
    pub is_any_lost: bool,
}

fn active(description: &Description) -> impl Iterator<Item = &IndexDescription> {
    let all = description.indexes_of_kind(VECTOR_KIND);
    all.filter(|index| index.phase.is_active())
}

/// The path and the shard key of each index that every readable description has, if any is readable.
fn agreed(partitions: &[SourcePartition]) -> Option<Vec<(String, Option<String>)>> {
    let descriptions = || partitions.iter().flat_map(|source| &source.description);
    let is_in_all = |index: &&IndexDescription| {
        descriptions().all(|other| active(other).any(|other| other.path == index.path))
    };
    let shared = active(descriptions().next()?).filter(is_in_all);
    let paths = shared.map(|index| (index.path.clone(), index.shard_key.clone()));
    Some(paths.collect())
}

impl Indexes {
    pub fn recover(
        partitions: &[SourcePartition],
        scratch: &Scratch,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let agreed = agreed(partitions);
        let mut sources = Vec::new();
        for partition in partitions {
            sources.push(match &partition.description {
                Some(description) => open_described(partition, description, scratch)?,
                None => open_undescribed(partition, agreed.as_deref(), scratch, notes)?,
            });
        }

        let mut by_path: BTreeMap<String, Vec<&mut SourceIndex>> = BTreeMap::new();
        let mut paths = agreed.clone().unwrap_or_default();
        for index in sources.iter_mut().flatten() {
            let path = index.path.to_string();
            if agreed.is_none() && !by_path.contains_key(&path) {
                paths.push((path.clone(), None));
            }
            by_path.entry(path).or_default().push(index);
        }
        for (path, copies) in &mut by_path {
            share_options(path, copies, notes)?;
            if agreed.is_none() && copies.iter().any(|index| index.has_shards) {
                notes.push(format!(
                    "The shard key of the index on {path} is lost, so the index was rebuilt without one."
                ));
            }
        }

        let mut kept = Vec::new();
        for (path, shard_key) in paths {
            let copies = by_path.get(&path).into_iter().flatten();
            if let Some(options) = copies.flat_map(|index| &index.options).next() {
                let options = options.clone();
                kept.push(VectorIndex {
                    path,
                    options,
                    shard_key,
                });
            }
        }
        Ok(Self { kept, sources })
    }

    /// The definitions of the vector indexes that are kept, and of the indexes of other kinds. The
    /// other kinds can be rebuilt from the documents alone.
    pub fn definitions(&self, partitions: &[SourcePartition]) -> Result<Vec<Definition>> {
        let description = partitions
            .iter()
            .find_map(|source| source.description.as_ref());
        let listed = description
            .iter()
            .flat_map(|description| &description.indexes);
        let others = listed
            .filter(|index| index.phase.is_active())
            .filter_map(IndexDescription::definition);
        // The new feed lacks the deletes of the old one, so it must refuse that one's tokens.
        let others = others.map(|index| match ChangeFeed::deserialize(&index.options) {
            Ok(feed) if index.kind == ChangeFeed::NAME => {
                ChangeFeed::new(feed.retention_seconds).definition()
            }
            _ => index,
        });
        self.kept
            .iter()
            .map(VectorIndex::definition)
            .chain(others.map(Ok))
            .collect()
    }

    /// Reads the vectors of `document`, which is from the source partition at `slot`. A vector
    /// whose index is not kept goes back into the document's body.
    pub fn read(
        &self,
        slot: usize,
        document: &mut StoredDocument,
        scratch: &Scratch,
    ) -> Result<Vectors> {
        let mut vectors = Vectors::default();
        for index in &self.sources[slot] {
            match index.path.get(&document.body) {
                Some(Value::Null) => {}
                None if index.is_path_made_up => {}
                _ => continue,
            }
            let Some((vector, options)) = index.get(document, scratch)? else {
                vectors.is_any_lost |= index.is_damaged_at(document.number.0);
                continue;
            };
            let is_kept = self.kept.iter().any(|kept| {
                kept.path == index.path.as_str() && kept.options.admit(&vector).is_ok()
            });
            if is_kept {
                index.path.set(&mut document.body, Value::Null);
                vectors.indexed.push((index.path.clone(), vector));
            } else {
                let json = vector_to_json(&vector, options.element);
                index.path.set(&mut document.body, json);
            }
        }
        Ok(vectors)
    }
}

impl SourceIndex {
    /// The table of shards may be damaged, so the keys of the rows say which shard has each document.
    fn open(
        partition: &SourcePartition,
        number: u32,
        path: Path,
        has_shard_key: bool,
        scratch: &Scratch,
    ) -> Result<Self> {
        let raw = RawIndex::open(&partition.database, &partition.index_name(number))?;
        let id = IndexId {
            partition: partition.number,
            index: number,
        };
        let mut has_shards = false;
        for row in raw.rows_from(Shard(1)) {
            let (shard, document) = row?;
            scratch.set_shard(id, document, shard)?;
            has_shards = true;
        }
        Ok(Self {
            id,
            path,
            is_path_made_up: false,
            options: raw.options()?,
            has_shards,
            damaged: raw.damaged_ids(&partition.damage, has_shard_key),
            raw,
        })
    }

    fn get(
        &self,
        document: &StoredDocument,
        scratch: &Scratch,
    ) -> Result<Option<(Vec<f32>, &IndexOptions)>> {
        let Some(options) = &self.options else {
            return Ok(None);
        };
        let shard = if self.has_shards {
            scratch.shard(self.id, document.number)?
        } else {
            Shard(0)
        };
        let vector = self.raw.get(shard, document.number, options)?;
        Ok(vector.map(|vector| (vector, options)))
    }

    fn is_damaged_at(&self, number: u64) -> bool {
        let at = self.damaged.partition_point(|range| *range.end() < number);
        self.damaged
            .get(at)
            .is_some_and(|range| range.contains(&number))
    }
}

fn open_described(
    partition: &SourcePartition,
    description: &Description,
    scratch: &Scratch,
) -> Result<Vec<SourceIndex>> {
    let open = |index: &IndexDescription| {
        let path = Path::parse(&index.path)?;
        let has_shard_key = index.shard_key.is_some();
        SourceIndex::open(partition, index.number, path, has_shard_key, scratch)
    };
    description.indexes_of_kind(VECTOR_KIND).map(open).collect()
}

/// Opens the indexes of a partition whose description is lost. `agreed` has the indexes of the
/// other partitions.
fn open_undescribed(
    partition: &SourcePartition,
    agreed: Option<&[(String, Option<String>)]>,
    scratch: &Scratch,
    notes: &mut Vec<String>,
) -> Result<Vec<SourceIndex>> {
    // Every partition gets its indexes in the same order.
    let expected = agreed.filter(|agreed| agreed.len() == partition.index_numbers.len());
    let mut indexes: Vec<SourceIndex> = Vec::new();
    for (position, &number) in partition.index_numbers.iter().enumerate() {
        let made_up = Path::parse(&format!("/salvaged_vector_{position}"))?;
        let mut index = SourceIndex::open(partition, number, made_up, true, scratch)?;
        let dimensions = index.options.as_ref().map(|options| options.dimensions);
        let candidates = infer::vector_path(partition, &index.raw, dimensions)?;
        let expected = expected.map(|expected| Path::parse(&expected[position].0));
        let path = expected
            .transpose()?
            .filter(|path| candidates.allows(path))
            .or_else(|| candidates.only().cloned())
            .filter(|path| !indexes.iter().any(|other| other.path.overlaps(path)));
        match path {
            Some(path) => index.path = path,
            None => {
                index.is_path_made_up = true;
                notes.push(format!(
                    "The path of a vector index is lost, and the documents do not tell it. Its readable \
                     vectors were put at {}.",
                    index.path
                ));
            }
        }
        indexes.push(index);
    }
    Ok(indexes)
}

/// Gives options to those `copies` of the index on `path` that have lost theirs.
fn share_options(
    path: &str,
    copies: &mut [&mut SourceIndex],
    notes: &mut Vec<String>,
) -> Result<()> {
    let mut options = copies.iter().find_map(|index| index.options.clone());
    if options.is_none() {
        for index in copies.iter() {
            options = index.raw.estimate_options()?;
            if options.is_some() {
                break;
            }
        }
        notes.push(match &options {
            Some(options) => format!(
                "The options of the index on {path} are lost. Its vectors look like {} dimensions of {}, \
                 and were saved as such. The metric ({}) and the other options are the defaults, and \
                 may not be the ones that it had.",
                options.dimensions, options.element, options.metric
            ),
            None => format!(
                "The options of the index on {path} are lost, and it has no readable vector, so it was \
                 not rebuilt."
            ),
        });
    }
    for index in copies.iter_mut().filter(|index| index.options.is_none()) {
        index.options.clone_from(&options);
    }
    Ok(())
}
