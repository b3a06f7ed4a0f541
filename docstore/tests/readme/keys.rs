use chainleaf_bwtree::{Append, Database, KeyspaceOptions};

pub fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::open("graph.db")?;
    let edges = db.keyspace("edges", KeyspaceOptions::new().merge_operator(Append))?;
    edges.put("ada", "charles")?;
    edges.merge("ada", ",grace")?; // reads nothing, even if the page is on disk
    for entry in edges.prefix("a").rev() {
        assert_eq!(entry?.value(), b"charles,grace");
    }
    Ok(db.close()?)
}
