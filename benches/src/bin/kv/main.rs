//! One engine's side of `benches/kv.py`.
//!
//! It reads a workload on each line of standard input, runs it, and answers with a line of JSON.
//! That lets the engines take turns, each in its own process, so that memory and writes are
//! measured separately.

mod engines;
mod rows;
mod worker;
mod workload;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use chainleaf_benches::peak_rss_mib;
use clap::Parser;

/// How to open an engine.
#[derive(Parser)]
struct Setup {
    /// chainleaf, rocksdb, fjall, redb or lmdb
    engine: String,
    folder: PathBuf,
    #[arg(long)]
    memory_bytes: u64,
    #[arg(long)]
    rows: u64,
    #[arg(long, default_value_t = 100)]
    value_bytes: usize,
    #[arg(long)]
    direct_io: bool,
    /// Make the values compressible, and compress them. Only Chainleaf and RocksDB take this
    #[arg(long)]
    lz4: bool,
}

fn disk_bytes(path: &Path) -> u64 {
    // The engine may create and remove files during this scan, so errors are ignored.
    let inside = path.read_dir().into_iter().flatten().flatten();
    path.metadata().map_or(0, |file| 512 * file.blocks())
        + inside.map(|entry| disk_bytes(&entry.path())).sum::<u64>()
}

fn main() -> Result<()> {
    let setup = Setup::parse();
    std::fs::create_dir_all(&setup.folder)?;
    let engine = engines::open(&setup)?;
    let state = workload::State::new(setup.rows, setup.value_bytes, setup.lz4);
    for line in std::io::stdin().lines() {
        let workload = workload::Workload::try_parse_from(
            ["workload"].into_iter().chain(line?.split_whitespace()),
        )?;
        let mut result = workload.run(&*engine, &state)?;
        result["peak_rss_mib"] = peak_rss_mib()?.into();
        result["space_amplification"] =
            (disk_bytes(&setup.folder) as f64 / state.live_bytes() as f64).into();
        println!("{result}");
    }
    Ok(())
}
