//! Works out what a table's columns are for, and makes rows of its cells.

use std::cell::RefCell;
use std::collections::HashSet;

use anyhow::{Result, bail, ensure};
use serde_json::{Map, Value, json};

use super::Cells;
use super::header::{is_index_name, is_whole, names_in};
use super::kind::{Column, Kind, Parsed, is_formatted_number};
use super::splitter::Record;
use crate::input::cell::{self, is_number};
use crate::input::names::{is_id_name, steps};
use crate::input::notes::{LISTED_MAX, list, note};
use crate::input::options::Flag;
use crate::input::unlike::unlike_column;
use crate::input::{Purpose, Reading, Row};
use crate::text::excerpt;

enum Shape {
    /// Each row is a vector, with a number in each cell or all in one.
    Numbers,
    /// This many cells come before the ids.
    Ids(usize),
    /// An id, and then a number in each cell.
    IdAndNumbers,
    /// A column with no name is left out.
    Named(Vec<Column>),
}

/// The first rows of a table.
pub(super) struct Sample<'a> {
    pub file: &'a str,
    pub header: Option<&'a Cells>,
    pub data: &'a [Record],
    pub delimiter: u8,
    /// Whether a line of counts has shown that each row starts with a word.
    pub has_words: Option<bool>,
}

pub(super) struct Columns {
    file: String,
    shape: Shape,
    /// The header, if no row of data could be the same.
    header: Option<Cells>,
    width: usize,
    decimal_comma: bool,
    /// The header or the numbers have spaces around them, so those around text are no part of it either.
    is_padded: bool,
    /// White space is the delimiter.
    is_spaced: bool,
    /// The columns of which something has been said.
    noted: RefCell<HashSet<String>>,
    pub ids_are_an_index: bool,
}

impl Sample<'_> {
    fn width(&self) -> usize {
        let first = self.header.or(self.data.first().map(|row| &row.cells));
        first.map_or(0, Vec::len)
    }

    fn column(&self, at: usize) -> impl Iterator<Item = &String> {
        self.data.iter().filter_map(move |row| row.cells.get(at))
    }

    fn cells(&self) -> impl Iterator<Item = &String> {
        self.data.iter().flat_map(|row| &row.cells)
    }

    fn most_are(&self, at: usize, test: fn(&str) -> bool) -> bool {
        2 * self.column(at).filter(|text| test(text)).count() > self.data.len()
    }

    /// A comma before just three digits could be between thousands, unless semicolons say otherwise.
    fn has_decimal_commas(&self) -> bool {
        let is_telling = |text: &&String| match text.trim().trim_start_matches('-').split_once(',')
        {
            Some((whole, fraction)) => {
                is_number(text) && (self.delimiter == b';' || whole == "0" || fraction.len() != 3)
            }
            None => false,
        };
        let has_point = |text: &&String| text.contains('.') && is_number(text);
        self.cells().filter(is_telling).count() > self.cells().filter(has_point).count()
    }

    fn is_padded(&self) -> bool {
        let has_spaces = |text: &String| text.trim() != text;
        let is_numeric =
            |at: usize| self.most_are(at, |text| is_number(text) || cell::looks_like_vector(text));
        let is_padded = |at: usize| {
            self.data.iter().any(|row| {
                row.cells.get(at).is_some_and(has_spaces)
                    && !row.is_quoted(at)
                    && !row.cells[at].trim().is_empty()
            })
        };
        self.header
            .is_some_and(|names| names.iter().any(has_spaces))
            || (0..self.width()).any(|at| is_padded(at) && is_numeric(at))
    }

    /// Whether the first column holds ids, in a table with no header whose other cells are numbers. Beside
    /// a column of words, whole numbers among fractions are taken for ids.
    fn starts_with_ids(&self, has_words: bool) -> Result<bool> {
        let firsts = Vec::from_iter(self.column(0).map(|text| text.trim()));
        let is_padded = |text: &&str| is_whole(text) && text.len() > 1 && text.starts_with('0');
        if !self.most_are(0, is_number) || firsts.iter().any(is_padded) {
            return Ok(true);
        }
        let whole = |text: &str| cell::number(text, false).filter(|number| number.fract() == 0.0);
        let Some(numbers) = firsts
            .iter()
            .map(|text| whole(text))
            .collect::<Option<Vec<f64>>>()
        else {
            return Ok(false);
        };
        let rest = || {
            self.data
                .iter()
                .flat_map(|row| &row.cells[1..])
                .filter(|text| is_number(text))
        };
        let distinct = (0..numbers.len())
            .filter(|&at| !numbers[..at].contains(&numbers[at]))
            .count();
        let counts_up =
            numbers.len() > 2 && numbers.windows(2).all(|pair| pair[0] + 1.0 == pair[1]);
        let rest_has_fractions =
            2 * rest().filter(|text| whole(text).is_none()).count() > rest().count();
        if has_words
            && rest_has_fractions
            && distinct == numbers.len()
            && firsts.iter().all(|text| is_whole(text))
        {
            return Ok(true);
        }
        let stands_out = numbers.len() > 1 && 2 * distinct > numbers.len() && rest_has_fractions;
        ensure!(
            !(has_words || counts_up || stands_out),
            "its first column has whole numbers, which may be ids; pass --id-column yes or --id-column no"
        );
        Ok(false)
    }

    fn refuse_unlike_column(&self, first: usize, decimal_comma: bool) -> Result<()> {
        let numbers = |at| {
            Vec::from_iter(
                self.column(at)
                    .filter_map(|text| cell::number(text, decimal_comma)),
            )
        };
        let Some(at) = unlike_column(&Vec::from_iter((first..self.width()).map(numbers))) else {
            return Ok(());
        };
        let (number, last) = (first + at + 1, self.width());
        let span = match at {
            0 => format!("column{}:column{last}", number + 1),
            _ => format!("column{}:column{}", first + 1, number - 1),
        };
        bail!(
            "column {number} is unlike the others, and may hold ids or classes. Say which columns make up the vector, as in \
             --vector-columns {span}, and add --id-path /column{number} if it holds ids"
        )
    }
}

