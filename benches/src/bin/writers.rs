//! Compares one thread with two, as they write documents to two partitions. It prints a table.

use std::time::Instant;

use anyhow::{Result, ensure};
use chainleaf_docstore::{Collection, Document, Durability, Policy, Store};
use clap::Parser;
use serde_json::json;

#[derive(Parser)]
struct Arguments {
    /// The documents that each run writes to each partition
    #[arg(long, default_value_t = 100_000)]
    documents: usize,
    /// How often each run is made. The runs take turns, and the table has medians
    #[arg(long, default_value_t = 7)]
    rounds: usize,
}

fn document(tenant: usize, id: usize) -> Document {
    let body = json!({
        "tenant": tenant,
        "title": format!("Volume {id}"),
        "year": 1900 + id % 125,
        "tags": [format!("shelf {}", id % 50), format!("room {}", id % 7)],
        "price": {"amount": (id % 9000) as f64 / 100.0, "currency": "EUR"},
    });
    Document::new(id.to_string(), body)
}

/// A value of the partition key for each of the collection's two partitions.
fn tenants_apart(collection: &Collection) -> Result<[usize; 2]> {
    let mut other = 0;
    while collection
        .partitions()?
        .iter()
        .any(|partition| partition.documents == 0)
    {
        collection.upsert([document(other, 0)])?;
        other += 1;
    }
    Ok([0, other - 1])
}

/// Documents a second.
fn run(threads: usize, batch: usize, durability: Durability, documents: usize) -> Result<f64> {
    let folder = tempfile::tempdir()?;
    let store = Store::open(folder.path().join("store"))?;
    let policy = Policy::new().partition_key(["/tenant"])?;
    let collection = store
        .collection_with_policy("books", &policy)?
        .with_durability(durability);
    collection.repartition(2)?;
    let tenants = tenants_apart(&collection)?;
    let before = collection.count()?;
    let write = |tenants: &[usize]| {
        for first in (1..=documents).step_by(batch) {
            for &tenant in tenants {
                let ids = first..(first + batch).min(documents + 1);
                collection.upsert(ids.map(|id| document(tenant, id)))?;
            }
        }
        anyhow::Ok(())
    };
    let started = Instant::now();
    std::thread::scope(|scope| {
        let shares = tenants.chunks(tenants.len() / threads);
        let writers = Vec::from_iter(shares.map(|share| scope.spawn(move || write(share))));
        writers
            .into_iter()
            .try_for_each(|writer| writer.join().expect("a writer panicked"))
    })?;
    let seconds = started.elapsed().as_secs_f64();
    ensure!(
        collection.count()? == before + 2 * documents as u64,
        "documents are missing"
    );
    Ok(2.0 * documents as f64 / seconds)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> Result<()> {
    let Arguments { documents, rounds } = Arguments::parse();
    ensure!(
        rounds > 0 && documents > 0,
        "there must be a round and a document"
    );
    println!(
        "| Documents in a batch | Durability | Documents a second, one thread | Two threads | Speed-up |\n|---|---|---|---|---|"
    );
    for (batch, durability) in [
        (1000, Durability::Synced),
        (100, Durability::Synced),
        (1, Durability::Buffered),
    ] {
        let (mut alone, mut together, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..rounds {
            let one = run(1, batch, durability, documents)?;
            let two = run(2, batch, durability, documents)?;
            alone.push(one);
            together.push(two);
            ratios.push(two / one);
        }
        let [alone, together, ratio] = [alone, together, ratios].map(median);
        println!("| {batch} | {durability:?} | {alone:.0} | {together:.0} | {ratio:.2} |");
    }
    Ok(())
}
