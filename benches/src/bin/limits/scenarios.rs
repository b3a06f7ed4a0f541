//! Workloads under which other stores have outgrown their memory or their disk, or slowed down.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::setup::{count, mib, open, put_all, scattered, seconds};

const MEMORY_BYTES: u64 = 32 << 20;
/// A key of 16 bytes and a value of 16.
const TINY_ROWS: u64 = 20 * MEMORY_BYTES / 32;

pub fn load(folder: &Path) -> Result<String> {
    let (db, keyspace) = open(&folder.join("tiny"), MEMORY_BYTES)?;
    // 90% of the keys go to 16 ascending runs, as from several ordered feeds. The rest are random.
    let key = |number: u64| match number < TINY_ROWS / 10 * 9 {
        true => (u128::from(number).rotate_right(4) & (0xF << 124) | u128::from(number) << 96)
            .to_be_bytes(),
        false => scattered(number),
    };
    put_all(&db, &keyspace, (0..TINY_ROWS).map(key), &[7; 16])?;
    db.close()?;
    Ok(format!(
        "{TINY_ROWS} rows of 32 bytes, 20 times the limit of {}",
        mib(MEMORY_BYTES)
    ))
}

pub fn reopen(folder: &Path) -> Result<String> {
    let (_db, keyspace) = open(&folder.join("tiny"), MEMORY_BYTES)?;
    ensure!(
        [count(&keyspace)?, count(&keyspace)?] == [TINY_ROWS; 2],
        "rows are missing; run `load` first"
    );
    Ok("opened that store and scanned it twice".to_owned())
}

pub fn overwrite(folder: &Path) -> Result<String> {
    const ROWS: u64 = 20 * MEMORY_BYTES / 1016;
    let (db, keyspace) = open(&folder.join("overwrite"), MEMORY_BYTES)?;
    put_all(&db, &keyspace, (0..ROWS).map(scattered), &[7; 1000])?;
    let (mut random, mut most) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3 * ROWS / 2000 {
        put_all(
            &db,
            &keyspace,
            (0..2000).map(|_| scattered(random.u64(..ROWS))),
            &[8; 1000],
        )?;
        most = most.max(db.stats()?.disk_bytes);
    }
    ensure!(count(&keyspace)? == ROWS, "rows are missing");
    let (live, share) = (mib(ROWS * 1016), most as f64 / (ROWS * 1016) as f64);
    Ok(format!(
        "{live} overwritten three times at random: at most {} on disk, {share:.2}×",
        mib(most)
    ))
}

pub fn queue(folder: &Path) -> Result<String> {
    let (db, keyspace) = open(&folder.join("queue"), MEMORY_BYTES)?;
    let mut most = [(0, 0); 2];
    for number in 0..1_000_000_u64 {
        keyspace.put((number + 1000).to_be_bytes(), [7; 10_000])?;
        keyspace.delete(number.to_be_bytes())?;
        if number % 997 == 0 {
            let (stats, most) = (db.stats()?, &mut most[number as usize / 500_000]);
            *most = (stats.disk_bytes.max(most.0), stats.leaves.max(most.1));
        }
    }
    let [first, second] = most.map(|(bytes, leaves)| format!("{} and {leaves} leaves", mib(bytes)));
    Ok(format!(
        "a million values of 10 KB through a queue of 1,000: at most {first} in the first half, {second} in the second"
    ))
}

pub fn append(folder: &Path) -> Result<String> {
    let growth = |name: &str, memory_bytes| -> Result<f64> {
        let (_db, keyspace) = open(&folder.join(name), memory_bytes)?;
        let time = |key: &str, count: usize| {
            seconds(|| {
                (0..count).try_for_each(|_| keyspace.merge(key, [7; 100]))?;
                ensure!(
                    keyspace
                        .get(key)?
                        .is_some_and(|list| list.len() == 100 * count),
                    "appends are missing"
                );
                Ok(())
            })
        };
        Ok(time("long", 200_000)? / time("short", 50_000)?)
    };
    let (cached, evicted) = (growth("cached", 256 << 20)?, growth("evicted", 1 << 20)?);
    Ok(format!(
        "200,000 appends to one key take {cached:.1}× as long as 50,000, or {evicted:.1}× when it is evicted"
    ))
}

pub fn scan_deleted(folder: &Path) -> Result<String> {
    let time = |rows: u64| {
        let (db, keyspace) = open(&folder.join(rows.to_string()), MEMORY_BYTES)?;
        let key = |number: u64| u128::from(number).to_be_bytes();
        put_all(&db, &keyspace, (0..=rows).map(key), b"")?;
        let _keeps_the_deleted_keys = db.snapshot();
        (0..rows).try_for_each(|number| keyspace.delete(key(number)))?;
        seconds(|| {
            ensure!(count(&keyspace)? == 1, "the scan is wrong");
            Ok(())
        })
    };
    let (one, two) = (time(1_000_000)?, time(2_000_000)?);
    Ok(format!(
        "a scan across a million deleted keys takes {one:.2} s, and across two million {two:.2} s"
    ))
}
