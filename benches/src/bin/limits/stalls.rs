//! Maintenance that must not hold writers up, or cost more as the store grows.

use std::path::Path;

use anyhow::{Result, ensure};
use chainleaf_benches::processor_seconds;

use crate::setup::{MIB, count, open, put_all, seconds};

pub fn compact(folder: &Path) -> Result<String> {
    const ROWS: u64 = 600_000_000 / 1008;
    let (db, keyspace) = open(&folder.join("compact"), 16 * MIB)?;
    put_all(&db, &keyspace, (0..ROWS).map(u64::to_be_bytes), &[7; 1000])?;
    db.checkpoint()?;
    let (mut puts, mut slowest, mut random) = (0, 0.0_f64, fastrand::Rng::with_seed(1));
    let total = std::thread::scope(|scope| {
        let compaction = scope.spawn(|| seconds(|| Ok(db.compact()?)));
        while !compaction.is_finished() {
            let key = random.u64(..ROWS).to_be_bytes();
            slowest = slowest.max(seconds(|| Ok(keyspace.put(key, [8; 1000])?))?);
            puts += 1;
        }
        compaction
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    ensure!(count(&keyspace)? == ROWS, "rows are missing");
    Ok(format!(
        "600 MB compacted in {total:.1} s at a limit of 16 MiB, beside {puts} random puts: the slowest took {:.0} ms, {:.2}% of that",
        1000.0 * slowest,
        100.0 * slowest / total
    ))
}

pub fn growth(folder: &Path) -> Result<String> {
    let cost = |times: u64| -> Result<f64> {
        let before = processor_seconds()?;
        let (db, keyspace) = open(&folder.join(format!("growth-{times}")), 16 * MIB)?;
        let rows = 0..times * 16 * MIB / 108;
        put_all(&db, &keyspace, rows.map(u64::to_be_bytes), &[7; 100])?;
        drop(keyspace);
        db.close()?;
        Ok(processor_seconds()? - before)
    };
    let (ten, hundred) = (cost(10)?, cost(100)?);
    Ok(format!(
        "a load in key order of 100 times the limit of 16 MiB takes {:.1}× the processor time of one of 10 times",
        hundred / ten
    ))
}
