//! Finds the collections of the damaged store, and the partitions of each.
//!
//! Where the catalog is readable, it is authoritative. Keyspaces and child databases that it does
//! not list are left over from a drop or a split, and must not be restored. Where the catalog is
//! damaged, they are the only evidence of what existed.

use std::collections::{BTreeMap, BTreeSet};

use chainleaf_bwtree::{Damage, Error as TreeError, StorageError};

use super::damage::KeyspaceRole;
use super::source::SourcePartition;
use crate::catalog::description::{Description, parse_child_name};
use crate::catalog::map::{Map, ROOT_PARTITION};
use crate::catalog::preferences::Preferences;
use crate::catalog::{Catalog, DESCRIPTIONS, MAPS};
use crate::{Contents, Database, Result};

/// What is left of one collection.
pub(super) struct SourceCollection {
    pub name: String,
    pub number: u32,
    /// Any readable copy of its description. Only the policy and the partition key are the same in all.
    pub description: Option<Description>,
    pub map: Option<Map>,
    pub partitions: Vec<SourcePartition>,
    /// How many more partitions it has that cannot be opened.
    pub lost_partitions: usize,
    /// Whether the end of a partition's write-ahead log is lost, with an unknown number of writes.
    pub is_log_truncated: bool,
    pub notes: Vec<String>,
}

pub(super) struct Survey<'a> {
    root: &'a Database,
    catalog: Option<Catalog>,
    /// The readable descriptions with their names, by the collection's number.
    listed: BTreeMap<u32, (String, Description)>,
    /// For each collection that has keyspaces in the root database, the numbers of its indexes there.
    in_root: BTreeMap<u32, BTreeSet<u32>>,
    /// For each collection, the numbers of the partitions that have a child database.
    in_children: BTreeMap<u32, BTreeSet<u32>>,
    /// The damaged ranges, by the numbers of the collection and the partition that they are in.
    damage: BTreeMap<Option<(u32, u32)>, Vec<Damage>>,
    /// Whether the end of the root database's write-ahead log is lost, so that the catalog may be
    /// out of date.
    is_log_truncated: bool,
}

/// For each collection that has keyspaces in `database`, the numbers of its vector indexes.
fn keyspaces_by_collection(database: &Database) -> BTreeMap<u32, BTreeSet<u32>> {
    let mut collections: BTreeMap<u32, BTreeSet<u32>> = BTreeMap::new();
    for name in database.keyspace_names() {
        let role = KeyspaceRole::of(&name);
        if let Some(number) = role.collection {
            let index = role.index.filter(|_| role.contents == Contents::Vectors);
            collections.entry(number).or_default().extend(index);
        }
    }
    collections
}

fn list(catalog: Option<&Catalog>) -> Result<Vec<(String, Description)>> {
    catalog.map_or(Ok(Vec::new()), Catalog::list)
}

/// Whether a child database failed to open because its files are damaged or gone.
fn is_loss(error: &TreeError) -> bool {
    match error {
        TreeError::Storage(StorageError::Damaged { .. } | StorageError::NotFound { .. }) => true,
        TreeError::Storage(error) => error.io_kind() == Some(std::io::ErrorKind::NotFound),
        _ => false,
    }
}

impl<'a> Survey<'a> {
    /// Reads every page of `root`, to learn which ranges are damaged.
    pub fn new(root: &'a Database) -> Result<Self> {
        // No child database is open yet, so this is about the root's own log.
        let is_log_truncated = !root.log_damage().is_empty();
        let mut damage: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for range in root.find_damage()? {
            let owner = match &range.part {
                Some(child) => parse_child_name(child),
                None => KeyspaceRole::of(&range.keyspace)
                    .collection
                    .map(|collection| (collection, ROOT_PARTITION)),
            };
            damage.entry(owner).or_default().push(range);
        }
        let mut in_children: BTreeMap<u32, BTreeSet<u32>> = BTreeMap::new();
        for name in root.part_names()? {
            if let Some((collection, partition)) = parse_child_name(&name) {
                in_children.entry(collection).or_default().insert(partition);
            }
        }
        let catalog = Catalog::open(root)?;
        let listed = list(catalog.as_ref())?
            .into_iter()
            .map(|(name, description)| (description.number, (name, description)))
            .collect();
        Ok(Self {
            root,
            catalog,
            listed,
            in_root: keyspaces_by_collection(root),
            in_children,
            damage,
            is_log_truncated,
        })
    }

    pub fn into_damage(self) -> Vec<Damage> {
        self.damage.into_values().flatten().collect()
    }

    fn catalog_damage(&self, keyspace: &str) -> impl Iterator<Item = &Damage> {
        let all = self.damage.get(&None).into_iter().flatten();
        all.filter(move |damage| damage.keyspace == keyspace)
    }

    pub fn collection_numbers(&self) -> BTreeSet<u32> {
        let mut numbers: BTreeSet<u32> = self.listed.keys().copied().collect();
        if self.is_log_truncated || self.catalog_damage(DESCRIPTIONS).next().is_some() {
            numbers.extend(self.in_root.keys().chain(self.in_children.keys()));
        }
        numbers
    }

