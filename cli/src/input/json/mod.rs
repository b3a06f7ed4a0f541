//! JSON Lines, an array of rows, values that each take several lines, or one value that has rows within it.

pub mod mongo;
mod nested;
mod outline;
pub mod parse;
mod scanner;
mod shape;

use anyhow::{Result, anyhow, ensure};
use serde_json::Value;

use super::lines::JSON_ROW_BYTES_MAX;
use super::options::Flag;
use super::{DEFINITION_KEY, Lines, Next, Purpose, Reader, Reading, Row, Traits};
use scanner::{Container, Nesting, Scanner};

pub(super) const SAMPLE_BYTES: usize = 4096;
/// A pipe whose first value is longer than this is copied to a temporary file, to see what that value is.
const FIRST_VALUE_BYTES_MAX: usize = 1 << 20;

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

/// Whether another value soon follows the first.
fn has_several_values(lines: &mut Lines) -> Result<bool> {
    let (mut nesting, mut is_closed, mut seen) = (Nesting::default(), false, 0);
    while seen < FIRST_VALUE_BYTES_MAX
        && let fresh @ [_, ..] = &lines.sample(seen + 1)?[seen..]
    {
        for &byte in fresh {
            if is_closed && !byte.is_ascii_whitespace() && byte != 0x1A {
                return Ok(true);
            }
            nesting.take(byte);
            is_closed |= nesting.depth == 0 && b"]}".contains(&byte);
        }
        seen += fresh.len();
    }
    Ok(false)
}

/// Takes the first line off an export that starts with its collection's definition.
fn take_definition(lines: &mut Lines) -> Result<Option<Value>> {
    let start = format!("{{\"{DEFINITION_KEY}\":");
    let sample = lines.sample(start.len())?;
    if !sample.starts_with(start.as_bytes()) {
        return Ok(None);
    }
    let first = lines
        .sample(FIRST_VALUE_BYTES_MAX)?
        .split(|&byte| byte == b'\n')
        .next();
    let Ok(Value::Object(mut only)) = serde_json::from_slice(first.unwrap_or_default()) else {
        return Ok(None);
    };
    // A document has an id besides.
    if only.len() > 1 {
        return Ok(None);
    }
    lines.next_bytes()?;
    Ok(only.shift_remove(DEFINITION_KEY))
}

pub(super) fn open(
    mut lines: Lines,
    layout: Layout,
    reading: &Reading,
    purpose: Purpose<'_>,
) -> Result<Box<dyn Reader>> {
    lines.bytes_max = JSON_ROW_BYTES_MAX;
    if let Some(definition) = take_definition(&mut lines)? {
        return Ok(Box::new(ByLine {
            lines,
            definition: Some(definition),
        }));
    }
    let is_object = lines
        .sample(SAMPLE_BYTES)?
        .trim_ascii_start()
        .starts_with(b"{");
    if (is_object || reading.rows.is_some()) && !has_several_values(&mut lines)? {
        let text = match lines.origin.take() {
            Some(origin) => nested::Text::Encoded(origin, reading),
            None => nested::Text::copied(lines.name, lines.text)?,
        };
        if let Some(reader) = nested::open(&text, reading, purpose)? {
            return Ok(reader);
        }
        lines = text.lines()?;
    }
    let rows = open_rows(lines, layout);
    Ok(match reading.rows.clone() {
        None => rows,
        Some(path) => {
            reading.obey(Flag::Rows);
            Box::new(Flattened {
                outer: rows,
                path,
                inner: Vec::new().into_iter(),
            })
        }
    })
}

/// Reads each value at the top, or in the array at the top, as a row.
pub(super) fn open_rows(mut lines: Lines, layout: Layout) -> Box<dyn Reader> {
    lines.bytes_max = JSON_ROW_BYTES_MAX;
    match layout {
        Layout::Lines => Box::new(ByLine {
            lines,
            definition: None,
        }),
        _ => Box::new(ByValue {
            name: lines.name,
            scanner: Scanner::new(lines.text),
            is_array: layout == Layout::Array,
            array: None,
            rows_read: 0,
            line: 0,
        }),
    }
}

struct ByLine {
    lines: Lines,
    definition: Option<Value>,
}

impl Reader for ByLine {
    fn next(&mut self) -> Result<Next> {
        let name = self.lines.name.clone();
        loop {
            match self.lines.next_bytes()?.map(<[u8]>::trim_ascii_end) {
                Some([]) => {}
                Some([line @ .., b',']) if line.ends_with(b"}") => {
                    return Ok(Some(parse::row(&name, line)));
                }
                line => return Ok(line.map(|line| parse::row(&name, line))),
            }
        }
    }

    fn place(&self) -> String {
        format!("line {}", self.lines.number)
    }

    fn traits(&self) -> Traits {
        Traits {
            definition: self.definition.clone(),
            ..Traits::default()
        }
    }
}

struct ByValue {
    name: String,
    scanner: Scanner,
    is_array: bool,
    array: Option<Container>,
    rows_read: u64,
    /// The line on which the last row began.
    line: u64,
}

impl ByValue {
    /// Moves to the next row, and says whether there is one.
    fn advance(&mut self) -> Result<bool> {
        if self.is_array && self.array.is_none() {
            self.array = self.scanner.enter()?;
        }
        let Some(array) = &mut self.array else {
            return Ok(self.scanner.peek()?.is_some());
        };
        let has_row = self.scanner.next_in(array)?.is_some();
        ensure!(
            has_row || self.scanner.peek()?.is_none(),
            "there is more after the array of rows"
        );
        Ok(has_row)
    }
}

impl Reader for ByValue {
    fn next(&mut self) -> Result<Next> {
        self.rows_read += 1;
        let has_row = self.advance();
        self.line = self.scanner.line();
        Ok(match has_row? {
            true => Some(parse::row(&self.name, self.scanner.value()?)),
            false => None,
        })
    }

    fn place(&self) -> String {
        match self.is_array {
            true => format!("row {} at line {}", self.rows_read - 1, self.line),
            false => format!("line {}", self.line),
        }
    }
}

/// The rows of the array at one path of each of many values.
struct Flattened {
    outer: Box<dyn Reader>,
    path: String,
    inner: std::vec::IntoIter<Value>,
}

impl Reader for Flattened {
    fn next(&mut self) -> Result<Next> {
        loop {
            if let Some(row) = self.inner.next() {
                return Ok(Some(Ok(Row::Json(row))));
            }
            let found = match self.outer.next()? {
                Some(Ok(Row::Json(mut outer))) => outer
                    .pointer_mut(self.path.trim_end_matches('/'))
                    .map(Value::take),
                Some(Ok(Row::Numbers(_))) => None,
                end_or_fault => return Ok(end_or_fault),
            };
            match found {
                Some(Value::Array(rows)) => self.inner = rows.into_iter(),
                Some(row @ Value::Object(_)) => return Ok(Some(Ok(Row::Json(row)))),
                _ => return Ok(Some(Err(anyhow!("there are no rows at {}", self.path)))),
            }
        }
    }

    fn place(&self) -> String {
        self.outer.place()
    }
}