impl Columns {
    pub fn of(sample: &Sample<'_>, reading: &Reading, purpose: Purpose<'_>) -> Result<Self> {
        let mut columns = Self {
            file: sample.file.to_owned(),
            shape: Shape::Numbers,
            header: sample
                .header
                .filter(|_| sample.cells().any(|text| !is_whole(text)))
                .cloned(),
            width: sample.width(),
            decimal_comma: reading.decimal_comma || sample.has_decimal_commas(),
            is_padded: sample.is_padded(),
            is_spaced: sample.delimiter == b' ',
            noted: RefCell::default(),
            ids_are_an_index: false,
        };
        let Purpose::Rows { id, .. } = purpose else {
            reading.obey(Flag::IdColumn);
            let has_index = sample
                .header
                .is_some_and(|names| names[0].trim().is_empty());
            columns.shape = Shape::Ids(reading.id_column.unwrap_or(has_index).into());
            return Ok(columns);
        };
        let id = id.and_then(|path| steps(path).pop());
        columns.shape = match sample.header {
            Some(header) => columns.under_header(header, sample, reading, id.as_deref())?,
            None if columns.width <= 1 => Shape::Numbers,
            None => columns.with_no_header(sample, reading, id.as_deref())?,
        };
        Ok(columns)
    }

    fn under_header(
        &mut self,
        header: &Cells,
        sample: &Sample<'_>,
        reading: &Reading,
        id: Option<&str>,
    ) -> Result<Shape> {
        // R has no name above its rows' names.
        let lacks_first = sample.delimiter == b' '
            && !sample.data.is_empty()
            && sample
                .data
                .iter()
                .all(|row| row.cells.len() == header.len() + 1);
        let header = Vec::from_iter(
            lacks_first
                .then(String::new)
                .into_iter()
                .chain(header.iter().cloned()),
        );
        let names = names_in(&header, reading.id_column)?;
        if is_index_name(&header[0]) || reading.id_column == Some(is_id_name(&names[0])) {
            reading.obey(Flag::IdColumn);
        }
        self.ids_are_an_index =
            is_index_name(&header[0]) && names[0] == "id" && reading.id_column.is_none();
        self.width = names.len();
        Ok(self.named(names, sample, reading, id))
    }

