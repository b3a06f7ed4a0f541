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

/// Whether a number in `value` is too large to be a whole number of 64 bits.
fn has_huge_float(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            number.is_f64()
                && number
                    .as_f64()
                    .is_some_and(|float| float.abs() >= i64::MAX as f64)
        }
        Value::Array(items) => items.iter().any(has_huge_float),
        Value::Object(properties) => properties.values().any(has_huge_float),
        _ => false,
    }
}

/// Whether `text` has a whole number that has become a float with other digits.
fn has_rounded_whole_number(text: &str) -> bool {
    let mut words = text.split(|letter: char| letter.is_whitespace() || "[]{}:,".contains(letter));
    words.any(|word| {
        let is_whole = word
            .trim_start_matches('-')
            .bytes()
            .all(|byte| byte.is_ascii_digit());
        let fits = word.parse::<i64>().is_ok() || word.parse::<u64>().is_ok();
        is_whole
            && !fits
            && word
                .parse::<f64>()
                .is_ok_and(|float| float.to_string() != word)
    })
}

/// `file` is the name for notes.
pub fn value(file: &str, bytes: &[u8]) -> Result<Value> {
    let (text, mut nesting) = (as_text(bytes)?, Nesting::default());
    // The library's own limit is one level short of ours.
    if memchr::memchr2_iter(b'[', b'{', bytes)
        .nth(DEPTH_MAX)
        .is_some()
    {
        for &byte in bytes {
            nesting.take(byte);
            ensure!(
                nesting.depth <= DEPTH_MAX,
                "the value is nested more than {DEPTH_MAX} levels deep"
            );
        }
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    parser.disable_recursion_limit();
    let parsed = Value::deserialize(&mut parser).and_then(|value| parser.end().map(|()| value));
    let value = parsed.map_err(|error| explain(text, &error))?;
    if has_huge_float(&value) && has_rounded_whole_number(text) {
        note(
            file,
            "it has whole numbers beyond 64 bits, which are stored as the nearest float. To keep their digits, put quotes around them.",
        );
    }
    Ok(value)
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
