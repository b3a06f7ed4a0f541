//! The change feed.

use std::mem::MaybeUninit;
use std::time::Duration;

use chainleaf_docstore::Change;
use serde_json::{Value, json};

use super::collection::{CollectionHandle, collection_of};
use crate::arguments::{Text, give};
use crate::buffer::Buffer;
use crate::status::{Status, guard};

/// Turns the collection's change feed on. It keeps each delete for `retention_seconds`. With 0, a feed
/// that is on stays as it is, and a new one keeps deletes for 7 days.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_enable_change_feed(
    collection: Option<&CollectionHandle>,
    retention_seconds: u64,
) -> Status {
    let retention = (retention_seconds > 0).then(|| Duration::from_secs(retention_seconds));
    guard(|| Ok(collection_of(collection)?.enable_change_feed(retention)?))
}

/// Turns the collection's change feed off. Its tokens are refused from then on.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_disable_change_feed(
    collection: Option<&CollectionHandle>,
) -> Status {
    guard(|| Ok(collection_of(collection)?.disable_change_feed()?))
}

/// Sets `out` to the token from which only later changes are read.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_latest_change_token(
    collection: Option<&CollectionHandle>,
    out: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    give(out, || {
        let token = collection_of(collection)?.latest_change_token()?;
        Ok(Buffer::new(token.to_string().into_bytes()))
    })
}

/// Reads the next changes after the token `since`, or from the start if that is null. If there are none,
/// it waits up to `wait_ms` for one. Sets `out` to a JSON object with `changes`, oldest first, and the
/// next token as `continuation`. Each change has an `id`, and either a `document` or `"deleted": true`.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_changes(
    collection: Option<&CollectionHandle>,
    since: Text,
    wait_ms: u64,
    out: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    give(out, || {
        let since = since.optional("since")?.map(str::parse).transpose()?;
        let page = collection_of(collection)?.changes(since, Duration::from_millis(wait_ms))?;
        let mut object = json!({"changes": [], "continuation": page.continuation.to_string()});
        object["changes"] = Value::from_iter(page.changes.into_iter().map(Change::into_json));
        Ok(Buffer::json(&object))
    })
}
