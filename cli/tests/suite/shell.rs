//! Runs the binary in a directory of its own.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub struct Shell(pub TempDir);

pub struct Outcome {
    pub status: Option<i32>,
    pub out: String,
    pub messages: String,
}

impl Outcome {
    pub fn json(&self) -> Vec<Value> {
        self.out.lines().map(|line| line.parse().unwrap()).collect()
    }
}

impl Shell {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }

    /// A shell that has a copy of each file in this folder of `fixtures`.
    pub fn with_fixtures(folder: &str) -> Self {
        let shell = Self::new();
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/fixtures")
            .join(folder);
        for file in folder.read_dir().unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), shell.0.path().join(file.file_name())).unwrap();
        }
        shell
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    /// Imports into a new store. Returns its documents in order, with `$id` where needed, and the messages.
    #[track_caller]
    pub fn import(&self, arguments: &str) -> (Value, String) {
        let _there_was_none = std::fs::remove_dir_all(self.0.path().join("db"));
        let messages = self.exits(0, &format!("import db {arguments}")).messages;
        (self.exits(0, "export db -").json().into(), messages)
    }

    /// Requires an import to fail with `expected` before it has made its store.
    #[track_caller]
    pub fn refuses(&self, arguments: &str, expected: &str) {
        self.fails(&format!("import refused {arguments}"), expected);
        assert!(!self.0.path().join("refused").exists(), "{arguments}");
    }

    /// Text between backticks is one argument.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_chainleaf"));
        let words = line.split('`').enumerate().flat_map(|(at, part)| {
            if at % 2 == 1 {
                vec![part]
            } else {
                part.split_whitespace().collect()
            }
        });
        command.args(words).current_dir(self.0.path());
        command
    }

    #[track_caller]
    pub fn exits(&self, status: i32, line: &str) -> Outcome {
        let output = self.command(line).output().unwrap();
        let [out, messages] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        let outcome = Outcome {
            status: output.status.code(),
            out,
            messages,
        };
        assert_eq!(
            outcome.status,
            Some(status),
            "{line}: {}{}",
            outcome.out,
            outcome.messages
        );
        outcome
    }

    /// The JSON Lines of a command that must succeed.
    #[track_caller]
    pub fn json(&self, line: &str) -> Vec<Value> {
        self.exits(0, &format!("{line} --json")).json()
    }

    #[track_caller]
    pub fn fails(&self, line: &str, expected: &str) {
        let messages = self.exits(1, line).messages;
        assert!(messages.contains(expected), "{line}: {messages}");
    }
}

pub fn vectors(count: usize, dimensions: usize) -> Vec<Vec<f32>> {
    let mut random = fastrand::Rng::with_seed(1);
    let row = |_| {
        let latent: [f32; 8] = std::array::from_fn(|_| random.u8(..).into());
        (0..dimensions).map(|at| latent[at % 8]).collect()
    };
    (0..count).map(row).collect()
}

pub fn fbin(rows: &[Vec<f32>]) -> Vec<u8> {
    let header = [rows.len(), rows[0].len()].map(|number| (number as u32).to_le_bytes());
    header
        .into_iter()
        .chain(rows.iter().flatten().map(|value| value.to_le_bytes()))
        .flatten()
        .collect()
}

pub fn npy(dtype: &str, by_column: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header =
        format!("{{'descr': {dtype}, 'fortran_order': {by_column}, 'shape': {shape}, }}\n");
    [
        b"\x93NUMPY\x01\x00",
        &(header.len() as u16).to_le_bytes()[..],
        header.as_bytes(),
        data,
    ]
    .concat()
}
