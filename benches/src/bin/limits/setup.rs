//! What the scenarios share.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use chainleaf_bwtree::{Append, Database, Keyspace, KeyspaceOptions, Options};

pub const MIB: u64 = 1 << 20;

pub fn open(path: &Path, memory_bytes: u64) -> Result<(Database, Keyspace)> {
    let db = Options::new().memory_bytes(memory_bytes).open(path)?;
    Ok((
        db.clone(),
        db.keyspace("rows", KeyspaceOptions::new().merge_operator(Append))?,
    ))
}

/// Distinct keys, in no order.
pub fn scattered(number: u64) -> [u8; 16] {
    u128::from(number)
        .wrapping_mul(0x9E37_79B9_7F4A_7C15_F39C_C060_5CED_C835)
        .to_be_bytes()
}

pub fn put_all(
    db: &Database,
    keyspace: &Keyspace,
    keys: impl Iterator<Item = impl AsRef<[u8]>>,
    value: &[u8],
) -> Result<()> {
    let mut keys = keys.peekable();
    while keys.peek().is_some() {
        let mut batch = db.batch();
        keys.by_ref()
            .take(100)
            .for_each(|key| batch.put(keyspace, key, value));
        batch.commit()?;
    }
    Ok(())
}

pub fn count(keyspace: &Keyspace) -> Result<u64> {
    keyspace
        .iter()
        .try_fold(0, |count, entry| Ok(entry.map(|_| count + 1)?))
}

pub fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64())
}

pub fn mib(bytes: u64) -> String {
    format!("{} MiB", bytes >> 20)
}

/// Runs `work` on that many threads, each with its number.
pub fn on_threads(threads: u64, work: impl Fn(u64) -> Result<()> + Sync) -> Result<()> {
    std::thread::scope(|scope| {
        let work = &work;
        let spawned: Vec<_> = (0..threads)
            .map(|number| scope.spawn(move || work(number)))
            .collect();
        let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        spawned.into_iter().try_for_each(join)
    })
}
