//! Reads the rows that one JSON value has within it.
//!
//! A first pass records the structure of the value. Each array or object that holds a part of the rows is then read by a
//! scanner of its own, so a file of any size streams.

use std::fs::File;
use std::io::{self, Read};
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value};

use super::outline::{Kind, Outline};
use super::parse;
use super::scanner::{Container, Scanner};
use super::shape::{Form, Shape, is_one_document};
use crate::input::names::{is_id_name, of_one_row, steps};
use crate::input::notes::{list, note};
use crate::input::options::Flag;
use crate::input::source::{FileReader, Peek, spool};
use crate::input::{Lines, Next, Origin, Purpose, Reader, Reading, Row, Traits};

/// The objects whose ids come in another order than the vectors' are held in memory, up to this much text.
const HELD_BYTES_MAX: u64 = 2 << 20;

/// Text that can be read any number of times.
pub(super) enum Text<'r> {
    Encoded(Origin, &'r Reading),
    /// A name, and a temporary file of UTF-8.
    Copy(String, Rc<File>),
}

impl Text<'_> {
    pub fn copied(name: String, text: Peek) -> Result<Self> {
        Ok(Self::Copy(name, spool(text)?))
    }

    pub fn lines(&self) -> Result<Lines> {
        match self {
            Self::Encoded(origin, reading) => Lines::open(origin.open()?, reading),
            Self::Copy(name, file) => Ok(Lines::of_utf8(name, Peek::new(FileReader::at(file, 0)))),
        }
    }

    fn scanner_at(&self, offset: u64) -> Result<Scanner> {
        if let Self::Copy(_, file) = self {
            return Ok(Scanner::new(Peek::new(FileReader::at(file, offset))));
        }
        let mut text = self.lines()?.text;
        io::copy(&mut text.by_ref().take(offset), &mut io::sink())?;
        Ok(Scanner::new(text))
    }

    /// The outline of what is at `path`. `None` unless the text is one well-formed value that has it.
    fn outline(&self, path: &[String]) -> Option<Outline> {
        let mut scanner = self.scanner_at(0).ok()?;
        let root = Outline::of(&mut scanner)
            .ok()
            .filter(|_| matches!(scanner.peek(), Ok(None)))?;
        if path.is_empty() {
            return Some(root);
        }
        let mut scanner = self.scanner_at(0).ok()?;
        scanner
            .descend(path)
            .ok()?
            .then(|| Outline::of(&mut scanner).ok())?
    }
}

/// The elements of an array, or the properties of an object.
struct Entries(Scanner, Container);

impl Entries {
    fn of(text: &Text<'_>, outline: &Outline) -> Result<Self> {
        let mut scanner = text.scanner_at(outline.start)?;
        let container = scanner.enter()?.context("the file has changed")?;
        Ok(Self(scanner, container))
    }

    fn next(&mut self, file: &str) -> Result<Option<(String, Result<Value>)>> {
        match self.0.next_in(&mut self.1)? {
            Some(key) => Ok(Some((key, parse::value(file, self.0.value()?)))),
            None => Ok(None),
        }
    }
}

enum Column {
    /// Its entries come in the order of the rows.
    InStep(Entries),
    Held(Map<String, Value>),
}

/// What an entry of the leading array or object is.
enum Lead {
    /// A whole row, or a bare vector.
    Row,
    Property(String),
    /// An array of values for these properties.
    Cells(Vec<String>),
}

struct Nested {
    file: String,
    entries: Entries,
    lead: Lead,
    others: Vec<(String, Column)>,
    traits: Traits,
    rows_read: u64,
}

/// `None` if the text is not one value, or is one document.
pub(super) fn open(
    text: &Text<'_>,
    reading: &Reading,
    purpose: Purpose<'_>,
) -> Result<Option<Box<dyn Reader>>> {
    let (file, path) = (text.lines()?.name, reading.rows.as_deref().map(steps));
    let Some(outline) = text.outline(path.as_deref().unwrap_or_default()) else {
        return Ok(None);
    };

    let shape = match &reading.rows {
        Some(path) => Shape::named(&outline, path.trim_end_matches('/'))?
            .inspect(|_| reading.obey(Flag::Rows)),
        None if is_one_document(&outline, purpose) => {
            if let Ok(Some(shape)) = Shape::find(&outline)
                && shape.has_several_vectors()
                && !outline.has_vector()
            {
                note(
                    &file,
                    format_args!(
                        "it is read as one document. To read the rows within it, pass --rows /{}.",
                        shape.path.trim_start_matches('/')
                    ),
                );
            }
            None
        }
        None => Shape::find(&outline)?,
    };
    let Some(Shape {
        path,
        form,
        left_out,
        ..
    }) = shape
    else {
        return Ok(None);
    };
    if !path.is_empty() && reading.rows.is_none() {
        note(&file, format_args!("taking the rows from {path:.100}."));
    }
    if !left_out.is_empty() {
        note(
            &file,
            format_args!("leaving out what is beside the rows: {}.", list(left_out)),
        );
    }
    Ok(Some(Box::new(Nested::new(file, text, form)?)))
}

