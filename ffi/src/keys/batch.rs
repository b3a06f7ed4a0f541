//! Writes that take effect together.

use std::mem::MaybeUninit;

use chainleaf_bwtree::{Batch, Database, Durability, Keyspace};

use super::handle::{KeyspaceHandle, keyspace_of};
use crate::arguments::{Slice, give, required};
use crate::calls::Call;
use crate::database::{Db, database};
use crate::status::{Failure, Result, Status, free, guard};

/// The write has been handed to the operating system, and is synced within a second.
pub const CHAINLEAF_DURABILITY_FLUSHED: u32 = 0;
/// The write is on the device.
pub const CHAINLEAF_DURABILITY_SYNCED: u32 = 1;
/// The write is in this process's memory, and is synced within a second.
pub const CHAINLEAF_DURABILITY_BUFFERED: u32 = 2;

/// Writes to any of a store's keyspaces, which take effect atomically and in order. If any write
/// was refused or is invalid, the commit fails. One thread at a time.
pub struct BatchHandle {
    database: Database,
    batch: Batch,
    is_spoilt: bool,
}

fn add(
    batch: Option<&mut BatchHandle>,
    keyspace: Option<&KeyspaceHandle>,
    write: impl FnOnce(&mut Batch, &Keyspace) -> Result<()>,
) -> Status {
    guard(|| {
        let handle = required(batch, "batch")?;
        let outcome = keyspace_of(keyspace).and_then(|keyspace| write(&mut handle.batch, keyspace));
        handle.is_spoilt |= outcome.is_err();
        outcome
    })
}

/// Empties `batch`, and returns its writes.
fn take(batch: Option<&mut BatchHandle>, durability: u32) -> Result<Batch> {
    let handle = required(batch, "batch")?;
    let batch = std::mem::replace(&mut handle.batch, handle.database.batch());
    if std::mem::take(&mut handle.is_spoilt) {
        return Err(Failure::invalid("one of the batch's writes was refused"));
    }
    Ok(batch.durability(match durability {
        CHAINLEAF_DURABILITY_FLUSHED => Durability::Flushed,
        CHAINLEAF_DURABILITY_SYNCED => Durability::Synced,
        CHAINLEAF_DURABILITY_BUFFERED => Durability::Buffered,
        other => {
            return Err(Failure::invalid(format_args!(
                "{other} is no level of durability"
            )));
        }
    }))
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_batch_new(
    db: Option<&Db>,
    out: Option<&mut MaybeUninit<*mut BatchHandle>>,
) -> Status {
    give(out, || {
        let database = database(db)?.clone();
        Ok(BatchHandle {
            batch: database.batch(),
            database,
            is_spoilt: false,
        })
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_batch_free(batch: Option<Box<BatchHandle>>) {
    free(batch);
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_batch_put(
    batch: Option<&mut BatchHandle>,
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
    value: Slice,
) -> Status {
    add(batch, keyspace, |batch, keyspace| {
        batch.put(keyspace, key.get("key")?, value.get("value")?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_batch_delete(
    batch: Option<&mut BatchHandle>,
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
) -> Status {
    add(batch, keyspace, |batch, keyspace| {
        key.get("key").map(|key| batch.delete(keyspace, key))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_batch_merge(
    batch: Option<&mut BatchHandle>,
    keyspace: Option<&KeyspaceHandle>,
    key: Slice,
    operand: Slice,
) -> Status {
    add(batch, keyspace, |batch, keyspace| {
        batch.merge(keyspace, key.get("key")?, operand.get("operand")?);
        Ok(())
    })
}

/// Commits the writes, and returns once they have reached `durability`, one of
/// CHAINLEAF_DURABILITY_*. The batch is then empty, even if the commit fails.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_batch_commit(
    batch: Option<&mut BatchHandle>,
    durability: u32,
) -> Status {
    guard(|| Ok(take(batch, durability)?.commit()?))
}

/// Prepares chainleaf_batch_commit(). The writes move into the call, and leave the batch empty.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_call_commit(
    batch: Option<&mut BatchHandle>,
    durability: u32,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        let batch = take(batch, durability)?;
        Ok(Call::blocking(move || Ok(batch.commit()?)))
    })
}
