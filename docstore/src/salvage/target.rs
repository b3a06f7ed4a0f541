//! Creates a collection in the new store, and appends documents to it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::{Progress, Stop};
use crate::catalog::{Catalog, Description};
use crate::map::Map;
use crate::partition::write::together;
use crate::partition::{Partition, PartitionContext, Portable, Stored};
use crate::partition_key::Address;
use crate::path::Path;
use crate::{Database, Durability, Result, VectorIndex};

const BATCH_DOCUMENTS: usize = 1000;
const BATCH_BYTES: usize = 2 << 20;
/// How long the wait for the graphs goes on before the caller is asked whether to continue.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Target {
    root: Database,
    name: String,
    map: Map,
    /// One for each of the map's.
    partitions: Vec<Partition>,
    /// The documents that have not been committed, by the slot of their partition.
    pending: BTreeMap<usize, Vec<Portable>>,
    pending_documents: usize,
    pending_bytes: usize,
    next_ordinal: u64,
    last_version: u64,
}

impl Target {
    /// `description` must list no indexes.
    pub fn create(
        context: &PartitionContext,
        name: &str,
        description: &Description,
        map: Map,
        indexes: &[VectorIndex],
    ) -> Result<Self> {
        let root = context.database.clone();
        let mut partitions = Vec::new();
        if map.is_home() {
            partitions.push(Partition::create(context.clone(), name, description)?);
        } else {
            let mut batch = root.batch();
            Catalog::open_or_create(&root)?.put(&mut batch, name, description);
            batch.commit()?;
            let (rules, key) = (&description.properties, &description.partition_key);
            let own = Description::new(0, rules.clone(), key.clone());
            for listed in &map.partitions {
                let database = root.create_part(&description.part_name(listed.number))?;
                let context = context.in_part(database);
                partitions.push(Partition::create(context, name, &own)?);
            }
        }
        for partition in &partitions {
            for index in indexes {
                partition.add_index(index)?;
            }
        }
        Ok(Self {
            root,
            name: name.to_owned(),
            map,
            partitions,
            pending: BTreeMap::new(),
            pending_documents: 0,
            pending_bytes: 0,
            next_ordinal: 0,
            last_version: 0,
        })
    }

    /// Keeps later writes from using `version` or any before it.
    pub fn reserve_version(&mut self, version: u64) {
        self.last_version = self.last_version.max(version);
    }

    /// Adds `document` after all the others. It replaces an earlier one at the same address.
    pub fn append(
        &mut self,
        address: Address,
        document: Stored,
        vectors: Vec<(Path, Vec<f32>)>,
        progress: &mut Progress<'_>,
    ) -> std::result::Result<(), Stop> {
        self.reserve_version(document.header.version);
        let slot = self.map.slot(address.hash);
        let document = Portable::at_ordinal(self.next_ordinal, address, document, vectors);
        self.next_ordinal += 1;
        self.pending_documents += 1;
        self.pending_bytes += document.bytes();
        self.pending.entry(slot).or_default().push(document);
        if self.pending_documents >= BATCH_DOCUMENTS || self.pending_bytes >= BATCH_BYTES {
            self.flush(progress)?;
        }
        Ok(())
    }

    fn flush(&mut self, progress: &mut Progress<'_>) -> std::result::Result<(), Stop> {
        for (slot, documents) in std::mem::take(&mut self.pending) {
            let partition = &self.partitions[slot];
            let (written, _) = together(&[partition], 0, Durability::Buffered, |batches| {
                for document in documents {
                    // A replacement would keep the earlier document's place in the order.
                    batches[0].restore(document.address.clone(), None)?;
                    batches[0].restore(document.address.clone(), Some(document))?;
                }
                Ok(())
            });
            written?;
        }
        self.pending_bytes = 0;
        progress.advance(std::mem::take(&mut self.pending_documents) as u64)
    }

    /// Commits the rest, waits for the graphs, and returns how many documents the collection has.
    pub fn finish(mut self, progress: &mut Progress<'_>) -> std::result::Result<u64, Stop> {
        self.flush(progress)?;
        let mut documents = 0;
        for partition in &self.partitions {
            let version = self.last_version;
            let (written, _) = together(&[partition], version, Durability::Buffered, |batches| {
                batches[0].raise(self.next_ordinal);
                Ok(())
            });
            written?;
            while !partition.catch_up(Some(Instant::now() + PROGRESS_INTERVAL))? {
                progress.advance(0)?;
            }
            let (counts, _) = partition.measure(&partition.moment())?;
            documents += counts.documents;
            self.map.has_stray_ids |= counts.has_stray_ids && !self.map.is_home();
        }
        if self.map != Map::default() {
            self.map.identity = RandomState::new().hash_one(self.map.generation);
            Catalog::open_or_create(&self.root)?.put_map(&self.root, &self.name, &self.map)?;
        }
        Ok(documents)
    }
}