    fn with_no_header(
        &self,
        sample: &Sample<'_>,
        reading: &Reading,
        id: Option<&str>,
    ) -> Result<Shape> {
        reading.obey(Flag::IdColumn);
        let vector_cell = (0..self.width).find(|&at| sample.most_are(at, cell::looks_like_vector));
        let is_numeric = |at| sample.most_are(at, |text| is_number(text) || text.trim().is_empty());
        let is_numbers = vector_cell.is_none() && (1..self.width).all(is_numeric);
        let id = id.filter(|name| !name.eq_ignore_ascii_case("id"));
        let first_of_vector = reading.vector_columns.as_ref().map(|(first, _)| &**first);
        let names_first = [id, first_of_vector]
            .iter()
            .flatten()
            .any(|name| name.eq_ignore_ascii_case("column1"));

        let has_id = match reading.id_column.or(sample.has_words) {
            Some(has_id) => has_id,
            None if names_first || vector_cell == Some(0) => false,
            None if vector_cell.is_some() || !is_numeric(1) => true,
            None if id.is_some() => !sample.most_are(0, is_number),
            None => sample.starts_with_ids(!is_numbers)?,
        };
        if is_numbers && id.is_none() && first_of_vector.is_none() && reading.column_type.is_empty()
        {
            if sample.has_words.is_none() && reading.id_column != Some(false) {
                sample.refuse_unlike_column(has_id.into(), self.decimal_comma)?;
            }
            return Ok(if has_id {
                Shape::IdAndNumbers
            } else {
                Shape::Numbers
            });
        }
        let name = |at| match at {
            0 if has_id => "id".to_owned(),
            _ if vector_cell == Some(at) => "embedding".to_owned(),
            _ => format!("column{}", at + 1),
        };
        Ok(self.named((0..self.width).map(name).collect(), sample, reading, id))
    }

    fn named(
        &self,
        names: Cells,
        sample: &Sample<'_>,
        reading: &Reading,
        id: Option<&str>,
    ) -> Shape {
        if reading
            .column_type
            .iter()
            .all(|(name, _)| names.contains(name))
        {
            reading.obey(Flag::ColumnType);
        }
        let mut texts = Vec::new();
        let column = |(at, name): (usize, String)| {
            let is_id = name.eq_ignore_ascii_case("id")
                || id.is_some_and(|id| name.eq_ignore_ascii_case(id));
            let declared = reading.column_type.iter().rfind(|(own, _)| *own == name);
            let asked = declared
                .map(|&(_, kind)| kind)
                .or(is_id.then_some(Kind::Text));
            let cells = Vec::from_iter(
                sample
                    .column(at)
                    .map(|text| text.trim())
                    .filter(|text| !text.is_empty()),
            );
            let column = Column::new(name, &cells, asked, self.decimal_comma);
            let numbers = cells
                .iter()
                .filter(|text| is_number(text) || is_formatted_number(text));
            if column.kind == Kind::Text
                && 2 * numbers.count() > cells.len()
                && asked.is_none()
                && !is_id_name(&column.name)
                && !column.name.is_empty()
            {
                texts.push(column.name.clone());
            }
            column
        };
        let columns = names.into_iter().enumerate().map(column).collect();
        if !texts.is_empty() {
            note(
                &self.file,
                format_args!(
                    "reading {} as text, since not every cell would keep its value as a number; see --column-type.",
                    list(texts)
                ),
            );
        }
        Shape::Named(columns)
    }

    fn numbers(&self, cells: &[String]) -> Result<Vec<f64>> {
        let parse = |(at, text): (usize, &String)| match cell::number(text, self.decimal_comma) {
            Some(number) => Ok(number),
            None if text.contains("...") => {
                bail!("the vector is cut short with ...; save it whole")
            }
            None if is_number(text) => bail!(
                "component {at} of the vector is {:?}, and others have a different decimal sign; see --decimal-comma",
                excerpt(text, 30)
            ),
            None => bail!(
                "component {at} of the vector is {:?}, not a number",
                excerpt(text, 30)
            ),
        };
        match cells {
            [only] if !is_number(only) => cell::vector(only),
            _ => cells.iter().enumerate().map(parse).collect(),
        }
    }

