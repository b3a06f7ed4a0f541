//! Answers for the partitions that it is asked about.
//!
//! Any thread may answer. A partition is opened once, under the lock of `open`, and serves only the
//! edition of the map that it was opened with.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use crate::catalog::{Catalog, Description};
use crate::map::{Edition, Map};
use crate::message::{self, Body, Message, Outline, Work};
use crate::partition::questions::{
    Advance, CatchUp, GetDocument, GetVector, GetVersion, Indexes, Locate, Measure, Nearest,
    PageThrough, Question, Scan, Stream,
};
use crate::partition::write::together;
use crate::partition::{Memo, Partition};
use crate::{Durability, Error, Result, Store, Written, wire};

/// A worker's side of a store. It keeps each partition open, from its first message until it is dropped.
pub struct Server {
    /// By the collection's name and the partition's number, with the edition of the map.
    open: Mutex<BTreeMap<(String, u32), (Partition, Edition)>>,
    store: Store,
}

impl Server {
    /// `store` should be read-only, so that other servers can open it too.
    pub fn new(store: Store) -> Self {
        Self {
            open: Mutex::default(),
            store,
        }
    }

    fn describe(&self, name: &str) -> Result<(Description, Map)> {
        if let Some(catalog) = Catalog::open(self.store.database())?
            && let Some(description) = catalog.get(name)?
            && let map = catalog.map(name)?
            && !map.is_home()
        {
            return Ok((description, map));
        }
        Err(Error::NoSuchCollection(name.to_owned()))
    }

    /// What a client needs to [connect](super::connect) to a collection that has been [prepared](super::prepare).
    pub fn outline(&self, name: &str) -> Result<Vec<u8>> {
        let (description, map) = self.describe(name)?;
        message::seal(&Outline {
            name: name.to_owned(),
            key: description.partition_key,
            map,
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
            edition,
            partition,
            ..
        }: &Message,
    ) -> Result<Partition> {
        let (key, stale) = ((collection.clone(), *partition), || {
            Error::StaleMap(collection.clone())
        });
        if let Some((open, own)) = self.open.lock().get(&key) {
            return (own == edition).then(|| open.clone()).ok_or_else(stale);
        }
        let (description, map) = self.describe(collection)?;
        if map.edition() != *edition {
            return Err(stale());
        }
        // Outside the lock, since a recovery can take long. It gives every caller the same database.
        let database = self
            .store
            .database()
            .open_part(&description.part_name(*partition), false)?;
        let mut open = self.open.lock();
        if !open.contains_key(&key) {
            let opened = Partition::open(self.store.context.in_part(database), collection)?;
            open.insert(key.clone(), (opened, *edition));
        }
        Ok(open[&key].0.clone())
    }

    /// The answer to a letter. If another process has its partition, the error is of the kind `Busy`.
    pub fn answer(&self, letter: &[u8]) -> Result<Vec<u8>> {
        let message: Message = message::open(letter)?;
        let partition = &self.partition(&message)?;
        let (name, questions) = match message.body {
            Body::Write(token, work) => return wire::encode(&write(partition, token, work)?),
            Body::Ask(name, questions) => (name, questions),
        };
        macro_rules! dispatch {
            ($($question:ty),*) => {
                $(if name == <$question>::NAME {
                    return ask::<$question>(partition, &questions);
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
            GetVector,
            GetVersion,
            Locate,
            Measure,
            Indexes,
            CatchUp
        );
        Err(Error::InvalidMessage)
    }

    /// Closes its partitions, and leaves their next open nothing to replay.
    pub fn close(self) -> Result<()> {
        drop(self.open);
        self.store.close()
    }
}

fn ask<Q: Question + DeserializeOwned>(partition: &Partition, questions: &[u8]) -> Result<Vec<u8>> {
    let moment = partition.moment();
    let answer = |question: &Q| {
        let (answer, stats) = partition.ask(&moment, &mut Memo::default(), question);
        Ok((answer?, stats))
    };
    wire::encode(
        &wire::decode::<Vec<Q>>(questions)?
            .iter()
            .map(answer)
            .collect::<Result<Vec<_>>>()?,
    )
}

fn write(partition: &Partition, token: u128, work: Work) -> Result<Written> {
    let mut receipt = None;
    let (written, _) = together(&[partition], 0, Durability::Buffered, |batches| {
        receipt = batches[0].once(token, |batch| match work {
            Work::Changes(changes, lane) => changes
                .into_iter()
                .try_for_each(|change| batch.apply(change, lane)),
            Work::DeleteMatching(filter, limit) => batch.delete_matching(&filter, limit).map(drop),
        })?;
        Ok(())
    });
    let mut written = written?;
    // Even for a batch that was made before: its first sender may not have got as far as the sync.
    let synced = partition.database().sync();
    synced.map_err(|error| Error::from(error).after_write())?;
    (written.version, written.deleted) = receipt.unwrap_or((written.version, written.deleted));
    Ok(written)
}
