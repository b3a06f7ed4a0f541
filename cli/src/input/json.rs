//! JSON Lines, an array of rows, or values that each take several lines.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use chainleaf_docstore::DEPTH_MAX;
use serde::Deserialize;
use serde_json::Value;

use super::lines::{as_text, check_length};
use super::{Lines, Next, Reader, Row, cell};

pub(super) const SAMPLE_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    Lines,
    Array,
    Values,
}

impl Layout {
    /// `None` if the text is not JSON.
    pub fn of(sample: &[u8]) -> Option<Self> {
        let (&first, rest) = sample
            .trim_ascii_start()
            .split_first()
            .unwrap_or((&b'{', b"}"));
        let line_end = memchr::memchr2(b'\n', b'\r', rest);
        let goes_on = line_end.is_some_and(|end| {
            matches!(
                rest[..end].trim_ascii().last(),
                None | Some(b',' | b'[' | b'{')
            )
        });
        match (first, rest.trim_ascii_start().first()) {
            (b'[', Some(b'{' | b'[' | b']')) => Some(Self::Array),
            // PostgreSQL prints an array in braces.
            (b'{', Some(b'0'..=b'9' | b'-')) | (b'[' | b'{', _) if !goes_on => Some(Self::Lines),
            (b'[' | b'{', _) => Some(Self::Values),
            // A comment or a fence above JSON is best refused as a line of it.
            (b'/' | b'`' | b'#', _) => matches!(
                rest[line_end?..].trim_ascii_start(),
                [b'{' | b'[', b'"' | b'{' | b'\r' | b'\n', ..]
            )
            .then_some(Self::Lines),
            _ => None,
        }
    }
}

/// Follows JSON's brackets and strings, a byte at a time.
#[derive(Default)]
struct Nesting {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    #[inline]
    fn take(&mut self, byte: u8) {
        match byte {
            _ if std::mem::take(&mut self.is_escaped) => {}
            b'\\' => self.is_escaped = self.in_string,
            b'"' => self.in_string = !self.in_string,
            b'[' | b'{' if !self.in_string => self.depth += 1,
            b']' | b'}' if !self.in_string => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }
}

/// What may come next in an array of rows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Expected {
    Opening,
    Row,
    Comma,
    Nothing,
}

pub(super) struct Json {
    lines: Lines,
    layout: Layout,
    expected: Expected,
    row: Vec<u8>,
    rows_read: u64,
    /// The line endings that have been passed, when it is not read by lines.
    endings: u64,
    last_byte: u8,
}

impl Json {
    pub fn new(lines: Lines, layout: Layout) -> Self {
        let expected = if layout == Layout::Array {
            Expected::Opening
        } else {
            Expected::Row
        };
        Self {
            lines,
            layout,
            expected,
            row: Vec::new(),
            rows_read: 0,
            endings: 0,
            last_byte: 0,
        }
    }

    /// Takes bytes for as long as `wanted` says, and keeps them in `row`. Returns the next.
    fn take_while(&mut self, mut wanted: impl FnMut(u8) -> bool) -> Result<Option<u8>> {
        loop {
            let buffer = self.lines.text.fill_buf()?;
            let (taken, rest) =
                buffer.split_at(buffer.iter().take_while(|&&byte| wanted(byte)).count());
            for &byte in taken {
                self.endings +=
                    u64::from(byte == b'\r' || (byte == b'\n' && self.last_byte != b'\r'));
                self.last_byte = byte;
            }
            self.row.extend_from_slice(taken);
            let (length, next) = (taken.len(), rest.first().copied());
            self.lines.text.consume(length);
            check_length(self.row.len())?;
            if next.is_some() || length == 0 {
                return Ok(next);
            }
        }
    }

    /// Finds the next value's text, and says whether there is one.
    fn cut_out(&mut self) -> Result<bool> {
        loop {
            self.row.clear();
            let next = self.take_while(|byte| byte.is_ascii_whitespace() || byte == 0x1A)?;
            self.lines.number = self.endings + 1;
            self.expected = match (self.expected, next, self.layout) {
                (Expected::Nothing, None, _) | (_, None, Layout::Values) => return Ok(false),
                (_, None, _) => bail!("the file is cut short: its array is never closed"),
                (Expected::Opening, ..) | (Expected::Comma, Some(b','), _) => Expected::Row,
                (Expected::Row | Expected::Comma, Some(b']'), Layout::Array) => Expected::Nothing,
                (Expected::Nothing, ..) => bail!("there is more after the array of rows"),
                (Expected::Comma, _, Layout::Array) => bail!("a comma is missing between two rows"),
                _ => break,
            };
            self.lines.text.consume(1);
        }
        self.row.clear();
        let (mut nesting, mut length, mut is_closed) = (Nesting::default(), 0, false);
        self.take_while(|byte| {
            let is_outside = nesting.depth == 0 && !nesting.in_string;
            if is_closed || (is_outside && length > 0 && b",]\n".contains(&byte)) {
                return false;
            }
            nesting.take(byte);
            (length, is_closed) = (
                length + 1,
                nesting.depth == 0 && !nesting.in_string && b"]}".contains(&byte),
            );
            true
        })?;
        ensure!(
            nesting.depth == 0 && !nesting.in_string,
            "the file is cut short, or a bracket or a quote is never closed"
        );
        self.expected = Expected::Comma;
        Ok(true)
    }
}

impl Reader for Json {
    fn next(&mut self) -> Result<Next> {
        self.rows_read += 1;
        if self.layout != Layout::Lines {
            return Ok(self.cut_out()?.then(|| parse(&self.row)));
        }
        loop {
            match self.lines.next_bytes()?.map(<[u8]>::trim_ascii_end) {
                Some([]) => {}
                line => {
                    return Ok(line.map(|line| {
                        parse(
                            line.strip_suffix(b",")
                                .filter(|line| line.ends_with(b"}"))
                                .unwrap_or(line),
                        )
                    }));
                }
            }
        }
    }

    fn place(&self) -> String {
        match self.layout {
            Layout::Array => format!("row {} at line {}", self.rows_read - 1, self.lines.number),
            _ => format!("line {}", self.lines.number),
        }
    }
}

fn parse(bytes: &[u8]) -> Result<Row> {
    let (text, mut nesting) = (as_text(bytes)?, Nesting::default());
    // The library's own limit is one level short of ours.
    for &byte in bytes {
        nesting.take(byte);
        ensure!(
            nesting.depth <= DEPTH_MAX,
            "the value is nested more than {DEPTH_MAX} levels deep"
        );
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    parser.disable_recursion_limit();
    let error = match Value::deserialize(&mut parser).and_then(|value| parser.end().map(|()| value))
    {
        Ok(value) => return Ok(Row::Json(value)),
        Err(_) if cell::looks_like_vector(text) => return cell::vector(text).map(Row::Numbers),
        Err(error) => error,
    };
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
    Err(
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
        },
    )
}

/// The one value that a small file holds.
pub fn whole_json(lines: Lines) -> Result<Value> {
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
