//! What a backup or an export leaves behind when it dies or fails.
#![cfg(unix)]

use std::fs::{self, File};
use std::process::{Command, Output};

use crate::shell::{Shell, fbin, vectors};

const WRITERS: [&str; 3] = [
    "backup db copy",
    "export db rows.jsonl",
    "export db rows.npy --documents rest.jsonl",
];

fn with_store() -> Shell {
    let shell = Shell::new();
    shell.write("base.fbin", fbin(&vectors(900, 32)));
    shell.exits(0, "import db base.fbin");
    shell
}

fn hidden(shell: &Shell) -> Vec<String> {
    let entries = fs::read_dir(shell.0.path()).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.starts_with('.')).collect();
    names.sort_unstable();
    names
}

/// Runs `line` with a small limit on the size of files. `SIGXFSZ` kills the process in the write that
/// passes the limit, unless `setup` has it ignored, and then the write fails.
fn run_with_small_files(shell: &Shell, setup: &str, line: &str) -> Output {
    Command::new("sh")
        .arg("-c")
        .arg(format!(
            "{setup}\nulimit -c 0\nulimit -f 16\nexec \"$0\" {line}"
        ))
        .arg(env!("CARGO_BIN_EXE_chainleaf"))
        .current_dir(shell.0.path())
        .output()
        .unwrap()
}

#[test]
fn the_next_attempt_removes_what_a_killed_backup_or_export_left_and_succeeds() {
    let shell = with_store();
    for line in WRITERS {
        assert_eq!(run_with_small_files(&shell, "", line).status.code(), None);
        assert!(!hidden(&shell).is_empty(), "{line}");
        shell.exits(0, line);
        assert_eq!(hidden(&shell), [""; 0], "{line}");
    }
    assert_eq!(shell.json("check copy")[0]["documents"], 900);
    let rows = fs::read_to_string(shell.0.path().join("rows.jsonl")).unwrap();
    assert_eq!(rows.lines().count(), 900);
}

#[test]
fn a_backup_or_an_export_that_fails_leaves_nothing() {
    let shell = with_store();
    for line in WRITERS {
        let output = run_with_small_files(&shell, "trap '' XFSZ", line);
        assert_eq!(output.status.code(), Some(1), "{line}");
        let names = fs::read_dir(shell.0.path()).unwrap().count();
        assert_eq!(names, ["base.fbin", "db"].len(), "{line}");
    }
}

#[test]
fn a_draft_whose_lock_is_held_and_files_of_the_users_own_are_left_alone() {
    let shell = with_store();
    shell.write(".chainleafconfig", "mine");
    run_with_small_files(&shell, "", "backup db copy");
    let before = hidden(&shell);
    let folder = shell.0.path().join(&before[0]);
    let lock = File::open(folder.join("lock")).unwrap();
    lock.try_lock().unwrap();
    for line in WRITERS {
        shell.exits(0, line);
        assert_eq!(hidden(&shell), before, "{line}");
        assert!(folder.join("draft").is_dir());
    }

    lock.unlock().unwrap();
    shell.exits(0, "export db rows.jsonl");
    assert_eq!(hidden(&shell), [".chainleafconfig"]);
}
