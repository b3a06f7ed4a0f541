//! Says what a damaged range of keys held, in terms of collections, documents and indexes.

use std::collections::BTreeMap;
use std::fmt;

use chainleaf_bwtree::Damage;
use serde_json::{Value, json};

use crate::catalog::description::{Description, parse_child_name};
use crate::catalog::{Catalog, DESCRIPTIONS, MAPS};
use crate::error::excerpt;
use crate::index::KINDS;
use crate::{Database, Result, Store};

/// What a [`DamagedRange`] held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Contents {
    /// The names, policies or partition maps of collections.
    Catalog,
    /// Documents, without their indexed vectors.
    Documents,
    /// The lookup table from ids to documents, and the count of documents.
    Ids,
    /// The index that filters use.
    PropertyIndex,
    /// The lookup table from values of a shard key to shards.
    Shards,
    /// The record of a cluster's latest batches.
    Receipts,
    /// The full vectors of a vector index.
    Vectors,
    /// The quantized codes of a vector index.
    Codes,
    /// The graph of a vector index, or its queue of rows to link.
    Graph,
    /// The options, counters and codebooks of a vector index.
    IndexMetadata,
    /// Keys of one of the caller's own keyspaces.
    Keys,
    /// The times at which documents were last written.
    Times,
    /// The times at which documents expire.
    Expiry,
    /// The index that enforces unique keys.
    UniqueKeys,
    /// The change feed.
    ChangeFeed,
    /// A text index.
    TextIndex,
}

impl Contents {
    /// Its name in JSON, and the words for it in a sentence.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Catalog => ("catalog", "catalog entries"),
            Self::Documents => ("documents", "documents"),
            Self::Ids => ("ids", "entries of the id lookup table"),
            Self::PropertyIndex => ("property_index", "entries of the property index"),
            Self::Shards => ("shards", "entries of the shard lookup table"),
            Self::Receipts => ("receipts", "receipts of a cluster's batches"),
            Self::Vectors => ("vectors", "vectors"),
            Self::Codes => ("codes", "quantized codes"),
            Self::Graph => ("graph", "parts of the graph"),
            Self::IndexMetadata => ("index_metadata", "options, counters or codebooks"),
            Self::Keys => ("keys", "keys"),
            Self::Times => ("times", "times of writes"),
            Self::Expiry => ("expiry", "times of expiry"),
            Self::UniqueKeys => ("unique_keys", "entries of the unique keys"),
            Self::ChangeFeed => ("change_feed", "entries of the change feed"),
            Self::TextIndex => ("text_index", "entries of a text index"),
        }
    }
}

/// A range of keys that cannot be read, and what it held. It prints as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedRange {
    /// The collection that it belongs to, if it belongs to one whose name can be read.
    pub collection: Option<String>,
    /// The number of the partition, if the collection has been partitioned.
    pub partition: Option<u32>,
    /// The path of the vector index that it belongs to, if it belongs to one whose path can be read.
    pub vector_path: Option<String>,
    /// What it held.
    pub contents: Contents,
    /// The keyspace, the keys and the damaged page.
    pub keys: Damage,
}

impl DamagedRange {
    /// The object that the command line prints. The bounds of the range are in hexadecimal.
    pub fn to_json(&self) -> Value {
        let hex = |key: &[u8]| String::from_iter(key.iter().map(|byte| format!("{byte:02x}")));
        json!({
            "collection": self.collection,
            "partition": self.partition,
            "vector_path": self.vector_path,
            "contents": self.contents.names().0,
            "keyspace": self.keys.keyspace,
            "start": hex(&self.keys.start),
            "end": self.keys.end.as_deref().map(hex),
            "file": self.keys.path.to_string_lossy(),
            "offset": self.keys.offset,
            "message": self.to_string(),
        })
    }

    /// The bounds of the range, where they mean something to a user.
    fn write_bounds(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, end) = (&self.keys.start, self.keys.end.as_deref());
        match self.contents {
            Contents::Documents => {
                write!(formatter, " from position {}", document_number(start))?;
                match end.map(document_number) {
                    Some(end) => write!(formatter, " to {}", end.saturating_sub(1)),
                    None => write!(formatter, " on"),
                }
            }
            Contents::Catalog | Contents::Ids | Contents::Keys => {
                let quote = |key: &[u8]| excerpt(&key.escape_ascii().to_string());
                if !start.is_empty() {
                    write!(formatter, " from \"{}\"", quote(start))?;
                }
                match end {
                    Some(end) => write!(formatter, " before \"{}\"", quote(end)),
                    None => Ok(()),
                }
            }
            _ => Ok(()),
        }
    }
}

/// The least document number whose key is not below `bound`. A bound can have any length.
fn document_number(bound: &[u8]) -> u64 {
    let padded = std::array::from_fn(|at| bound.get(at).copied().unwrap_or(0));
    u64::from_be_bytes(padded).saturating_add(u64::from(bound.len() > padded.len()))
}

