//! Works out from a table's first rows where its header is, and what each column holds.

use anyhow::{Result, bail, ensure};
use serde_json::{Map, Value};

use super::cell::is_number;
use super::dialect::commonest;
use super::fields::is_id_name;
use super::{Purpose, Reading, Row, cell};
use crate::text::excerpt;

pub(super) type Cells = Vec<String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Integer,
    Number,
    Boolean,
    Json,
    Text,
    /// It has no name and seems to be empty, as when every line ends with the delimiter.
    Spare,
}

impl Kind {
    /// `None` if `text` is not of this kind, or would not stay as it was typed.
    fn parse(self, text: &str, decimal_comma: bool) -> Option<Value> {
        let (text, digits) = (
            text.trim(),
            text.trim().trim_start_matches(['-', '+']).as_bytes(),
        );
        match self {
            Self::Integer => {
                Some(Value::Number(text.parse().ok()?)).filter(|number| !number.is_f64())
            }
            Self::Number if digits.iter().all(u8::is_ascii_digit) => {
                Self::Integer.parse(text, decimal_comma)
            }
            Self::Number if matches!(digits, [b'0', b'0'..=b'9', ..]) => None,
            Self::Number => cell::number(text, decimal_comma).map(Value::from),
            Self::Boolean => text
                .to_ascii_lowercase()
                .parse::<bool>()
                .ok()
                .map(Value::from),
            Self::Json => serde_json::from_str(text)
                .ok()
                .filter(|json: &Value| json.is_array() || json.is_object()),
            Self::Text | Self::Spare => None,
        }
    }
}

enum Shape {
    /// Each row is a vector, with a number in each cell or all in one.
    Numbers,
    /// This many cells come before the ids.
    Ids(usize),
    /// An id, and then a number in each cell.
    IdAndNumbers,
    /// A column with no name is left out.
    Named(Vec<(String, Kind)>),
}

pub(super) struct Columns {
    shape: Shape,
    /// The header, if no row of data could be the same.
    header: Option<Cells>,
    width: usize,
    decimal_comma: bool,
}

fn filled(row: &[String]) -> impl Iterator<Item = &String> {
    row.iter().filter(|cell| !cell.trim().is_empty())
}

fn is_whole(text: &str) -> bool {
    text.trim().parse::<i128>().is_ok()
}

/// A comma before just three digits could be between thousands, unless semicolons say otherwise.
fn has_decimal_commas(rows: &[Cells], delimiter: u8) -> bool {
    let is_telling = |text: &&String| match text.trim().trim_start_matches('-').split_once(',') {
        Some((whole, fraction)) => {
            is_number(text) && (delimiter == b';' || whole == "0" || fraction.len() != 3)
        }
        None => false,
    };
    let count =
        |test: &dyn Fn(&&String) -> bool| rows.iter().flatten().filter(|text| test(text)).count();
    count(&is_telling) > count(&|text| text.contains('.') && is_number(text))
}

fn is_header(rows: &[Cells], purpose: Purpose<'_>) -> Result<bool> {
    let Some((first, rest)) = rows.split_first() else {
        return Ok(false);
    };
    let numbers: Vec<&String> = first.iter().filter(|text| is_number(text)).collect();
    let is_above_vectors = |at: usize| {
        rest.first()
            .and_then(|row| row.get(at))
            .is_some_and(|text| cell::looks_like_vector(text))
    };
    if first[..] == ["0"] && is_above_vectors(0) {
        return Ok(true);
    }
    let lacks_vector =
        (1..first.len()).any(|at| first[at].trim().is_empty() && is_above_vectors(at));
    ensure!(
        !lacks_vector,
        "its first row has no vector, and may name the columns; pass --header yes or --header no"
    );
    if numbers.is_empty() {
        let next_has_numbers = rest
            .iter()
            .take(1)
            .flatten()
            .any(|text| is_number(text) || cell::looks_like_vector(text));
        return Ok(!first.iter().any(|text| cell::looks_like_vector(text))
            && (purpose != Purpose::Truth || next_has_numbers));
    }
    // pandas names columns 0, 1, 2...
    let counts_from = |start: usize| {
        numbers
            .iter()
            .zip(start..)
            .all(|(text, at)| text.trim() == at.to_string())
    };
    if numbers.len() < 2 || !(counts_from(0) || counts_from(1)) {
        return Ok(false);
    }
    let has_fractions = rest
        .iter()
        .flatten()
        .any(|text| is_number(text) && !is_whole(text));
    let has_names = first[0].trim().is_empty() || is_id_name(first[0].trim());
    if has_names || (has_fractions && (counts_from(0) || !is_number(&first[0]))) {
        return Ok(true);
    }
    ensure!(
        !counts_from(0),
        "its first row counts 0, 1, 2..., and may name the columns; pass --header yes or --header no"
    );
    Ok(false)
}

