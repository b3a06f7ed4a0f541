//! Usage: `cargo run --release -p chainleaf-benches --bin limits [SCENARIO...]`
//!
//! Each scenario runs in a separate process, so that its peak RSS is measured alone. RSS is read
//! from `/proc`, so this needs Linux. The stores go in the temporary directory.

mod memory;
mod scenarios;
mod setup;
mod stalls;

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use chainleaf_benches::peak_rss_mib;

type Scenario = fn(&Path) -> Result<String>;

/// `reopen` reads the store that `load` leaves, and `search` the one that `index` leaves.
const SCENARIOS: [(&str, Scenario); 16] = [
    ("load", scenarios::load),
    ("reopen", scenarios::reopen),
    ("overwrite", scenarios::overwrite),
    ("queue", scenarios::queue),
    ("append", scenarios::append),
    ("deleted", scenarios::scan_deleted),
    ("huge", memory::huge),
    ("long-keys", memory::long_keys),
    ("threads", memory::threads),
    ("hot-key", memory::hot_key),
    ("batch", memory::batch),
    ("abandoned", memory::abandoned),
    ("index", memory::index),
    ("search", memory::search),
    ("compact", stalls::compact),
    ("growth", stalls::growth),
];

fn main() -> Result<()> {
    let find = |name: &str| {
        SCENARIOS
            .iter()
            .find(|scenario| scenario.0 == name)
            .with_context(|| format!("there is no scenario {name}"))
    };
    let mut names: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, folder, name] = &names[..]
        && flag == "--in"
    {
        let outcome = find(name)?.1(Path::new(folder))?;
        println!("| {name} | {outcome} | {} MiB |", peak_rss_mib()?);
        return Ok(());
    }

    if names.is_empty() {
        names.extend(SCENARIOS.map(|(name, _)| name.to_owned()));
    }
    println!("| Scenario | Outcome | Peak RSS |\n|---|---|---|");
    let folder = tempfile::tempdir()?;
    for name in names {
        let status = Command::new(std::env::current_exe()?)
            .arg("--in")
            .arg(folder.path())
            .arg(&name)
            .status()?;
        ensure!(status.success(), "{name} failed");
    }
    Ok(())
}
