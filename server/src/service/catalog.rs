//! Databases and containers.
//!
//! The container `C` of the database `D` is the collection `D/C`, or plain `C` in the database `default`. A
//! database exists if it has a record or a container.
//!
//! 1. Containers are opened, created, changed and deleted under `changes`. Requests to one that is open take
//!    only the lock of `open`, briefly.
//! 2. A container is deleted by marking it, taking it out of `open`, and waiting for the requests that hold it.
//!    Meanwhile its name is in `deleting`, so new requests for it are refused and take up no worker.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use chainleaf_docstore::bwtree::{Keyspace, KeyspaceOptions};
use chainleaf_docstore::{Collection, Error, Store};
use parking_lot::{Mutex, ReentrantMutex, RwLock};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::container::{Container, Record, fingerprint};
use super::definition::{Definition, describe};
use super::{Request, check_etags};
use crate::protocol::failure::{Failure, Result, quoted};
use crate::protocol::headers::Headers;
use crate::protocol::item::id_of;

const DEFAULT_DATABASE: &str = "default";
/// It maps the id of a database to the JSON of its [`DatabaseRecord`].
const DATABASES: &str = "server databases";
/// A new container has this name, which no path can reach, until it is whole.
const UNFINISHED: &str = "/unfinished container";
const ID_CHARS_MAX: usize = 255;

/// The ids of a database and of one of its containers.
pub type Name<'a> = (&'a str, &'a str);

/// The names of the fields are part of the format.
#[derive(Serialize, Deserialize)]
pub struct DatabaseRecord {
    /// Its `_rid`, `_etag` and `_ts`.
    pub identity: Value,
    /// The `content` of its offer, if it has one.
    pub throughput: Option<Value>,
}

impl DatabaseRecord {
    pub fn resource(&self, id: &str) -> Value {
        let mut resource = self.identity.clone();
        resource["id"] = id.into();
        resource["_self"] = format!("dbs/{id}/").into();
        resource
    }
}

pub struct Catalog {
    pub store: Store,
    pub enforces_throughput: bool,
    pub changes: ReentrantMutex<()>,
    open: RwLock<HashMap<String, Arc<Container>>>,
    deleting: Mutex<Option<String>>,
}

fn collection_name((database, id): Name<'_>) -> String {
    match database {
        DEFAULT_DATABASE => id.to_owned(),
        _ => format!("{database}/{id}"),
    }
}

/// `None` for a collection that no path can name.
fn split_name(collection: &str) -> Option<Name<'_>> {
    let name = collection
        .split_once('/')
        .unwrap_or((DEFAULT_DATABASE, collection));
    let is_reachable = !name.0.is_empty() && !name.1.is_empty() && !name.1.contains('/');
    (is_reachable && collection_name(name) == collection).then_some(name)
}

fn new_id(body: &Value) -> Result<String> {
    let id = id_of(body)?;
    match id.chars().count() > ID_CHARS_MAX || id.contains(['?', '#']) || id.ends_with(' ') {
        true => Err(Failure::invalid(
            "an id has at most 255 characters, with no ? or #, and no space at its end",
        )),
        false => Ok(id.to_owned()),
    }
}

/// Repeats `change` until no request or background step holds its collection.
fn when_unused(
    change: impl Fn() -> chainleaf_docstore::Result<()>,
) -> chainleaf_docstore::Result<()> {
    loop {
        match change() {
            Err(Error::InUse(_)) => std::thread::sleep(Duration::from_millis(2)),
            outcome => return outcome,
        }
    }
}

fn drop_unfinished(store: &Store) -> chainleaf_docstore::Result<()> {
    match when_unused(|| store.drop_collection(UNFINISHED)) {
        Err(Error::NoSuchCollection(_)) => Ok(()),
        dropped => dropped,
    }
}

impl Catalog {
    pub fn new(store: Store, enforces_throughput: bool) -> Self {
        let _the_next_creation_tries_again = drop_unfinished(&store);
        Self {
            store,
            enforces_throughput,
            changes: ReentrantMutex::new(()),
            open: RwLock::default(),
            deleting: Mutex::default(),
        }
    }

    pub fn release(&self) {
        for (_, container) in self.open.write().drain() {
            container.collection.leave_backlog();
        }
    }

    fn records(&self) -> Result<Keyspace> {
        Ok(self.store.keyspace(DATABASES, KeyspaceOptions::new())?)
    }

