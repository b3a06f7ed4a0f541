//! A range delete, compaction, a backup, and a read-only check of the copy.

use chainleaf_bwtree::{Database, KeyspaceOptions, Options};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Database::open(folder.path().join("events.db"))?;
    let events = db.keyspace("events", KeyspaceOptions::new())?;
    for second in 0..100_000_u64 {
        events.put(second.to_be_bytes(), "something happened")?;
    }
    println!("{} bytes on disk", db.stats()?.disk_bytes);

    events.delete_range(..90_000_u64.to_be_bytes())?;
    db.compact()?;
    println!("{} after expiring most of them", db.stats()?.disk_bytes);

    db.backup(folder.path().join("copy.db"))?;
    let copy = Options::new()
        .read_only(true)
        .open(folder.path().join("copy.db"))?;
    println!("the copy: {:?}", copy.verify()?);
    Ok(())
}
