//! Reads and writes of single keys.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::time::Duration;

use chainleaf_bwtree::{Compression, KeyspaceOptions};

use super::handle::{KeyspaceHandle, keyspace_of};
use super::iterator::{KeyRange, SnapshotHandle};
use super::merge::{Operator, Sink};
use crate::arguments::{
    OwnedContext, Slice, Text, give, growable, growable_with, nonzero, present, required,
};
use crate::buffer::Buffer;
use crate::calls::Call;
use crate::database::Db;
use crate::status::{Failure, Result, Status, free, guard};

#[repr(C)]
pub struct KeyspaceSettings {
    struct_size: usize,
    /// The size at which a leaf splits. It is saved with the keyspace; the default for a new one is
    /// 8 KiB.
    page_bytes: usize,
    /// The most deltas that a page may have before it is consolidated. It is saved with the
    /// keyspace; the default for a new one is 15.
    max_chain_length: usize,
    /// The name of the merge operator. A keyspace that has one must always be opened with it.
    merge_name: Text,
    /// Writes the new value of `key` to `out`. `existing` is null if the key has no value, and the
    /// operands are oldest first. The callback can run at any time, on any thread, and a key's
    /// operands may be split over several calls. So its result must depend only on its arguments,
    /// and it must not block or use the store.
    merge: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            key: Slice,
            existing: *const Slice,
            operands: *const Slice,
            count: usize,
            out: *mut Sink,
        ),
    >,
    /// Passed to `merge`.
    context: *mut c_void,
    /// Called once, on any thread, when `context` is no longer needed, even if the open fails. It may be null.
    release: Option<unsafe extern "C" fn(context: *mut c_void)>,
    /// "none", "lz4" or "zstd": how pages are compressed on disk. It is saved with the keyspace.
    compression: Text,
    /// Lets keys expire, by default this long after they are put. UINT64_MAX means never. It must first be
    /// given when the keyspace is created, and rules out a merge operator. It is saved with the keyspace.
    time_to_live_ms: u64,
}

fn read_options(given: &KeyspaceSettings) -> Result<KeyspaceOptions> {
    let context = OwnedContext::new(given.context, given.release);
    let number = |given: usize| nonzero(u32::try_from(given).unwrap_or(u32::MAX)).into_iter();
    let options =
        number(given.page_bytes).fold(KeyspaceOptions::new(), KeyspaceOptions::page_bytes);
    let options = number(given.max_chain_length).fold(options, KeyspaceOptions::max_chain_length);
    let time_to_live = nonzero(given.time_to_live_ms).map(Duration::from_millis);
    let options = time_to_live
        .into_iter()
        .fold(options, KeyspaceOptions::time_to_live);
    let options = match given.compression.optional("compression")? {
        None => options,
        Some("none") => options.compression(Compression::None),
        Some("lz4") => options.compression(Compression::Lz4),
        Some("zstd") => options.compression(Compression::Zstd),
        Some(_) => {
            return Err(Failure::invalid(
                "compression must be \"none\", \"lz4\" or \"zstd\"",
            ));
        }
    };
    match (given.merge_name.optional("merge_name")?, given.merge) {
        (None, None) => Ok(options),
        (Some(name), Some(merge)) => Ok(options.merge_operator(Operator {
            name: name.to_owned(),
            merge,
            context,
        })),
        _ => Err(Failure::invalid(
            "merge and merge_name must be set together",
        )),
    }
}

/// Opens the keyspace called `name`, creating it if there is none. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_keyspace_open(
    db: Option<&Db>,
    name: Text,
    options: *const KeyspaceSettings,
    out: Option<&mut MaybeUninit<*mut KeyspaceHandle>>,
) -> Status {
    // SAFETY: the header's rule for structs that grow.
    let options = unsafe { growable_with(options, "options", |given| read_options(&given)) };
    give(out, || {
        Ok(KeyspaceHandle(
            required(db, "db")?
                .0
                .keyspace(name.get("name")?, options?)?,
        ))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_keyspace_free(keyspace: Option<Box<KeyspaceHandle>>) {
    free(keyspace);
}

/// Sets `out` to the value of `key`, or to null if there is none. `snapshot` may be null, to read
/// the latest value.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_keyspace_get(
    keyspace: Option<&KeyspaceHandle>,
    snapshot: Option<&SnapshotHandle>,
    key: Slice,
    out: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    give(out, || {
        let (keyspace, key) = (keyspace_of(keyspace)?, key.get("key")?);
        let value = snapshot.map_or_else(
            || keyspace.get(key),
            |snapshot| snapshot.0.get(keyspace, key),
        )?;
        Ok(value.map(Buffer::new))
    })
}

/// Prepares a read of the latest value of `key`. The value is the outcome's `buffer`.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_call_get(
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        let (keyspace, key) = (keyspace_of(keyspace)?.clone(), key.get("key")?.to_vec());
        Ok(Call::new(async move {
            Ok(keyspace.get_async(key).await?.map(Buffer::new))
        }))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_keyspace_put(
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
    value: Slice,
) -> Status {
    guard(|| Ok(keyspace_of(keyspace)?.put(key.get("key")?, value.get("value")?)?))
}

/// Puts a key that expires after `time_to_live_ms`. The keyspace must have a time to live.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_keyspace_put_expiring(
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
    value: Slice,
    time_to_live_ms: u64,
) -> Status {
    let time_to_live = Duration::from_millis(time_to_live_ms);
    guard(|| {
        Ok(keyspace_of(keyspace)?.put_expiring(
            key.get("key")?,
            value.get("value")?,
            time_to_live,
        )?)
    })
}

/// Removes the entry with the least key, and sets `key` and `value` to it. Both are set to null if the keyspace
/// is empty. No two callers get the same entry.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_keyspace_pop_first(
    keyspace: Option<&KeyspaceHandle>,
    key: Option<&mut MaybeUninit<*mut Buffer>>,
    value: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    let value = value.map(|value| value.write(std::ptr::null_mut()));
    give(key, || {
        let value = required(value, "value")?;
        Ok(keyspace_of(keyspace)?.pop_first()?.map(|entry| {
            *value = Box::into_raw(Box::new(Buffer::new(entry.value().to_vec())));
            Buffer::new(entry.key().to_vec())
        }))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_keyspace_delete(
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
) -> Status {
    guard(|| Ok(keyspace_of(keyspace)?.delete(key.get("key")?)?))
}

/// Combines `operand` with the value of `key`, without reading the value.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_keyspace_merge(
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
    operand: Slice,
) -> Status {
    guard(|| Ok(keyspace_of(keyspace)?.merge(key.get("key")?, operand.get("operand")?)?))
}

/// Deletes every key in `range`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_keyspace_delete_range(
    keyspace: Option<&KeyspaceHandle>,
    range: *const KeyRange,
) -> Status {
    guard(|| {
        // SAFETY: the header's rule for structs that grow.
        let range = unsafe { growable(present(range, "range")?, "range")? };
        Ok(keyspace_of(keyspace)?.delete_range::<&[u8]>(range.bounds()?)?)
    })
}
