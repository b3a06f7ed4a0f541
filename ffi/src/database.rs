//! Opening a store, and operations on a whole store.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::time::Duration;

use chainleaf_docstore::{Database, DatabaseOptions, Linker, Store};

use crate::arguments::{Text, flags, give, growable, nonzero, required};
use crate::buffer::Buffer;
use crate::status::{Failure, Result, Status, guard};

/// Refuses writes. Any number of processes can read a store, beside one that writes to it. A reader sees
/// the store as it was at the open. See chainleaf_refresh.
pub const CHAINLEAF_OPEN_READ_ONLY: u64 = 1;
/// Fails if there is no store, instead of creating one.
pub const CHAINLEAF_OPEN_EXISTING: u64 = 2;
/// Bypasses the operating system's cache when reading and writing pages.
pub const CHAINLEAF_OPEN_DIRECT_IO: u64 = 4;

/// A directory of keyspaces and collections.
pub struct Db(pub Store);

#[repr(C)]
pub struct DbOptions {
    struct_size: usize,
    /// How many threads build vector graphs. The default is one per core.
    threads: usize,
    /// The store's memory limit. The default is 256 MiB.
    memory_bytes: u64,
    /// Any of CHAINLEAF_OPEN_*.
    flags: u64,
    /// How long to wait for another writer to close the store. The default is not to wait.
    lock_timeout_ms: u64,
}

pub fn linker(threads: usize) -> Result<Linker> {
    match threads {
        ..=1024 => Ok(NonZeroUsize::new(threads).map_or_else(Linker::default, Linker::new)),
        _ => Err(Failure::invalid(format_args!(
            "threads must be at most 1024, not {threads}"
        ))),
    }
}

pub fn database(db: Option<&Db>) -> Result<&Database> {
    Ok(required(db, "db")?.0.database())
}

/// The library's release, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Opens the store in the directory `path`, and recovers it if it was not closed. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_open(
    path: Text,
    options: *const DbOptions,
    out: Option<&mut MaybeUninit<*mut Db>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rule for structs that grow.
        let given = unsafe { growable(options, "options")? };
        let known = [
            CHAINLEAF_OPEN_READ_ONLY,
            CHAINLEAF_OPEN_EXISTING,
            CHAINLEAF_OPEN_DIRECT_IO,
        ];
        let [read_only, existing, direct_io] = flags(given.flags, known)?;
        let options = given
            .database(direct_io)
            .read_only(read_only)
            .create(!existing);
        let linker = linker(given.threads)?;
        Ok(Db(Store::new(options.open(path.get("path")?)?, linker)))
    })
}

/// Sets `out` to a newer handle to the read-only store `db`, if another process has changed it. If there
/// is no change within `wait_ms`, it sets `out` to null. Open keyspaces and collections again from the new
/// handle. `db` and what was opened from it stay as they are, and must still be freed.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_refresh(
    db: Option<&Db>,
    wait_ms: u64,
    out: Option<&mut MaybeUninit<*mut Db>>,
) -> Status {
    give(out, || {
        Ok(required(db, "db")?
            .0
            .refresh(Duration::from_millis(wait_ms))?
            .map(Db))
    })
}

/// Makes all writes durable, and frees `db` even if that fails. Handles that were opened from `db`
/// keep working, and the store stays locked until the last of them is freed.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_close(db: Option<Box<Db>>) -> Status {
    guard(|| db.map_or(Ok(()), |db| Ok(db.0.close()?)))
}

/// Returns once every write so far would survive a power loss.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_sync(db: Option<&Db>) -> Status {
    guard(|| Ok(required(db, "db")?.0.sync()?))
}

/// Copies the store into the directory `destination`. Reads and writes can continue meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_backup(db: Option<&Db>, destination: Text) -> Status {
    guard(|| Ok(database(db)?.backup(destination.get("destination")?)?))
}

/// Like chainleaf_backup, but segments that the earlier backup `base` has are hard-linked, not copied. Both
/// must be on one file system. Each backup is still a whole store, and either can be deleted.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_backup_incremental(
    db: Option<&Db>,
    destination: Text,
    base: Text,
) -> Status {
    guard(|| {
        Ok(database(db)?.backup_incremental(destination.get("destination")?, base.get("base")?)?)
    })
}

/// The default limit of one store.
const SALVAGE_MEMORY_BYTES: u64 = 256 << 20;

/// Copies all that can be read of the damaged store in `source` to a new store in `destination`,
/// which must be missing or empty, and rebuilds its indexes. `out` receives a JSON report of what
/// was lost. The source is not changed, and must not be open for writing. After a failure, the
/// partial copy is removed. `options` may be null. Its memory limit is for the two stores
/// together, and the only flag allowed is CHAINLEAF_OPEN_DIRECT_IO.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_salvage(
    source: Text,
    destination: Text,
    options: *const DbOptions,
    out: Option<&mut MaybeUninit<*mut Buffer>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rule for structs that grow.
        let given = unsafe { growable(options, "options")? };
        let [direct_io] = flags(given.flags, [CHAINLEAF_OPEN_DIRECT_IO])?;
        let together = nonzero(given.memory_bytes).unwrap_or(SALVAGE_MEMORY_BYTES);
        let options = given.database(direct_io).memory_bytes(together / 2);
        let (source, destination) = (source.get("source")?, destination.get("destination")?);
        let report = Store::salvage(source, destination, &options, &linker(given.threads)?)?;
        Ok(Buffer::json(&report.to_json()))
    })
}

/// Rewrites the store's files without deleted data. Reads and writes can continue meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_compact(db: Option<&Db>) -> Status {
    guard(|| Ok(database(db)?.compact()?))
}

impl DbOptions {
    fn database(&self, direct_io: bool) -> DatabaseOptions {
        let options = DatabaseOptions::new()
            .direct_io(direct_io)
            .lock_timeout(Duration::from_millis(self.lock_timeout_ms));
        match nonzero(self.memory_bytes) {
            Some(bytes) => options.memory_bytes(bytes),
            None => options,
        }
    }
}
