//! An import that is killed.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;

use crate::shell::{Shell, fbin, vectors};

#[test]
fn after_a_kill_at_any_moment_every_committed_row_is_there_and_is_found() {
    let (shell, rows, mut random) = (Shell::new(), vectors(8000, 32), fastrand::Rng::with_seed(1));
    shell.write("base.fbin", fbin(&rows));
    for round in 0..8 {
        // Every second import goes on in the store that the last one left.
        let db = format!("db-{}", round / 2);
        let mut import = shell.command(&format!(
            "import {db} base.fbin --metric euclidean --memory 6MiB --json"
        ));
        let mut import = import
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut reports = BufReader::new(import.stdout.take().unwrap()).lines();
        let awaited = reports.nth(round);
        std::thread::sleep(Duration::from_micros(random.u64(..100_000)));
        import.kill().unwrap();
        import.wait().unwrap();
        let last: Value = reports
            .last()
            .or(awaited)
            .unwrap()
            .unwrap()
            .parse()
            .unwrap();
        let committed = last["committed"].as_u64().unwrap() as usize;

        assert!(
            shell.json(&format!("check {db}"))[0]["documents"]
                .as_u64()
                .unwrap()
                >= committed as u64
        );
        shell.write("query.fbin", fbin(&rows[..committed]));
        let found = shell.json(&format!("search {db} --queries query.fbin -k 1 --ids-only"));
        let ids: Vec<usize> = found
            .iter()
            .map(|found| found["hits"][0]["id"].as_str().unwrap().parse().unwrap())
            .collect();
        assert!(ids.into_iter().eq(0..committed), "round {round}");
    }
}
