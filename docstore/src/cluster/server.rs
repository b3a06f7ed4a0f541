//! Serves the partitions that it gets messages for.
//!
//! Any thread may respond. A partition is opened once, under the lock of `open`, and serves only
//! messages with the map epoch that it was opened for.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::protocol::{Body, CollectionInfo, Message, Work};
use super::{protocol, receipts, wire};
use crate::catalog::Catalog;
use crate::catalog::description::Description;
use crate::catalog::map::{Map, MapEpoch};
use crate::index::changes::ChangeFeed;
use crate::partition::Partition;
use crate::query::execute::statement::QueryCache;
use crate::query::rank::requests::{BestDocuments, FetchHits, FetchResults, TextStatistics};
use crate::query::requests::{
    Advance, CatchUp, GetDocument, GetItems, GetVector, GetVersion, Indexes, Locate, Measure,
    Nearest, PageThrough, Request, Scan, Stream, TextIndexes,
};
use crate::write::change::Change;
use crate::{Durability, Error, Result, Store, Written};

/// A worker's side of a store. A partition stays open from its first message until the server is
/// dropped.
pub struct Server {
    /// By the collection's name and the partition's number, with the epoch of the map.
    open: Mutex<BTreeMap<(String, u32), (Partition, MapEpoch)>>,
    /// It has locked writers of the whole store out, since they could change the maps.
    store: Result<Store>,
}

impl Server {
    /// `store` should be read-only, so that other servers can open it too. If a writer has it open, every
    /// call fails with an error of the kind `Busy`.
    pub fn new(store: Store) -> Self {
        let locked = match store.database().is_read_only() {
            true => (store.database().excluding_writers()).map(|locked| store.reopened_on(locked)),
            false => Ok(store),
        };
        Self {
            open: Mutex::default(),
            store: locked.map_err(Error::from),
        }
    }

    /// The store, or the error that kept the server from locking it.
    #[doc(hidden)]
    pub fn store(&self) -> Result<&Store> {
        self.store.as_ref().map_err(Error::clone)
    }

    fn read_catalog(&self, name: &str) -> Result<(Catalog, Description, Map)> {
        if let Some(catalog) = Catalog::open(self.store()?.database())?
            && let Some(description) = catalog.get(name)?
            && let map = catalog.map(name)?
            && !map.is_in_root()
        {
            return Ok((catalog, description, map));
        }
        Err(Error::NoSuchCollection(name.to_owned()))
    }

    /// What a client needs to [connect](super::connect) to a collection that has been [prepared](super::prepare).
    pub fn describe(&self, name: &str) -> Result<Vec<u8>> {
        let (catalog, description, map) = self.read_catalog(name)?;
        protocol::seal(&CollectionInfo {
            name: name.to_owned(),
            key: description.partition_key,
            map,
            preferences: catalog.preferences(name)?,
        })
    }

    /// The partitions that it has open, each by its collection's name and its number.
    pub fn partitions(&self) -> Vec<(String, u32)> {
        self.open.lock().keys().cloned().collect()
    }

    fn partition(
        &self,
        Message {
            collection,
            epoch,
            partition,
            ..
        }: &Message,
    ) -> Result<Partition> {
        let key = (collection.clone(), *partition);
        let stale = || Error::StaleMap(collection.clone());
        if let Some((open, own)) = self.open.lock().get(&key) {
            return (own == epoch).then(|| open.clone()).ok_or_else(stale);
        }
        let (_, description, map) = self.read_catalog(collection)?;
        if map.epoch() != *epoch {
            return Err(stale());
        }
        // Open the database outside the lock, since recovery can be slow. Concurrent callers all
        // get the same database.
        let database = self
            .store()?
            .database()
            .open_part(&description.child_name(*partition), false)?;
        let mut open = self.open.lock();
        if !open.contains_key(&key) {
            let opened = Partition::open(self.store()?.context.in_database(database), collection)?;
            open.insert(key.clone(), (opened, *epoch));
        }
        Ok(open[&key].0.clone())
    }

    /// The response to a message. If another process has its partition, the error is of the kind `Busy`.
    pub fn respond(&self, message: &[u8]) -> Result<Vec<u8>> {
        let message: Message = protocol::open(message)?;
        let partition = &self.partition(&message)?;
        let (name, requests) = match message.body {
            Body::Write(token, work) => return wire::encode(&write(partition, token, work)?),
            Body::Read(name, requests) => (name, requests),
        };
        macro_rules! dispatch {
            ($($request:ty),*) => {
                $(if name == <$request>::NAME {
                    return read::<$request>(partition, &requests);
                })*
            };
        }
        dispatch!(
            Nearest,
            Advance,
            Stream,
            PageThrough,
            Scan,
            GetDocument,
            GetItems,
            GetVector,
            GetVersion,
            Locate,
            Measure,
            Indexes,
            TextIndexes,
            TextStatistics,
            BestDocuments,
            FetchHits,
            FetchResults,
            CatchUp
        );
        Err(Error::InvalidMessage)
    }

    /// Closes the server's partitions, and leaves no write-ahead log for the next open to replay.
    pub fn close(self) -> Result<()> {
        drop(self.open);
        self.store.map_or(Ok(()), Store::close)
    }
}

fn read<Q: Request + DeserializeOwned>(partition: &Partition, requests: &[u8]) -> Result<Vec<u8>> {
    let snapshot = partition.snapshot();
    let response = |request: &Q| {
        let (response, stats) = partition.execute(&snapshot, &mut QueryCache::default(), request);
        Ok((response?, stats))
    };
    wire::encode(
        &wire::decode::<Vec<Q>>(requests)?
            .iter()
            .map(response)
            .collect::<Result<Vec<_>>>()?,
    )
}

fn write(partition: &Partition, token: u128, mut work: Work) -> Result<Written> {
    // Each partition of a cluster counts its own versions, which would break the order of the feed.
    if partition.state.indexes().setting::<ChangeFeed>().is_some() {
        return Err(Error::Unsupported(
            "a collection that has a change feed cannot be written on a cluster",
        ));
    }
    // A worker has no sweeper.
    if partition.has_expired_documents()? {
        partition.write(Vec::new(), 0, Durability::Buffered, |writer, _| {
            writer.delete_expired().map(drop)
        })?;
    }
    let mut changes = Vec::new();
    if let Work::Changes(operations, _) = &mut work {
        let paths = partition.state.indexes().detached_paths.clone();
        for (address, operation, position) in operations.drain(..) {
            changes.push(Change::of(address, operation, position, &paths)?);
        }
    }
    let mut receipt = None;
    let mut written = partition.write(changes, 0, Durability::Buffered, |writer, changes| {
        receipt = receipts::find(writer.reader, token)?;
        if receipt.is_some() {
            return Ok(());
        }
        match work {
            Work::Changes(_, ordinals) => writer.apply_all(changes, ordinals)?,
            Work::DeleteMatching(filter, limit) => {
                // A request is one batch, so that a retry can recognize it.
                let mut bytes_left = usize::MAX;
                writer.delete_matching(&filter, limit, &mut bytes_left)?;
            }
        }
        let done = (writer.version(), writer.deleted());
        receipts::put(writer.reader, writer.keys(), token, done)
    })?;
    // Sync even if the batch was a repeat, because its first delivery may not have reached the
    // sync.
    let synced = partition.database().sync();
    synced.map_err(|error| Error::from(error).after_write())?;
    (written.version, written.deleted) = receipt.unwrap_or((written.version, written.deleted));
    Ok(written)
}