    pub fn row(&self, mut record: Record) -> Result<Row> {
        ensure!(
            self.header.as_ref() != Some(&record.cells),
            "the header comes again, as when files are joined; --skip-invalid passes over it"
        );
        // Some programs end every row with the delimiter.
        let least = match self.shape {
            Shape::Named(_) => self.width,
            _ => self.width.saturating_sub(1).max(1),
        };
        let cells = &mut record.cells;
        while cells.len() > least && cells.last().is_some_and(|last| last.trim().is_empty()) {
            cells.pop();
        }
        Ok(match self.shape {
            Shape::Numbers => Row::Numbers(self.numbers(cells)?),
            Shape::Ids(before) => match cells.get(before..).unwrap_or_default() {
                [only] if cell::looks_like_vector(only) => Row::Numbers(cell::vector(only)?),
                ids => Row::Json(ids.iter().map(|id| id.trim()).collect()),
            },
            Shape::IdAndNumbers => {
                // A few of GloVe's words have spaces in them.
                let extra = cells.len().saturating_sub(self.width);
                if self.is_spaced && extra > 0 && !is_number(&cells[extra]) {
                    let word = cells[..=extra].join(" ");
                    cells.splice(..=extra, [word]);
                }
                let vector = self.numbers(&cells[1..])?;
                Row::Json(json!({"id": cell::id(self.text(&record, 0)), "embedding": vector}))
            }
            Shape::Named(ref columns) => Row::Json(self.document(columns, &record)?),
        })
    }

    /// A cell as text.
    fn text<'r>(&self, record: &'r Record, at: usize) -> &'r str {
        match self.is_padded && !record.is_quoted(at) {
            true => record.cells[at].trim_ascii(),
            false => &record.cells[at],
        }
    }

    fn document(&self, columns: &[Column], record: &Record) -> Result<Value> {
        ensure!(
            record.cells.len() == columns.len(),
            "the row ends at cell {}, and the first at {}; a cell that holds the delimiter needs quotes",
            record.cells.len(),
            columns.len()
        );
        let first = record.cells[0].trim().trim_end_matches(':');
        if ["total", "totals", "grand total", "sum"]
            .iter()
            .any(|word| first.eq_ignore_ascii_case(word))
        {
            note(
                &self.file,
                format_args!(
                    "a row starts with {first:?}, and is imported like the others. If it sums them up, delete it."
                ),
            );
        }
        let mut properties = Map::new();
        for (at, column) in columns.iter().enumerate() {
            let (name, text) = (&column.name, self.text(record, at));
            let trimmed = text.trim();
            // A line that ends with the delimiter has one more cell, with no name and nothing in it.
            let is_spare =
                || column.is_empty() && trimmed.is_empty() && *name == format!("column{}", at + 1);
            if name.is_empty() || is_spare() {
                continue;
            }
            let remark = |what: &str| {
                let mut noted = self.noted.borrow_mut();
                if noted.len() < LISTED_MAX && noted.insert(name.clone()) {
                    note(
                        &self.file,
                        format_args!(
                            "{:?} in column {name:.40} {what}; see --column-type.",
                            excerpt(text, 30)
                        ),
                    );
                }
            };
            let is_text = column.kind == Kind::Text;
            let value = match column.parse(trimmed) {
                _ if trimmed.is_empty()
                    && !(is_text && (record.is_quoted(at) || !text.is_empty())) =>
                {
                    Value::Null
                }
                Parsed::Value(value) => value,
                Parsed::Missing => {
                    remark("is read as null");
                    Value::Null
                }
                Parsed::Misfit if is_text || column.is_empty() => text.into(),
                Parsed::Misfit => {
                    ensure!(
                        !column.is_declared(),
                        "{:?} in column {name:.40} is not of the type that --column-type says",
                        excerpt(text, 30)
                    );
                    remark("stays text, unlike the cells above it");
                    text.into()
                }
            };
            properties.insert(name.clone(), value);
        }
        Ok(properties.into())
    }
}
