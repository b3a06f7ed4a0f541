//! Puts, gets, an atomic batch, a snapshot and scans.

use chainleaf_bwtree::{Durability, KeyspaceOptions, Options};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Options::new().memory_bytes(64 << 20).open(folder.path())?;
    let people = db.keyspace("people", KeyspaceOptions::new())?;
    let by_city = db.keyspace("by city", KeyspaceOptions::new())?;

    // Both keyspaces change or neither does, and the change survives a power loss.
    let mut batch = db.batch().durability(Durability::Synced);
    for (name, city) in [("ada", "london"), ("alan", "london"), ("grace", "new york")] {
        batch.put(&people, name, city);
        batch.put(&by_city, format!("{city}/{name}"), "");
    }
    batch.commit()?;

    let before = db.snapshot();
    people.delete("ada")?;
    println!("now: {:?}", people.get("ada")?);
    println!(
        "before: {:?}",
        before
            .get(&people, "ada")?
            .map(String::from_utf8)
            .transpose()?
    );

    for entry in by_city.prefix("london/").rev() {
        println!("{}", entry?.key().escape_ascii());
    }
    Ok(db.close()?)
}