    pub fn open_collection(&self, number: u32) -> Result<SourceCollection> {
        let children = self.in_children.get(&number).cloned().unwrap_or_default();
        let described = self.describe(number, &children)?;
        let map = match &described {
            Some((name, _)) => self.map(name, &children)?,
            None => None,
        };
        let numbers: Vec<u32> = match &map {
            Some(map) => map.partitions.iter().map(|listed| listed.number).collect(),
            None => {
                let root_partition = self.in_root.contains_key(&number).then_some(ROOT_PARTITION);
                root_partition.into_iter().chain(children).collect()
            }
        };
        let (name, description) = described.unzip();
        let mut collection = SourceCollection {
            name: name.unwrap_or_else(|| self.make_up_name(number)),
            number,
            description,
            map,
            partitions: Vec::new(),
            lost_partitions: 0,
            is_log_truncated: false,
            notes: Vec::new(),
        };
        for partition in numbers {
            match self.open_partition(number, partition) {
                Err(crate::Error::Database(error)) if is_loss(&error) => {
                    collection.lost_partitions += 1;
                    collection.notes.push(format!(
                        "Partition {partition} cannot be opened, so its documents are lost and \
                         uncounted: {error}."
                    ));
                }
                opened => collection.partitions.push(opened?),
            }
        }
        collection.is_log_truncated = collection.partitions.iter().any(|partition| match partition
            .number
        {
            ROOT_PARTITION => self.is_log_truncated,
            _ => !partition.database.log_damage().is_empty(),
        });
        Ok(collection)
    }

    /// The name and the description of a collection. Each child database has a copy of both.
    fn describe(
        &self,
        number: u32,
        children: &BTreeSet<u32>,
    ) -> Result<Option<(String, Description)>> {
        if let Some(listed) = self.listed.get(&number) {
            return Ok(Some(listed.clone()));
        }
        for &partition in children {
            let database = match self.open_child(number, partition) {
                Err(error) if is_loss(&error) => continue,
                opened => opened?,
            };
            let Some((name, description)) = list(Catalog::open(&database)?.as_ref())?.pop() else {
                continue;
            };
            // The remains of a dropped collection can have the name of a later one.
            let is_taken = self.listed.values().any(|(other, _)| *other == name);
            let name = if is_taken {
                self.make_up_name(number)
            } else {
                name
            };
            return Ok(Some((name, description)));
        }
        Ok(None)
    }

    /// The collection's preferences, if it has any and they can be read.
    pub fn preferences(&self, name: &str) -> Option<Preferences> {
        let preferences = self.catalog.as_ref()?.preferences(name).ok()?;
        (preferences != Preferences::default()).then_some(preferences)
    }

    fn make_up_name(&self, number: u32) -> String {
        let mut name = format!("salvaged-{number}");
        while self.listed.values().any(|(other, _)| *other == name) {
            name.push('_');
        }
        name
    }

    /// The collection's map of partitions, unless it is damaged or may be out of date.
    fn map(&self, name: &str, children: &BTreeSet<u32>) -> Result<Option<Map>> {
        let key = name.as_bytes();
        let is_damaged = self.catalog_damage(MAPS).any(|damage| {
            *damage.start <= *key && damage.end.as_deref().is_none_or(|end| key < end)
        });
        let Some(catalog) = self.catalog.as_ref().filter(|_| !is_damaged) else {
            return Ok(None);
        };
        let map = catalog.map(name)?;
        let mapped: BTreeSet<u32> = map.partitions.iter().map(|listed| listed.number).collect();
        Ok((!self.is_log_truncated || children.is_subset(&mapped)).then_some(map))
    }

    fn open_child(&self, collection: u32, partition: u32) -> chainleaf_bwtree::Result<Database> {
        let names = Description::new(collection, Default::default(), Default::default());
        self.root.open_part(&names.child_name(partition), true)
    }

    fn open_partition(&self, collection: u32, partition: u32) -> Result<SourcePartition> {
        let damage = self.damage.get(&Some((collection, partition)));
        let damage = damage.cloned().unwrap_or_default();
        if partition == ROOT_PARTITION {
            let description = self.listed.get(&collection).map(|(_, own)| own.clone());
            let indexes = self.in_root.get(&collection).into_iter().flatten();
            let database = self.root.clone();
            let indexes = indexes.copied().collect();
            return SourcePartition::open(
                ROOT_PARTITION,
                database,
                collection,
                description,
                indexes,
                damage,
            );
        }
        // A child database has one collection, with the number 0.
        let database = self.open_child(collection, partition)?;
        let described = list(Catalog::open(&database)?.as_ref())?.pop();
        let description = described.map(|(_, description)| description);
        let indexes = keyspaces_by_collection(&database).remove(&0);
        let indexes = indexes.into_iter().flatten().collect();
        SourcePartition::open(partition, database, 0, description, indexes, damage)
    }
}
