//! The sessions that the manual shows.
#![cfg(unix)]

use std::path::Path;
use std::process::Command;

/// Runs the `console` blocks of a page in one directory. A command follows `$ `, and goes on after
/// `> `. The other lines are its standard output.
fn run_page(name: &str) {
    let page = std::fs::read_to_string(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../docs")
            .join(name),
    )
    .unwrap();
    let (folder, binary) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_BIN_EXE_chainleaf")),
    );
    let path = format!(
        "{}:{}",
        binary.parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let blocks = page
        .split("```console")
        .skip(1)
        .map(|block| block.split("```").next().unwrap());
    let steps: Vec<_> = blocks
        .flat_map(|block| block.split("\n$ ").skip(1))
        .collect();
    assert!(steps.len() >= 3);
    for step in steps {
        let step = step.replace("\n> ", "\0");
        let (command, expected) = step.split_once('\n').unwrap_or((&step, ""));
        let done = Command::new("sh")
            .args(["-c", &command.replace('\0', "\n")])
            .env("PATH", &path)
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(
            done.status.success(),
            "{command}: {}",
            String::from_utf8_lossy(&done.stderr)
        );
        assert_eq!(
            String::from_utf8(done.stdout).unwrap().trim_end(),
            expected.trim_end(),
            "{command}"
        );
    }
}

#[test]
fn the_manuals_examples_print_what_it_shows() {
    [
        "cli.md",
        "files.md",
        "operational.md",
        "scaling.md",
        "sql.md",
        "text.md",
    ]
    .into_iter()
    .for_each(run_page);
}