    /// The keyspace is made with the first database, so that reads write nothing.
    fn existing_records(&self) -> Result<Option<Keyspace>> {
        let exists = self.store.database().has_keyspace(DATABASES);
        exists.then(|| self.records()).transpose()
    }

    fn container_ids(&self, database: &str) -> Result<Vec<String>> {
        let names = self.store.collection_names()?;
        let own = names
            .iter()
            .filter_map(|name| split_name(name))
            .filter(|name| name.0 == database);
        Ok(own.map(|(_, id)| id.to_owned()).collect())
    }

    fn stored_database(&self, id: &str) -> Result<Option<DatabaseRecord>> {
        let stored = self
            .existing_records()?
            .map(|records| records.get(id))
            .transpose();
        let bytes = stored.map_err(Error::from)?.flatten();
        let record = bytes
            .map(|bytes| serde_json::from_slice(&bytes))
            .transpose();
        record.map_err(|cause| Failure::unreadable("database", id, cause))
    }

    pub fn database(&self, id: &str) -> Result<DatabaseRecord> {
        if let Some(record) = self.stored_database(id)? {
            return Ok(record);
        }
        let rid = format!("{:016x}", fingerprint(&[id.as_bytes()]));
        match self.container_ids(id)?.is_empty() {
            true => Err(Failure::missing("database", id)),
            false => Ok(DatabaseRecord {
                identity: json!({"_rid": rid, "_etag": format!("\"{rid}\""), "_ts": 0}),
                throughput: None,
            }),
        }
    }

    pub fn database_ids(&self) -> Result<BTreeSet<String>> {
        let names = self.store.collection_names()?;
        let mut ids = BTreeSet::from_iter(
            names
                .iter()
                .filter_map(|name| Some(split_name(name)?.0.to_owned())),
        );
        for entry in self.existing_records()?.iter().flat_map(Keyspace::iter) {
            ids.insert(String::from_utf8_lossy(entry.map_err(Error::from)?.key()).into_owned());
        }
        Ok(ids)
    }

    pub fn databases(&self) -> Result<Vec<Value>> {
        let _changes = self.changes.lock();
        let resource = |id: &String| Ok(self.database(id)?.resource(id));
        self.database_ids()?.iter().map(resource).collect()
    }

    /// Stores the record durably, or deletes it.
    pub fn save_database(&self, id: &str, record: Option<&DatabaseRecord>) -> Result<()> {
        let records = self.records()?;
        let written = match record {
            Some(record) => records.put(id, json!(record).to_string()),
            None => records.delete(id),
        };
        Ok(written
            .and_then(|()| self.store.database().sync())
            .map_err(Error::from)?)
    }

    pub fn create_database(&self, body: &Value, request: &Request<'_>) -> Result<Value> {
        let (throughput, occasion) = (request.headers.throughput()?, request.occasion);
        let id = new_id(body)?;
        if id.len() == 8
            && BASE64_STANDARD
                .decode(id.replace('-', "/"))
                .is_ok_and(|rid| rid.len() == 4)
        {
            let cause = "clients would take it for a resource id";
            return Err(Failure::invalid(format_args!(
                "a database cannot be called {}: {cause}",
                quoted(&id)
            )));
        }
        throughput
            .iter()
            .try_for_each(|content| self.admit_shared_throughput(content))?;
        let _changes = self.changes.lock();
        if self.database_ids()?.contains(&id) {
            return Err(Failure::exists("database", &id));
        }
        let mut identity = json!({"_rid": occasion.unique_text()});
        occasion.touch(&mut identity);
        let record = DatabaseRecord {
            identity,
            throughput,
        };
        self.save_database(&id, Some(&record))?;
        Ok(record.resource(&id))
    }

    /// A crash can leave the database with only some of its containers.
    pub fn delete_database(
        &self,
        id: &str,
        headers: &Headers,
        release: impl Fn(&str),
    ) -> Result<()> {
        let _changes = self.changes.lock();
        check_etags(headers, &self.database(id)?.identity)?;
        for container in self.container_ids(id)? {
            self.drop_container((id, &container), &release)?;
        }
        self.save_database(id, None)
    }

