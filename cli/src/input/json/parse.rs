//! Parses the text of one row, and says in plain words what is wrong with one that is not JSON.

use std::io::Read;

use anyhow::{Context, Result, anyhow, ensure};
use chainleaf_docstore::DEPTH_MAX;
use serde::Deserialize;
use serde_json::Value;

use super::scanner::Nesting;
use crate::input::lines::as_text;
use crate::input::notes::note;
use crate::input::{Lines, Row, cell};

/// Every whole number with fewer digits fits 64 bits.
const LONG_DIGITS: usize = 19;

/// Whether `digits` is a whole number that is about to become a float with other digits.
fn is_rounded(text: &str, digits: std::ops::Range<usize>) -> bool {
    let (before, number, after) = (
        &text[..digits.start],
        &text[digits.clone()],
        &text[digits.end..],
    );
    let fits = if before.ends_with('-') {
        format!("-{number}").parse::<i64>().is_ok()
    } else {
        number.parse::<u64>().is_ok()
    };
    !fits
        && !before.ends_with('.')
        && !after.starts_with(['.', 'e', 'E'])
        && number
            .parse::<f64>()
            .is_ok_and(|float| float.to_string() != number)
}

/// `file` is the name for notes.
pub fn value(file: &str, bytes: &[u8]) -> Result<Value> {
    let (text, mut nesting, mut digits) = (as_text(bytes)?, Nesting::default(), 0);
    for (at, &byte) in bytes.iter().enumerate() {
        if byte.is_ascii_digit() && !nesting.in_string {
            digits += 1;
            continue;
        }
        if digits >= LONG_DIGITS && is_rounded(text, at - digits..at) {
            note(
                file,
                "it has whole numbers beyond 64 bits, which are stored as the nearest float. To keep their digits, put quotes around them.",
            );
        }
        digits = 0;
        nesting.take(byte);
        // The library's own limit is one level short of ours.
        ensure!(
            nesting.depth <= DEPTH_MAX,
            "the value is nested more than {DEPTH_MAX} levels deep"
        );
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    parser.disable_recursion_limit();
    let parsed = Value::deserialize(&mut parser).and_then(|value| parser.end().map(|()| value));
    parsed.map_err(|error| explain(text, &error))
}

/// A value, or a vector as other programs print it.
pub(super) fn row(file: &str, bytes: &[u8]) -> Result<Row> {
    value(file, bytes)
        .map(Row::Json)
        .or_else(|error| match str::from_utf8(bytes) {
            Ok(text) if cell::looks_like_vector(text) => cell::vector(text).map(Row::Numbers),
            _ => Err(error),
        })
}

fn explain(text: &str, error: &serde_json::Error) -> anyhow::Error {
    let (whole, column) = (error.to_string(), error.column());
    let place = match error.line() {
        ..=1 => format!("column {column}"),
        line => format!("column {column} of its line {line}"),
    };
    let line = text
        .split('\n')
        .nth(error.line().saturating_sub(1))
        .unwrap_or_default()
        .as_bytes();
    let mut around = line[column.saturating_sub(2).min(line.len())..]
        .windows(3)
        .take(3);
    match around.find(|word| [&b"NaN"[..], b"Inf", b"..."].contains(word)) {
        Some(b"...") => anyhow!("it is cut short with ... at {place}; print it whole"),
        Some(_) => anyhow!("NaN or infinity at {place}, where a finite number must be"),
        None if error.is_eof() => {
            anyhow!("the line is cut short; JSON Lines has one whole value on each")
        }
        None => anyhow!(
            "not JSON: {} at {place}",
            whole.split(" at line ").next().unwrap_or_default()
        ),
    }
}

/// The one value that a small file holds.
pub fn whole_file(lines: Lines) -> Result<Value> {
    const BYTES_MAX: u64 = 1 << 20;
    let (name, mut bytes) = (lines.name, Vec::new());
    lines
        .text
        .take(BYTES_MAX + 1)
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(
        bytes.len() as u64 <= BYTES_MAX,
        "{name} is longer than 1 MiB"
    );
    serde_json::from_str(as_text(&bytes).context(name.clone())?)
        .with_context(|| format!("{name} is not JSON"))
}
