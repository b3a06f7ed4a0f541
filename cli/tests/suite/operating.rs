//! Exports, copies, collections, signals and pipes.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::json;

use crate::shell::{Shell, fbin, vectors};

fn names(shell: &Shell) -> Vec<String> {
    let mut names: Vec<_> = shell
        .0
        .path()
        .read_dir()
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn what_export_writes_imports_to_the_same_collection() {
    let shell = Shell::new();
    let documents = [
        json!({"key": "007", "deep": {"v": [0.1, -2.5e-7], "n": u64::MAX}, "id": 5, "text": "\u{0}é\n"}),
        json!({"key": 8, "id": 8, "deep": {"v": [3, 4]}, "list": [1.5, null]}),
        json!({"key": "none"}),
    ];
    shell.write("in.json", json!(documents).to_string());
    shell.exits(
        0,
        "import db in.json --id-path /key --vector-path /deep/v --metric euclidean",
    );
    let original = shell.exits(0, "get db 007 8 none").out;
    for file in ["out.jsonl", "out.parquet"] {
        let advice = shell.exits(0, &format!("export db {file}")).messages;
        assert!(
            advice.contains("import with --vector-path /deep/v --metric euclidean."),
            "{advice}"
        );
        shell.exits(
            0,
            &format!("import {file}.db {file} --vector-path /deep/v --metric euclidean"),
        );
        assert_eq!(
            shell.exits(0, &format!("get {file}.db 007 8 none")).out,
            original
        );
        assert_eq!(
            shell.json(&format!("search {file}.db --like 8")),
            shell.json("search db --like 8")
        );
    }
    assert!(
        shell
            .exits(0, "export db out.npy --documents rest.jsonl")
            .messages
            .contains("Left out 1 document")
    );
    shell.exits(
        0,
        "import split.db rest.jsonl --vectors out.npy --vector-path /deep/v",
    );
    assert_eq!(shell.json("get split.db 007 8"), shell.json("get db 007 8"));

    let before = names(&shell);
    shell.fails("export db out.csv", ".jsonl, .parquet or .npy");
    shell.fails(
        "export db new.npy --documents missing/rest.jsonl",
        "cannot write missing/rest.jsonl",
    );
    assert_eq!(names(&shell), before);
}

#[test]
fn collections_are_listed_copied_dropped_and_compacted() {
    let shell = Shell::new();
    shell.write("a.fbin", fbin(&vectors(900, 256)));
    for name in ["first", "second"] {
        shell.exits(0, &format!("import db a.fbin --collection {name}"));
    }
    shell.exits(0, "backup db copies/monday");
    shell.fails("backup db copies/monday", "already exists");
    assert_eq!(
        shell.json("drop db first"),
        [json!({"dropped": "first", "documents": 900})]
    );
    shell.fails("drop db first", "no collection \"first\"");
    assert!(shell.json("compact db")[0]["disk_bytes"].as_u64().unwrap() < 900 * 1024 * 3 / 2);
    assert_eq!(
        shell.json("collections db"),
        [json!({"name": "second", "documents": 900, "vector_paths": ["/embedding"]})]
    );
    assert_eq!(shell.json("check copies/monday").len(), 2);

    shell.exits(
        0,
        "eval db --queries a.fbin --plot curve.svg --list-size 10,20",
    );
    assert!(
        std::fs::read_to_string(shell.0.path().join("curve.svg"))
            .unwrap()
            .contains("L = 20")
    );
    for line in [
        "export nowhere a.jsonl",
        "backup nowhere b",
        "compact nowhere",
        "collections nowhere",
        "drop nowhere a",
    ] {
        shell.fails(line, "no Chainleaf store");
    }
    assert_eq!(names(&shell), ["a.fbin", "copies", "curve.svg", "db"]);
}

#[test]
fn readers_share_a_store_and_a_closed_pipe_is_quiet() {
    let shell = Shell::new();
    shell.write("a.fbin", fbin(&vectors(900, 256)));
    shell.exits(0, "import db a.fbin");
    for line in [
        "export db -",
        "query db `SELECT * FROM c` --json",
        "search db --queries a.fbin",
    ] {
        let mut child = shell
            .command(line)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut out = BufReader::new(child.stdout.take().unwrap());
        out.read_line(&mut String::new()).unwrap();
        shell.exits(0, "check db");
        drop(out);
        let ended = child.wait_with_output().unwrap();
        assert_eq!(
            (ended.status.code(), &*ended.stderr),
            (Some(0), &[][..]),
            "{line}"
        );
    }
}

#[cfg(unix)]
#[test]
fn an_interrupted_import_from_a_pipe_keeps_its_rows_and_says_how_many() {
    let shell = Shell::new();
    let mut child = shell
        .command("import db - --json --index flat")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = child.stdin.take().unwrap();
    let feeder = std::thread::spawn(move || while input.write_all(b"[1.5, 2.5]\n").is_ok() {});
    let mut out = BufReader::new(child.stdout.take().unwrap()).lines();
    out.next().unwrap().unwrap();
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    let last = out.last().map_or(json!({"committed": 1000}), |line| {
        line.unwrap().parse().unwrap()
    });
    let ended = child.wait_with_output().unwrap();
    feeder.join().unwrap();
    assert_eq!(ended.status.code(), Some(130));
    assert!(
        String::from_utf8(ended.stderr)
            .unwrap()
            .contains("interrupted. Rows committed: ")
    );
    assert_eq!(shell.json("check db")[0]["documents"], last["committed"]);
}

#[test]
fn every_command_has_an_example_and_is_completed() {
    let shell = Shell::new();
    let (help, script) = (
        shell.exits(0, "--help").out,
        shell.exits(0, "completions bash").out,
    );
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|name| !["", "help"].contains(name))
        .collect();
    assert!(commands.len() >= 15);
    for command in commands {
        assert!(
            shell
                .exits(0, &format!("{command} --help"))
                .out
                .contains(&format!("chainleaf {command}"))
        );
        assert!(
            shell
                .exits(0, &format!("{command} -h"))
                .out
                .contains("Example")
                && script.contains(command),
            "{command}"
        );
    }
}