    pub fn container(&self, name: Name<'_>) -> Result<Arc<Container>> {
        let key = collection_name(name);
        let find = || self.open.read().get(&key).cloned();
        if let Some(container) = find() {
            return Ok(container);
        }
        let missing = || Failure::missing_container(&format!("{}/{}", name.0, name.1));
        if self.deleting.lock().as_ref() == Some(&key) {
            return Err(missing());
        }
        let _changes = self.changes.lock();
        if let Some(container) = find() {
            return Ok(container);
        }
        let collection = match self.store.collection(&key) {
            Err(Error::NoSuchCollection(_)) => return Err(missing()),
            opened => opened?,
        };
        let container = Arc::new(Container::open(collection, name)?);
        self.apply_throughput(&container);
        self.open.write().insert(key, container.clone());
        Ok(container)
    }

    pub fn containers(&self, database: &str) -> Result<Vec<Arc<Container>>> {
        let _changes = self.changes.lock();
        self.database(database)?;
        let open = |id: &String| self.container((database, id));
        self.container_ids(database)?.iter().map(open).collect()
    }

    pub fn create_container(
        &self,
        database: &str,
        body: Value,
        request: &Request<'_>,
    ) -> Result<Arc<Container>> {
        let (throughput, occasion) = (request.headers.throughput()?, request.occasion);
        let id = new_id(&body)?;
        let Definition {
            mut json,
            policy,
            default_ttl,
            ..
        } = Definition::parse(body)?;
        let policy = default_ttl
            .into_iter()
            .try_fold(policy, |policy, ttl| policy.default_ttl(ttl))?;
        let policy = policy.change_feed(Collection::CHANGE_FEED_RETENTION);
        throughput
            .iter()
            .try_for_each(|content| super::offers::units_of(content).map(drop))?;
        let name = collection_name((database, &id));

        let _changes = self.changes.lock();
        self.database(database)?;
        match self.store.check_new_name(&name) {
            Err(Error::CollectionExists(_)) if occasion.is_resumed() => {
                return self.container((database, &id));
            }
            Err(Error::CollectionExists(_)) => return Err(Failure::exists("container", &id)),
            checked => checked?,
        }
        occasion.begin_change()?;
        occasion.touch(&mut json);
        let create = || {
            let collection = self.store.collection_with_policy(UNFINISHED, &policy)?;
            let record = Record {
                rid: occasion.unique_text(),
                definition: json,
                described: describe(&collection)?,
                throughput,
            };
            collection.set_container(json!(record))?;
            drop(collection);
            Result::Ok(when_unused(|| {
                self.store.rename_collection(UNFINISHED, &name)
            })?)
        };
        drop_unfinished(&self.store)?;
        create().inspect_err(|_| drop(drop_unfinished(&self.store)))?;
        self.container((database, &id))
    }

    pub fn replace_container(
        &self,
        name: Name<'_>,
        body: Value,
        request: &Request<'_>,
    ) -> Result<Value> {
        if id_of(&body)? != name.1 {
            return Err(Failure::invalid(
                "the body's id differs from the container's",
            ));
        }
        let wanted = Definition::parse(body)?;
        let _changes = self.changes.lock();
        let container = self.container(name)?;
        if !request.occasion.is_resumed() {
            check_etags(request.headers, &container.resource())?;
        }
        request.occasion.begin_change()?;
        // A change that fails midway leaves the record out of date, which the next open notices.
        let forget = |_: &Failure| drop(self.open.write().remove(&collection_name(name)));
        container
            .redefine(&self.store, wanted, request.occasion)
            .inspect_err(forget)?;
        Ok(container.resource())
    }

    pub fn delete_container(
        &self,
        name: Name<'_>,
        headers: &Headers,
        release: impl Fn(&str),
    ) -> Result<()> {
        let _changes = self.changes.lock();
        check_etags(headers, &self.container(name)?.resource())?;
        // The database may exist only through this container.
        if self.stored_database(name.0)?.is_none() {
            self.save_database(name.0, Some(&self.database(name.0)?))?;
        }
        self.drop_container(name, &release)
    }

    /// `release` closes the cursors of the collection with the given name.
    fn drop_container(&self, name: Name<'_>, release: &impl Fn(&str)) -> Result<()> {
        let key = collection_name(name);
        *self.deleting.lock() = Some(key.clone());
        if let Some(container) = self.open.write().remove(&key) {
            container.mark_deleted();
        }
        let dropped = when_unused(|| {
            release(&key);
            self.store.drop_collection(&key)
        });
        *self.deleting.lock() = None;
        Ok(dropped?)
    }
}
