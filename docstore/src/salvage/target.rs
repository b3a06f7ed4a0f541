//! Creates a collection in the new store, and appends documents to it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::{Progress, Stop};
use crate::catalog::Catalog;
use crate::catalog::description::{Definition, Description, VECTOR_KIND};
use crate::catalog::map::Map;
use crate::catalog::partition_key::Address;
use crate::document::path::Path;
use crate::partition::Partition;
use crate::partition::context::PartitionContext;
use crate::partition::reader::StoredDocument;
use crate::write::change::Change;
use crate::{Database, Durability, Prepared, Result};

const BATCH_DOCUMENTS: usize = 1000;
const BATCH_BYTES: usize = 2 << 20;
/// How long the wait for the graphs goes on before the caller is asked whether to continue.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Target {
    root: Database,
    name: String,
    map: Map,
    /// One partition for each entry of the map.
    partitions: Vec<Partition>,
    /// The documents that have not been committed, by the slot of their partition.
    pending: BTreeMap<usize, Vec<Change>>,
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
        indexes: &[Definition],
    ) -> Result<Self> {
        let root = context.database.clone();
        if indexes.iter().any(|index| index.kind != VECTOR_KIND) {
            root.require_format_2()?;
        }
        let mut partitions = Vec::new();
        if map.is_in_root() {
            partitions.push(Partition::create(context.clone(), name, description)?);
        } else {
            let mut batch = root.batch();
            Catalog::open_or_create(&root)?.put(&mut batch, name, description);
            batch.commit()?;
            let rules = &description.properties;
            let key = &description.partition_key;
            let own = Description::new(0, rules.clone(), key.clone());
            for listed in &map.partitions {
                let database = root.create_part(&description.child_name(listed.number))?;
                let context = context.in_database(database);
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
        (document, written_ms): (StoredDocument, Option<u64>),
        vectors: Vec<(Path, Vec<f32>)>,
        progress: &mut Progress<'_>,
    ) -> std::result::Result<(), Stop> {
        self.reserve_version(document.header.version);
        let slot = self.map.slot(address.hash);
        let copy = Change::copy(
            address.clone(),
            document,
            vectors,
            self.next_ordinal,
            written_ms,
        )?;
        self.next_ordinal += 1;
        self.pending_documents += 1;
        self.pending_bytes += copy.prepared().map_or(0, Prepared::bytes);
        // Delete first, because an overwrite would keep the earlier document's number, and so its
        // position in the order.
        let changes = [Change::remove(address), copy];
        self.pending.entry(slot).or_default().extend(changes);
        if self.pending_documents >= BATCH_DOCUMENTS || self.pending_bytes >= BATCH_BYTES {
            self.flush(progress)?;
        }
        Ok(())
    }

    fn flush(&mut self, progress: &mut Progress<'_>) -> std::result::Result<(), Stop> {
        for (slot, changes) in std::mem::take(&mut self.pending) {
            self.partitions[slot].write_copies(changes)?;
        }
        self.pending_bytes = 0;
        progress.advance(std::mem::take(&mut self.pending_documents) as u64)
    }

    /// Commits the rest, waits for the graphs, and returns how many documents the collection has.
    pub fn finish(mut self, progress: &mut Progress<'_>) -> std::result::Result<u64, Stop> {
        self.flush(progress)?;
        let mut documents = 0;
        for partition in &self.partitions {
            partition.raise(self.last_version, self.next_ordinal, Durability::Buffered)?;
            while !partition.catch_up(Some(Instant::now() + PROGRESS_INTERVAL))? {
                progress.advance(0)?;
            }
            let counts = partition.counts()?;
            documents += counts.documents;
            self.map.has_mismatched_ids |= counts.has_mismatched_ids && !self.map.is_in_root();
        }
        if self.map != Map::default() {
            self.map.identity = RandomState::new().hash_one(self.map.generation);
            Catalog::open_or_create(&self.root)?.put_map(&self.root, &self.name, &self.map)?;
        }
        Ok(documents)
    }
}
