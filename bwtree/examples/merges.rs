//! Updates that need no read: a built-in operator, and one of your own.

use chainleaf_bwtree::{Counter, Database, KeyspaceOptions, MergeOperator};

/// Keeps the greatest value that was ever merged.
struct Greatest;

impl MergeOperator for Greatest {
    fn name(&self) -> &str {
        "example.greatest"
    }

    fn merge(&self, _key: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        operands
            .iter()
            .copied()
            .chain(existing)
            .max()
            .unwrap_or_default()
            .to_vec()
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Database::open(folder.path())?;
    let visits = db.keyspace("visits", KeyspaceOptions::new().merge_operator(Counter))?;
    let latest = db.keyspace("latest", KeyspaceOptions::new().merge_operator(Greatest))?;

    for day in ["2025-03-01", "2025-06-17", "2025-04-09"] {
        visits.merge("/home", 1_i64.to_le_bytes())?;
        latest.merge("/home", day)?;
    }
    let count = Counter::decode(&visits.get("/home")?.unwrap_or_default());
    println!(
        "{count} visits, the last on {}",
        latest.get("/home")?.unwrap_or_default().escape_ascii()
    );
    Ok(())
}