fn starts_with_ids(rows: &[Cells]) -> Result<bool> {
    let firsts: Vec<&str> = rows.iter().map(|row| row[0].trim()).collect();
    let is_padded = |text: &&str| is_whole(text) && text.len() > 1 && text.starts_with('0');
    if 2 * firsts.iter().filter(|text| !is_number(text)).count() > firsts.len()
        || firsts.iter().any(is_padded)
    {
        return Ok(true);
    }
    let rest = || rows.iter().flat_map(|row| &row[1..]);
    let whole = |text: &str| cell::number(text, false).filter(|number| number.fract() == 0.0);
    let Some(numbers) = firsts
        .iter()
        .map(|text| whole(text))
        .collect::<Option<Vec<f64>>>()
    else {
        return Ok(false);
    };
    let distinct = (0..numbers.len())
        .filter(|&at| !numbers[..at].contains(&numbers[at]))
        .count();
    let counts_up = numbers.len() > 2 && numbers.windows(2).all(|pair| pair[0] + 1.0 == pair[1]);
    let rest_has_fractions =
        2 * rest().filter(|text| whole(text).is_none()).count() > rest().count();
    if counts_up || (rows.len() > 1 && 2 * distinct > rows.len() && rest_has_fractions) {
        bail!(
            "its first column has whole numbers, which may be ids; pass --id-column yes or --id-column no"
        );
    }
    Ok(false)
}

fn names_in(header: &[String]) -> Result<Cells> {
    let mut names: Cells = header
        .iter()
        .map(|name| name.trim().trim_start_matches("# ").to_owned())
        .collect();
    // pandas writes its index in a first column with no name.
    if ["", "Unnamed: 0"].contains(&&*names[0]) {
        names[0] = if names.iter().any(|name| is_id_name(name)) {
            String::new()
        } else {
            "id".to_owned()
        };
    }
    let mut seen = std::collections::HashSet::new();
    for (at, name) in names
        .iter_mut()
        .enumerate()
        .skip(1)
        .filter(|(_, name)| name.is_empty())
    {
        *name = format!("column{}", at + 1);
    }
    match names.iter().find(|name| !seen.insert(*name)) {
        Some(name) => bail!(
            "two columns are called {:?}; rename one, or pass --header no",
            excerpt(name, 40)
        ),
        None => Ok(names),
    }
}

/// How many of the first rows are a title or comments.
fn title_rows(rows: &[Cells], width: usize, purpose: Purpose<'_>) -> usize {
    let is_remark = |row: &Cells| {
        let is_text = || !filled(row).any(|text| is_number(text) || cell::looks_like_vector(text));
        let is_comment = row[0].starts_with('#') && row.len() != width;
        // word2vec starts with the counts of its words and dimensions.
        let is_count =
            width > 2 && row.len() == 2 && row[1] == (width - 1).to_string() && is_whole(&row[0]);
        is_comment
            || is_count
            || row[0].starts_with("sep=")
            || (width > 1 && filled(row).count() == 1 && is_text())
    };
    let remarks = rows
        .iter()
        .take_while(|row| is_remark(row))
        .count()
        .min(rows.len().saturating_sub(1));
    let narrow = rows[remarks..]
        .iter()
        .take_while(|row| {
            row.len() < width && !filled(row).any(|text| cell::looks_like_vector(text))
        })
        .count();
    let is_named = |at: usize| {
        rows.get(at)
            .is_some_and(|row| !row.iter().any(|text| is_number(text)))
    };
    if is_named(remarks + narrow) && is_header(&rows[remarks + narrow..], purpose).unwrap_or(false)
    {
        remarks + narrow
    } else {
        remarks
    }
}

