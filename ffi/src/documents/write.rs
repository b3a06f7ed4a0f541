//! Storing, patching and deleting documents.

use std::mem::MaybeUninit;

use chainleaf_docstore::{Condition, Document, Operation, Patch, Version};
use serde_json::Value;

use super::collection::{CollectionHandle, collection_of};
use crate::arguments::{Text, array, give, growable, present, required};
use crate::calls::Call;
use crate::status::{Failure, Result, Status, guard};

#[repr(C)]
pub struct DocumentList {
    struct_size: usize,
    count: usize,
    /// The JSON object of each document. It may be null if there are `ids`.
    json: *const Text,
    /// The id of each, or null to take it from the document's property "id".
    ids: *const Text,
    /// A row of `dimensions` numbers for each, or null if the JSON has the vectors.
    vectors: *const f32,
    dimensions: usize,
    /// Where `vectors` go. The default is "/embedding".
    vector_path: Text,
}

impl DocumentList {
    fn read(&self) -> Result<Vec<Operation>> {
        let column = |items: *const Text, name| {
            // SAFETY: C lends a text for each document, as the fields say.
            (!items.is_null())
                .then(|| unsafe { array(items, self.count, name) })
                .transpose()
        };
        let (json, ids) = (column(self.json, "json")?, column(self.ids, "ids")?);
        // SAFETY: and a row of numbers.
        let vectors = unsafe {
            array(
                self.vectors,
                self.count.saturating_mul(self.dimensions),
                "vectors",
            )?
        };
        if self.dimensions == 0 && !self.vectors.is_null() {
            return Err(Failure::invalid("there are vectors, and dimensions is 0"));
        }
        let mut vectors = vectors.chunks(self.dimensions.max(1));
        let path = self
            .vector_path
            .optional("vector_path")?
            .unwrap_or("/embedding");
        let read = |at: usize| {
            let id = ids
                .map(|ids| ids[at].get(format_args!("ids[{at}]")))
                .transpose()?;
            let body = match json {
                Some(json) => required(
                    json[at].json(format_args!("json[{at}]"))?,
                    format_args!("json[{at}]"),
                )?,
                None => serde_json::json!({"id": required(id, "json")?}),
            };
            let document = match id {
                Some(id) => Document::new(id, body),
                None => Document::from_json(body)
                    .map_err(|cause| Failure::invalid(format_args!("json[{at}]: {cause}")))?,
            };
            Ok(Operation::upsert(match vectors.next() {
                Some(vector) => document.with_vector(path, vector.to_vec())?,
                None => document,
            }))
        };
        (0..self.count).map(read).collect()
    }
}

/// # Safety
///
/// `documents` follows the header's rule for structs that grow.
unsafe fn upserts(documents: *const DocumentList) -> Result<Vec<Operation>> {
    // SAFETY: the caller vouches for it.
    unsafe { growable(present(documents, "documents")?, "documents")? }.read()
}

/// # Safety
///
/// Unless it is null, `ids` points to `count` texts.
unsafe fn deletes(ids: *const Text, count: usize) -> Result<Vec<Operation>> {
    // SAFETY: the caller vouches for it.
    let ids = unsafe { array(ids, count, "ids")? }.iter().enumerate();
    ids.map(|(at, id)| id.get(format_args!("ids[{at}]")).map(Operation::delete))
        .collect()
}

fn write(
    collection: Option<&CollectionHandle>,
    operations: Vec<Operation>,
) -> Result<impl FnOnce() -> Result<()> + use<>> {
    let collection = collection_of(collection)?.clone();
    Ok(move || Ok(collection.write(operations).map(drop)?))
}

/// Stores `documents`, each in place of any that has its id. The batch is atomic within a partition,
/// and one that is refused changes nothing. While a graph is far behind, this first waits for it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_collection_upsert(
    collection: Option<&CollectionHandle>,
    documents: *const DocumentList,
) -> Status {
    // SAFETY: the header's rules.
    guard(|| write(collection, unsafe { upserts(documents)? })?())
}

/// Prepares chainleaf_collection_upsert().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_call_upsert(
    collection: Option<&CollectionHandle>,
    documents: *const DocumentList,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rules.
        write(collection, unsafe { upserts(documents)? }).map(Call::blocking)
    })
}

#[repr(C)]
pub struct PatchOptions {
    struct_size: usize,
    /// The document's partition key, as a JSON list with a value for each level. It is needed if several keys have the id.
    partition_key: Text,
    /// Unless this is 0, the patch fails with CHAINLEAF_CONFLICT if the document has another version.
    if_version: u64,
}

/// Changes the document with this id, which must exist, and keeps the rest of it. `operations` is a JSON
/// list of Cosmos DB's patch operations, such as `[{"op": "incr", "path": "/views", "value": 1}]`. They are
/// applied in order, all or none. `options` may be null. `version` gets the document's new version, unless it is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_collection_patch(
    collection: Option<&CollectionHandle>,
    id: Text,
    operations: Text,
    options: *const PatchOptions,
    version: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let mut unwanted = MaybeUninit::uninit();
        let version = version.unwrap_or(&mut unwanted).write(0);
        // SAFETY: the header's rule for structs that grow.
        let options = unsafe { growable(options, "options")? };
        let mut collection = collection_of(collection)?.clone();
        match options.partition_key.json("partition_key")? {
            Some(Value::Array(levels)) => collection = collection.with_partition_key(levels)?,
            Some(_) => return Err(Failure::invalid("partition_key must be a JSON list")),
            None => {}
        }
        let patch = Patch::from_json(required(operations.json("operations")?, "operations")?)?;
        let mut operation = Operation::patch(id.get("id")?, patch);
        if options.if_version != 0 {
            operation = operation.when(Condition::Version(Version(options.if_version)));
        }
        *version = collection.write([operation])?.version.0;
        Ok(())
    })
}

/// Deletes those documents with these ids that exist, as one batch. `deleted` gets their count, unless
/// it is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_collection_delete(
    collection: Option<&CollectionHandle>,
    ids: *const Text,
    count: usize,
    deleted: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let mut unwanted = MaybeUninit::uninit();
        let deleted = deleted.unwrap_or(&mut unwanted).write(0);
        // SAFETY: the header's rules.
        let operations = unsafe { deletes(ids, count)? };
        *deleted = collection_of(collection)?.write(operations)?.deleted;
        Ok(())
    })
}

/// Prepares chainleaf_collection_delete().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_call_delete(
    collection: Option<&CollectionHandle>,
    ids: *const Text,
    count: usize,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rules.
        write(collection, unsafe { deletes(ids, count)? }).map(Call::blocking)
    })
}