impl Nested {
    fn new(file: String, text: &Text<'_>, form: Form<'_>) -> Result<Self> {
        let whole =
            |outline: &Outline| parse::value(&file, text.scanner_at(outline.start)?.value()?);
        let (leading, lead, others) = match form {
            Form::Rows(rows) => (rows, Lead::Row, Vec::new()),
            Form::Parallel(columns)
                if columns.len() == 1 && !is_id_name(of_one_row(columns[0].0)) =>
            {
                (columns[0].1, Lead::Row, Vec::new())
            }
            Form::Parallel(columns) => (
                columns[0].1,
                Lead::Property(of_one_row(columns[0].0).to_owned()),
                columns[1..].to_vec(),
            ),
            Form::Split {
                names,
                cells,
                index,
            } => {
                let name = |name: &Value| {
                    name.as_str()
                        .map_or_else(|| name.to_string(), str::to_owned)
                };
                let names =
                    Vec::from_iter(whole(names)?.as_array().into_iter().flatten().map(name));
                let index = index.filter(|_| !names.iter().any(|name| is_id_name(name)));
                (
                    cells,
                    Lead::Cells(names),
                    Vec::from_iter(index.map(|index| ("id", index))),
                )
            }
        };
        // Skipping to each of many columns would read a compressed file many times.
        let copy = (others.len() > 2 && matches!(text, Text::Encoded(..)))
            .then(|| Text::copied(file.clone(), text.lines()?.text))
            .transpose()?;
        let text = copy.as_ref().unwrap_or(text);

        let mut held_bytes = 0;
        let column = |&(name, outline): &(&str, &Outline)| {
            let column = if outline.kind == Kind::Array || outline.names_hash == leading.names_hash
            {
                Column::InStep(Entries::of(text, outline)?)
            } else {
                held_bytes += outline.bytes;
                ensure!(
                    held_bytes <= HELD_BYTES_MAX,
                    "{name:.40} has its ids in another order than the vectors; to read those alone, name them with --rows"
                );
                Column::Held(serde_json::from_value(whole(outline)?)?)
            };
            Ok((of_one_row(name).to_owned(), column))
        };
        let others: Vec<_> = others.iter().map(column).collect::<Result<_>>()?;
        let has_id_column = others.iter().any(|(name, _)| name == "id");
        let is_numbered = leading.kind == Kind::Object
            && leading.children.first().is_some_and(|(key, _)| key == "0");
        let traits = Traits {
            total: Some(leading.len),
            has_columns: !matches!(lead, Lead::Row),
            ids_are_an_index: if matches!(lead, Lead::Cells(_)) {
                has_id_column
            } else {
                is_numbered
                    && matches!(&lead, Lead::Property(name) if name != "id")
                    && !has_id_column
            },
            ..Traits::default()
        };
        Ok(Self {
            entries: Entries::of(text, leading)?,
            file,
            lead,
            others,
            traits,
            rows_read: 0,
        })
    }

    fn assemble(
        &self,
        key: String,
        value: Value,
        others: Vec<(String, Result<Value>)>,
    ) -> Result<Value> {
        let is_keyed = self.entries.1.is_object();
        let mut properties = match (&self.lead, value) {
            (Lead::Row, row) if !is_keyed => return Ok(row),
            (Lead::Row, Value::Object(properties)) => properties,
            (Lead::Row, vector) => Map::from_iter([("embedding".to_owned(), vector)]),
            (Lead::Property(name), value) => Map::from_iter([(name.clone(), value)]),
            (Lead::Cells(names), Value::Array(cells)) if cells.len() == names.len() => {
                let properties = Map::from_iter(names.iter().cloned().zip(cells));
                ensure!(
                    properties.len() == names.len(),
                    "two columns have the same name"
                );
                properties
            }
            (Lead::Cells(names), _) => bail!("the row does not have {} cells", names.len()),
        };
        for (name, value) in others {
            ensure!(
                properties.insert(name.clone(), value?).is_none(),
                "two arrays give the property {name:.40}"
            );
        }
        // A key that is neither the row's id nor a number of pandas' index must not be lost.
        if is_keyed
            && properties.get("id").is_some_and(|id| *id != *key)
            && key.parse::<i64>().is_err()
        {
            ensure!(
                properties
                    .insert("key".to_owned(), key.clone().into())
                    .is_none_or(|own| own == *key),
                "the row has an id and a key of its own, and another key in the file"
            );
        }
        if let Some(id) = properties
            .shift_remove("id")
            .or(is_keyed.then(|| key.into()))
        {
            properties.shift_insert(0, "id".to_owned(), id);
        }
        Ok(properties.into())
    }
}

impl Reader for Nested {
    fn next(&mut self) -> Result<Next> {
        self.rows_read += 1;
        let Some((key, value)) = self.entries.next(&self.file)? else {
            let is_left = |(_, column): &&(String, Column)| matches!(column, Column::Held(rest) if !rest.is_empty());
            for (name, _) in self.others.iter().filter(is_left) {
                note(
                    &self.file,
                    format_args!("leaving out the entries of {name:.40} whose ids have no vector."),
                );
            }
            return Ok(None);
        };
        let mut values = Vec::new();
        for (name, column) in &mut self.others {
            let value = match column {
                Column::InStep(entries) => entries.next(&self.file)?.map(|(_, value)| value),
                Column::Held(by_id) => by_id.swap_remove(&key).map(Ok),
            };
            values.extend(value.map(|value| (name.clone(), value)));
        }
        let row = value.and_then(|value| self.assemble(key, value, values));
        Ok(Some(row.map(Row::Json)))
    }

    fn place(&self) -> String {
        format!("row {}", self.rows_read.saturating_sub(1))
    }

    fn traits(&self) -> Traits {
        self.traits.clone()
    }
}
