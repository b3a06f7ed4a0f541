//! The `async` methods, which work on any executor, and the batched read.

use chainleaf_bwtree::{Database, Durability, KeyspaceOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Database::open(folder.path())?;
    let squares = db.keyspace("squares", KeyspaceOptions::new().leaf_hints(128))?;

    pollster::block_on(async {
        let mut batch = db.batch().durability(Durability::Synced);
        for number in 0..10_000_u64 {
            batch.put(
                &squares,
                number.to_be_bytes(),
                (number * number).to_string(),
            );
        }
        batch.commit_async().await?;

        // Values are borrowed, not copied, and pages that are on disk are read together.
        let numbers = [12_u64, 9_999, 10_000];
        let print = |at: usize, value: Option<&[u8]>| {
            println!("{}: {:?}", numbers[at], value.map(String::from_utf8_lossy))
        };
        Ok(db
            .snapshot()
            .multi_get_async(&squares, &numbers.map(u64::to_be_bytes), print)
            .await?)
    })
}