impl Columns {
    /// Also says how many of `rows` are a title, and how many are that and the header.
    pub fn of(
        rows: &[Cells],
        delimiter: u8,
        reading: &Reading,
        purpose: Purpose<'_>,
    ) -> Result<(Self, usize, usize)> {
        let title = title_rows(rows, commonest(rows.iter().map(Vec::len)).0, purpose);
        let has_header = reading
            .header
            .map_or_else(|| is_header(&rows[title..], purpose), Ok)?
            && title < rows.len();
        let (header, data) = rows[title..].split_at(has_header.into());
        let mut columns = Self {
            shape: Shape::Ids(
                reading
                    .id_column
                    .unwrap_or(header.iter().any(|names| names[0].trim().is_empty()))
                    .into(),
            ),
            header: header
                .first()
                .filter(|_| data.iter().flatten().any(|text| !is_whole(text)))
                .cloned(),
            width: rows.get(title).map_or(0, Vec::len),
            decimal_comma: reading.decimal_comma || has_decimal_commas(data, delimiter),
        };
        if let Purpose::Rows { id } = purpose {
            let most_are = |at: usize, test: fn(&str) -> bool| {
                2 * data
                    .iter()
                    .filter(|row| row.get(at).is_some_and(|text| test(text)))
                    .count()
                    > data.len()
            };
            let has_vector_cell =
                (0..columns.width).any(|at| most_are(at, cell::looks_like_vector));
            let is_numbers = !has_vector_cell
                && (1..columns.width)
                    .all(|at| most_are(at, |text| is_number(text) || text.trim().is_empty()));
            columns.shape = match header {
                // R has no name above its rows' names.
                [header]
                    if delimiter == b' '
                        && !data.is_empty()
                        && data.iter().all(|row| row.len() == header.len() + 1) =>
                {
                    columns.named(
                        names_in(&[&[String::new()], &header[..]].concat())?,
                        data,
                        id,
                    )
                }
                [header] => columns.named(names_in(header)?, data, id),
                _ if columns.width <= 1 => Shape::Numbers,
                _ if is_numbers
                    && reading
                        .id_column
                        .map_or_else(|| starts_with_ids(data), Ok)? =>
                {
                    Shape::IdAndNumbers
                }
                _ if is_numbers => Shape::Numbers,
                _ => {
                    let has_id = reading
                        .id_column
                        .unwrap_or(!most_are(0, cell::looks_like_vector));
                    let name = |at| match at {
                        0 if has_id => "id".to_owned(),
                        _ if most_are(at, cell::looks_like_vector)
                            && !(0..at).any(|at| most_are(at, cell::looks_like_vector)) =>
                        {
                            "embedding".to_owned()
                        }
                        _ => format!("column{}", at + 1),
                    };
                    columns.named((0..columns.width).map(name).collect(), data, id)
                }
            };
        }
        Ok((columns, title, title + header.len()))
    }

    fn named(&self, names: Cells, data: &[Cells], id: &str) -> Shape {
        let column = |(at, name): (usize, String)| {
            let kinds = match name.eq_ignore_ascii_case(id) || name.eq_ignore_ascii_case("id") {
                true => &[][..],
                false if is_id_name(&name) => &[Kind::Integer],
                false => &[Kind::Number, Kind::Boolean, Kind::Json],
            };
            let cells = || {
                data.iter()
                    .filter_map(|row| row.get(at))
                    .filter(|text| !text.trim().is_empty())
            };
            let fits =
                |kind: &Kind| cells().all(|text| kind.parse(text, self.decimal_comma).is_some());
            let is_spare = name == format!("column{}", at + 1) && cells().next().is_none();
            let kind = kinds.iter().copied().find(fits).unwrap_or(Kind::Text);
            (name, if is_spare { Kind::Spare } else { kind })
        };
        Shape::Named(names.into_iter().enumerate().map(column).collect())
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

    pub fn row(&self, mut cells: Cells) -> Result<Row> {
        ensure!(
            self.header.as_ref() != Some(&cells),
            "the header comes again, as when files are joined; --skip-invalid passes over it"
        );
        // Some programs end every row with the delimiter.
        let least = if matches!(self.shape, Shape::Named(_)) {
            self.width
        } else {
            self.width.saturating_sub(1).max(1)
        };
        while cells.len() > least && cells.last().is_some_and(|last| last.trim().is_empty()) {
            cells.pop();
        }
        Ok(match &self.shape {
            Shape::Numbers => Row::Numbers(self.numbers(&cells)?),
            &Shape::Ids(before) => match cells.get(before..).unwrap_or_default() {
                [only] if cell::looks_like_vector(only) => Row::Numbers(cell::vector(only)?),
                ids => Row::Json(ids.iter().map(|id| id.trim()).collect()),
            },
            Shape::IdAndNumbers => {
                let vector = self.numbers(&cells[1..])?;
                Row::Json(serde_json::json!({"id": cell::id(cells[0].trim()), "embedding": vector}))
            }
            Shape::Named(columns) => {
                ensure!(
                    cells.len() == columns.len(),
                    "the row ends at cell {}, and the first at {}; a cell that holds the delimiter needs quotes",
                    cells.len(),
                    columns.len()
                );
                let property = |((name, kind), text): (&(String, Kind), String)| {
                    let value = match kind.parse(&text, self.decimal_comma) {
                        None if text.trim().is_empty() => Value::Null,
                        None if self.decimal_comma
                            && *kind != Kind::Number
                            && let Some(number) =
                                cell::number(&text, true).filter(|_| text.contains(','))
                            && !is_id_name(name) =>
                        {
                            number.into()
                        }
                        parsed => parsed.unwrap_or_else(|| text.trim().into()),
                    };
                    (name.clone(), value)
                };
                let properties = columns.iter().zip(cells).filter(|((name, kind), text)| {
                    !name.is_empty() && (*kind != Kind::Spare || !text.trim().is_empty())
                });
                Row::Json(properties.map(property).collect::<Map<_, _>>().into())
            }
        })
    }
}
