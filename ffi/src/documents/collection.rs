//! Opening a collection, and reading it by id.

use std::mem::MaybeUninit;

use chainleaf_docstore::{Collection, Policy, VectorIndex};

use super::index_options::IndexSettings;
use crate::arguments::{Text, give, growable, required};
use crate::buffer::Buffer;
use crate::database::Db;
use crate::status::{Result, Status, free, guard};

/// JSON documents by id, with vector indexes on their paths. A write to it is synced when it returns.
pub struct CollectionHandle(Collection);

pub fn collection_of(handle: Option<&CollectionHandle>) -> Result<&Collection> {
    Ok(&required(handle, "collection")?.0)
}

/// Opens the collection called `name`, creating it if there is none. `policy` is null, or JSON in
/// Cosmos DB's format that defines the collection's indexes, partition key, expiry and unique keys.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_open(
    db: Option<&Db>,
    name: Text,
    policy: Text,
    out: Option<&mut MaybeUninit<*mut CollectionHandle>>,
) -> Status {
    give(out, || {
        let (store, name) = (&required(db, "db")?.0, name.get("name")?);
        Ok(CollectionHandle(match policy.json("policy")? {
            Some(policy) => store.collection_with_policy(name, &Policy::from_json(&policy)?)?,
            None => store.collection_or_create(name)?,
        }))
    })
}

/// Makes each document that has no property "ttl" expire this many seconds after its last write. -1 means never, and
/// 0 turns expiry off.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_set_default_ttl(
    collection: Option<&CollectionHandle>,
    seconds: i64,
) -> Status {
    guard(|| {
        let wanted = (seconds != 0).then(|| seconds.try_into()).transpose()?;
        Ok(collection_of(collection)?.set_default_ttl(wanted)?)
    })
}

/// Sets `out` to a JSON array of the keys in `policy` that have no effect, because they are unknown
/// or not supported.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_policy_ignored_keys(
    policy: Text,
    out: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    give(out, || {
        let policy = policy.json("policy")?.unwrap_or_default();
        Ok(Buffer::json(&Policy::ignored_keys(&policy).into()))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_free(collection: Option<Box<CollectionHandle>>) {
    free(collection);
}

/// Adds an index of the vectors at `path`, such as "/embedding", unless the same index exists.
/// `shard_key` is a path whose values each get a graph of their own, or null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_collection_add_index(
    collection: Option<&CollectionHandle>,
    path: Text,
    shard_key: Text,
    options: *const IndexSettings,
) -> Status {
    guard(|| {
        // SAFETY: the header's rule for structs that grow.
        let options = unsafe { growable(options, "options")? }.read()?;
        let index = VectorIndex::new(path.get("path")?, options);
        let index = shard_key
            .optional("shard_key")?
            .into_iter()
            .fold(index, VectorIndex::shard_key);
        Ok(collection_of(collection)?.add_vector_index(&index)?)
    })
}

/// Adds an index of the words at `path`, such as "/text", unless the same index exists. It returns once the
/// existing documents are indexed. `language` is "en-US", "de-DE", "es-ES", "fr-FR", "it-IT", "pt-PT", "pt-BR"
/// or "plain". Null means "en-US".
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_add_text_index(
    collection: Option<&CollectionHandle>,
    path: Text,
    language: Text,
) -> Status {
    guard(|| {
        let language = language.optional("language")?.map(str::parse).transpose()?;
        Ok(collection_of(collection)?
            .add_text_index(path.get("path")?, language.unwrap_or_default())?)
    })
}

/// Drops the text index on `path`. The documents keep their text.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_drop_text_index(
    collection: Option<&CollectionHandle>,
    path: Text,
) -> Status {
    guard(|| Ok(collection_of(collection)?.drop_text_index(path.get("path")?)?))
}

/// Drops the vector index on `path`, and puts its vectors back into their documents.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_drop_index(
    collection: Option<&CollectionHandle>,
    path: Text,
) -> Status {
    guard(|| Ok(collection_of(collection)?.drop_index(path.get("path")?)?))
}

/// Chooses the vector index for the searches that name no path. A null `path` leaves no default.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_set_default_vector_path(
    collection: Option<&CollectionHandle>,
    path: Text,
) -> Status {
    guard(|| Ok(collection_of(collection)?.set_default_vector_path(path.optional("path")?)?))
}

/// Changes the layout of the index on `path` to "compact" or "packed". Searches and writes go on while
/// the change is made in the background, and `chainleaf_collection_catch_up` waits for it.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_set_layout(
    collection: Option<&CollectionHandle>,
    path: Text,
    layout: Text,
) -> Status {
    guard(|| {
        layout.get("layout")?;
        Ok(collection_of(collection)?.set_layout(path.get("path")?, layout.choice("layout")?)?)
    })
}

/// Sets `out` to the JSON of the document with this id, or to null if there is none.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_get(
    collection: Option<&CollectionHandle>,
    id: Text,
    out: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    give(out, || {
        Ok(collection_of(collection)?
            .get(id.get("id")?)?
            .as_ref()
            .map(Buffer::json))
    })
}

/// Sets `out` to the number of documents.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_count(
    collection: Option<&CollectionHandle>,
    out: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let out = required(out, "out")?.write(0);
        *out = collection_of(collection)?.count()?;
        Ok(())
    })
}

/// Waits until background linking has applied every write to the graphs. Searches see all writes
/// without this call, but are fastest after it.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_catch_up(collection: Option<&CollectionHandle>) -> Status {
    guard(|| Ok(collection_of(collection)?.catch_up()?))
}

/// Splits or merges the collection into `count` partitions. Other threads can read and write meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_repartition(
    collection: Option<&CollectionHandle>,
    count: usize,
) -> Status {
    guard(|| Ok(collection_of(collection)?.repartition(count)?))
}