impl fmt::Display for DamagedRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.collection, self.contents) {
            (Some(name), _) => write!(formatter, "collection {:?}", excerpt(name))?,
            (None, Contents::Keys) => {
                write!(formatter, "keyspace {:?}", excerpt(&self.keys.keyspace))?;
            }
            (None, Contents::Catalog) => write!(formatter, "the list of collections")?,
            (None, _) => write!(formatter, "a collection whose name cannot be read")?,
        }
        if let Some(partition) = self.partition {
            write!(formatter, ", partition {partition}")?;
        }
        if let Some(path) = &self.vector_path {
            write!(formatter, ", index on {}", excerpt(path))?;
        }
        write!(formatter, ": {}", self.contents.names().1)?;
        self.write_bounds(formatter)?;
        let Damage { path, offset, .. } = &self.keys;
        write!(
            formatter,
            " cannot be read ({} at offset {offset})",
            path.display()
        )
    }
}

/// What the name of a keyspace says about it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyspaceRole {
    pub collection: Option<u32>,
    pub index: Option<u32>,
    pub contents: Contents,
}

impl KeyspaceRole {
    pub fn of(keyspace: &str) -> Self {
        let is_catalog = [DESCRIPTIONS, MAPS].contains(&keyspace);
        Self::in_collection(keyspace).unwrap_or(Self {
            collection: None,
            index: None,
            contents: if is_catalog {
                Contents::Catalog
            } else {
                Contents::Keys
            },
        })
    }

    fn in_collection(keyspace: &str) -> Option<Self> {
        let (collection, rest) = keyspace.strip_prefix("collection ")?.split_once('/')?;
        let (index, rest) = match rest.strip_prefix("index ") {
            Some(rest) => {
                let (index, rest) = rest.split_once('/')?;
                (Some(index.parse().ok()?), rest)
            }
            None => (None, rest),
        };
        let contents = match rest {
            "documents" => Contents::Documents,
            "ids" => Contents::Ids,
            "receipts" => Contents::Receipts,
            "times" => Contents::Times,
            _ => KINDS.iter().find_map(|kind| kind.contents(rest))?,
        };
        Some(Self {
            collection: Some(collection.parse().ok()?),
            index,
            contents,
        })
    }
}

/// The collections of one database by number. It is empty if the catalog cannot be read.
type Listing = BTreeMap<u32, (String, Description)>;

fn listing(database: &Database) -> Listing {
    let catalog = Catalog::open(database).ok().flatten();
    let all = catalog.and_then(|catalog| catalog.list().ok());
    all.into_iter()
        .flatten()
        .map(|(name, description)| (description.number, (name, description)))
        .collect()
}

/// Describes each of `damaged`. `names` has names for collections that the catalog may not list.
pub(crate) fn describe(
    root: &Database,
    damaged: Vec<Damage>,
    names: &BTreeMap<u32, String>,
) -> Vec<DamagedRange> {
    let mut listings: BTreeMap<Option<String>, Listing> = BTreeMap::new();
    if !damaged.is_empty() {
        listings.insert(None, listing(root));
    }
    let describe_one = |keys: Damage| {
        listings.entry(keys.part.clone()).or_insert_with(|| {
            let name = keys.part.as_deref().unwrap_or_default();
            let child = root.open_part(name, root.is_read_only());
            child.map(|child| listing(&child)).unwrap_or_default()
        });
        let role = KeyspaceRole::of(&keys.keyspace);
        let child = keys.part.as_deref().and_then(parse_child_name);
        let number = child.map(|(collection, _)| collection).or(role.collection);
        let in_root = number.and_then(|number| listings[&None].get(&number));
        // The description that lists a partition's indexes is in the partition's own database.
        let own = role
            .collection
            .and_then(|number| listings[&keys.part].get(&number));
        let name = number
            .and_then(|number| names.get(&number))
            .or(in_root.or(own).map(|(name, _)| name));
        let index = own
            .iter()
            .flat_map(|(_, description)| &description.indexes)
            .find(|index| Some(index.number) == role.index);
        DamagedRange {
            collection: name.cloned(),
            partition: child.map(|(_, partition)| partition),
            vector_path: index.map(|index| index.path.clone()),
            contents: role.contents,
            keys,
        }
    };
    damaged.into_iter().map(describe_one).collect()
}

impl Store {
    /// Reads every page of the store, and lists each range that is damaged. A sound store has none.
    /// [`Self::salvage`] copies the rest to a new store.
    ///
    /// # Errors
    ///
    /// It fails if the disk does, or if a partition cannot be opened at all.
    pub fn find_damage(&self) -> Result<Vec<DamagedRange>> {
        Ok(self.describe_damage(self.database().find_damage()?))
    }

    /// Says what each of the `damaged` ranges held. The [statistics](Database::stats) of the database
    /// list those that it knows of, without reading every page.
    #[doc(hidden)]
    pub fn describe_damage(&self, damaged: Vec<Damage>) -> Vec<DamagedRange> {
        describe(self.database(), damaged, &BTreeMap::new())
    }
}
