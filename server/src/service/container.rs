//! A collection, as clients see it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use chainleaf_docstore::{Collection, Error, Store, Version};
use parking_lot::RwLock;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Occasion;
use super::definition::{Definition, describe};
use super::scope::KnownPrefixes;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::partition_key::{KeyPaths, KeyValues};

/// What the server stores with a collection. The names of the fields are part of the format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub rid: String,
    /// What the client sent, with defaults, an `_etag` and a `_ts`.
    pub definition: Value,
    /// The collection's [description](describe) at that time. If that has changed since, as through the
    /// command line, `definition` is out of date.
    pub described: Value,
    /// The `content` of its offer, if a client has set its throughput.
    pub throughput: Option<Value>,
}

pub struct Container {
    pub collection: Collection,
    pub id: String,
    pub rid: String,
    /// `dbs/D/colls/C/`. Clients send a resource's `_self` back as its path.
    pub link: String,
    /// What the `_self` of each item starts with.
    pub item_link: String,
    pub key: KeyPaths,
    pub known_prefixes: KnownPrefixes,
    record: RwLock<Record>,
    last_version: AtomicU64,
    is_deleted: AtomicBool,
}

/// A number that identifies `parts`, and is the same in every process.
pub fn fingerprint(parts: &[&[u8]]) -> u64 {
    let lengths = parts
        .iter()
        .flat_map(|part| (part.len() as u64).to_le_bytes());
    let bytes = Vec::from_iter(lengths.chain(parts.concat()));
    let hash = digest(&SHA256, &bytes);
    u64::from_le_bytes(*hash.as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
}

impl Container {
    /// Writes nothing, so serving a collection does not change it.
    pub fn open(collection: Collection, (database, id): (&str, &str)) -> Result<Self> {
        let described = describe(&collection)?;
        let as_it_is = |rid, throughput| {
            let mut definition = described.clone();
            definition["_etag"] =
                format!("\"{:x}\"", fingerprint(&[described.to_string().as_bytes()])).into();
            definition["_ts"] = 0.into();
            Record {
                rid,
                definition,
                described: described.clone(),
                throughput,
            }
        };
        let stored = collection.container().map(Record::deserialize).transpose();
        let record = match stored.map_err(|cause| Failure::unreadable("container", id, cause))? {
            Some(record) if record.described == described => record,
            Some(mut stale) => {
                let mut record = as_it_is(stale.rid, stale.throughput);
                record.definition["partitionKey"] = stale.definition["partitionKey"].take();
                record
            }
            // Clients cache the partition key by the `_rid`.
            None => {
                let key = described["partitionKey"].to_string();
                as_it_is(
                    format!(
                        "{:016x}",
                        fingerprint(&[collection.name().as_bytes(), key.as_bytes()])
                    ),
                    None,
                )
            }
        };
        let link = format!("dbs/{database}/colls/{id}/");
        Ok(Self {
            id: id.to_owned(),
            rid: record.rid.clone(),
            item_link: format!("{link}docs/"),
            link,
            key: KeyPaths(collection.partition_key()),
            known_prefixes: KnownPrefixes::default(),
            record: RwLock::new(record),
            last_version: AtomicU64::new(0),
            is_deleted: AtomicBool::new(false),
            collection,
        })
    }

    pub fn record(&self) -> Record {
        self.record.read().clone()
    }

    /// The caller holds the catalog's lock.
    pub fn save(&self, record: Record) -> Result<()> {
        self.collection.set_container(json!(record))?;
        *self.record.write() = record;
        Ok(())
    }

    pub fn resource(&self) -> Value {
        let mut resource = json!({"id": self.id, "_rid": self.rid, "_self": self.link});
        if let (Value::Object(own), Value::Object(more)) =
            (&mut resource, &self.record.read().definition)
        {
            own.extend(more.clone());
        }
        resource
    }

    /// Whether clients hash its key as [`crate::protocol::hash`] does.
    pub fn has_current_hash(&self) -> bool {
        let key = &self.record.read().definition["partitionKey"];
        key["version"] == 2 || key["kind"] == "MultiHash"
    }

    /// Tells a client that has cached an earlier container of this name to read it again.
    pub fn check_rid(&self, headers: &Headers) -> Result<()> {
        match headers.given("x-ms-cosmos-intended-collection-rid")? {
            Some(rid) if rid != self.rid => Err(Failure::invalid(
                "the container has been deleted and made again",
            )
            .with_substatus(1024)),
            _ => Ok(()),
        }
    }

    pub fn mark_deleted(&self) {
        self.is_deleted.store(true, Relaxed);
    }

    /// A long request calls this between its steps, so that a delete does not wait for it.
    pub fn check_exists(&self) -> Result<()> {
        match self.is_deleted.load(Relaxed) {
            true => Err(Failure::missing_container(&self.id)),
            false => Ok(()),
        }
    }

    /// The greatest version that this process has read or written by id.
    pub fn last_version(&self) -> u64 {
        self.last_version.load(Relaxed)
    }

    pub fn observe(&self, version: Version) {
        self.last_version.fetch_max(version.0, Relaxed);
    }

    /// Makes the writes so far durable. In a replica set the log already has.
    pub fn sync(&self, occasion: Occasion<'_>) -> Result<()> {
        match occasion {
            Occasion::Direct => Ok(self.collection.sync()?),
            Occasion::Replicated(_) => Ok(()),
        }
    }

    /// The key that a request for items must have, with every level.
    pub fn whole_key(&self, key: Option<KeyValues>) -> Result<KeyValues> {
        let key = key.ok_or_else(|| Failure::invalid("the request must have a partition key"))?;
        self.key.check(&key, false).map(|()| key)
    }

    /// A handle that finds ids within `key`.
    pub fn within(&self, key: &KeyValues) -> Result<Collection> {
        match self.key.is_id() {
            true => Ok(self.collection.clone()),
            false => Ok(self.collection.with_partition_key(key.stored())?),
        }
    }

    /// Gives the collection a new definition. The caller holds the catalog's lock.
    pub fn redefine(
        &self,
        store: &Store,
        mut wanted: Definition,
        occasion: Occasion<'_>,
    ) -> Result<()> {
        let key_version = self.record.read().definition["partitionKey"]["version"].clone();
        if wanted.key_version.is_some_and(|own| key_version != own) {
            return Err(Failure::invalid(
                "the version of a container's partition key cannot be changed",
            ));
        }
        wanted.json["partitionKey"]["version"] = key_version;
        let collection = &self.collection;
        let current = collection.policy()?;
        let is_kept = |path: &String| {
            wanted
                .policy
                .indexes()
                .iter()
                .any(|index| index.path == *path)
        };
        if !current.indexes().iter().all(|index| is_kept(&index.path)) {
            return Err(Failure::unsupported(
                "removing a vector embedding from a container",
            ));
        }
        if current.unique_key_paths() != wanted.policy.unique_key_paths() {
            return Err(Failure::invalid(
                "a container's unique keys cannot be changed",
            ));
        }
        let mut dropped = Vec::from_iter(current.text_indexes());
        dropped.retain(|index| !wanted.policy.text_indexes().contains(index));
        let is_relabelled = |(path, _): &&(String, _)| {
            wanted
                .policy
                .text_indexes()
                .iter()
                .any(|(other, _)| other == path)
        };
        if dropped.iter().any(is_relabelled) {
            return Err(Failure::invalid(
                "to change a text path's language, remove the path and then add it",
            ));
        }
        // This checks the partition key and the indexed paths before it adds any index.
        match store.collection_with_policy(collection.name(), &wanted.policy) {
            Err(Error::IndexExists(path)) => {
                return Err(Failure::unsupported(format_args!(
                    "changing the vector embedding or index on {path}"
                )));
            }
            changed => changed?,
        };
        for (path, _) in dropped {
            collection.drop_text_index(path)?;
        }
        collection.set_default_ttl(wanted.default_ttl)?;
        let mut definition = wanted.json;
        occasion.touch(&mut definition);
        self.save(Record {
            definition,
            described: describe(collection)?,
            ..self.record()
        })
    }
}
