//! What a table's column holds, and what each of its cells becomes.
//!
//! The first rows decide a column's kind. A later cell that would not keep its value as that kind stays text.

use serde_json::Value;

use crate::input::cell;
use crate::input::names::is_id_name;

/// How R, pandas, spreadsheets and databases write a missing value.
const MISSING: [&str; 9] = [
    "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n",
];
/// A 64-bit float is written with at most this many digits, unless they are asked for.
const FLOAT_DIGITS: usize = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    #[value(skip)]
    Integer,
    Number,
    Boolean,
    Json,
    Text,
}

/// Why a column is of its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Basis {
    Flag,
    Values,
    /// Its first cells are all empty.
    Nothing,
}

#[derive(Clone, Debug)]
pub(super) struct Column {
    pub name: String,
    pub kind: Kind,
    basis: Basis,
    decimal_comma: bool,
    /// The most digits that a fraction can have and still end in a 0 that is only padding. A column of
    /// prices pads every fraction to one length, and one of versions has both 3.9 and 3.10.
    padded_digits_max: usize,
    /// Some cell has a point, so one like `12E3` is a number and not a code.
    has_points: bool,
    /// Most of its first cells are numbers, whatever its kind.
    is_mostly_numbers: bool,
}

/// What a cell becomes.
pub(super) enum Parsed {
    Value(Value),
    /// It is a word for a missing value.
    Missing,
    /// It is not of the column's kind.
    Misfit,
}

fn is_missing(text: &str) -> bool {
    MISSING.iter().any(|word| text.eq_ignore_ascii_case(word))
}

/// Whether `text` is a number as people format one, such as `$1,200.50`, `(3.5)` or `12%`.
pub(super) fn is_formatted_number(text: &str) -> bool {
    let is_part = |letter: char| {
        letter.is_numeric() || letter.is_whitespace() || ".,．'()%$€£¥".contains(letter)
    };
    text.contains(char::is_numeric)
        && text.trim_matches('-').chars().all(is_part)
        && !cell::looks_like_vector(text)
}

fn fraction(text: &str) -> Option<&str> {
    let (_, fraction) = text.split_once('.')?;
    fraction
        .bytes()
        .all(|byte| byte.is_ascii_digit())
        .then_some(fraction)
}

/// Whether `float` has all the digits of `text`.
fn keeps_digits(text: &str, float: f64) -> bool {
    let digits = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa
            .replace(|letter: char| !letter.is_ascii_digit(), "")
            .trim_matches('0')
            .to_owned()
    };
    text.len() <= FLOAT_DIGITS || {
        let own = digits(text);
        own.len() <= FLOAT_DIGITS || own == digits(&format!("{float:.*e}", own.len().min(800) - 1))
    }
}

impl Column {
    /// `cells` are its first that are not blank, without the spaces around them.
    pub fn new(name: String, cells: &[&str], asked: Option<Kind>, decimal_comma: bool) -> Self {
        let is_version = ["version", "release"]
            .iter()
            .any(|word| name.to_lowercase().contains(word));
        let shortest_fraction = cells
            .iter()
            .filter_map(|text| fraction(text))
            .map(str::len)
            .min();
        let mut column = Self {
            kind: asked.unwrap_or(Kind::Text),
            basis: if asked.is_some() {
                Basis::Flag
            } else if cells.is_empty() {
                Basis::Nothing
            } else {
                Basis::Values
            },
            decimal_comma,
            padded_digits_max: if is_version {
                1
            } else {
                shortest_fraction.unwrap_or(usize::MAX)
            },
            has_points: cells.iter().any(|text| text.contains(['.', ','])),
            is_mostly_numbers: 2 * cells.iter().filter(|text| cell::is_number(text)).count()
                > cells.len(),
            name,
        };
        if asked.is_none() {
            let is_not_finite =
                |text: &str| !text.contains(char::is_numeric) && cell::is_number(text);
            let fits = |kind: &Kind| {
                let has_value = |text: &&str| column.parse_as(*kind, text).is_some();
                let is_excused =
                    |text: &&str| is_missing(text) || *kind == Kind::Number && is_not_finite(text);
                cells.iter().all(|text| has_value(text) || is_excused(text))
                    && (cells.iter().any(has_value)
                        || cells.iter().all(|text| text.eq_ignore_ascii_case("nan")))
            };
            let kinds = match is_id_name(&column.name) {
                true => &[Kind::Integer][..],
                false => &[Kind::Number, Kind::Boolean, Kind::Json],
            };
            column.kind = kinds.iter().copied().find(fits).unwrap_or(Kind::Text);
        }
        column
    }

    pub fn is_declared(&self) -> bool {
        self.basis == Basis::Flag
    }

    pub fn is_empty(&self) -> bool {
        self.basis == Basis::Nothing
    }

    /// `text` is not blank.
    pub fn parse(&self, text: &str) -> Parsed {
        match self.parse_as(self.kind, text) {
            Some(value) => Parsed::Value(value),
            None if self.kind != Kind::Text
                && is_missing(text)
                && (!self.is_empty() || text.eq_ignore_ascii_case("nan")) =>
            {
                Parsed::Missing
            }
            // Such a number cannot be read later, where it is not known that the comma is a decimal one.
            None if self.decimal_comma
                && self.is_mostly_numbers
                && !self.is_declared()
                && !is_id_name(&self.name)
                && text.contains(',')
                && let Some(number) = cell::number(text, true) =>
            {
                Parsed::Value(number.into())
            }
            None => Parsed::Misfit,
        }
    }

    /// `None` if `text` is not of this kind, or would not keep its value.
    fn parse_as(&self, kind: Kind, text: &str) -> Option<Value> {
        match kind {
            Kind::Integer => {
                Some(Value::Number(text.parse().ok()?)).filter(|number| !number.is_f64())
            }
            Kind::Number => self
                .parse_as(Kind::Integer, text)
                .or_else(|| self.float(text)),
            Kind::Boolean => text
                .to_ascii_lowercase()
                .parse::<bool>()
                .ok()
                .map(Value::from),
            Kind::Json => serde_json::from_str(text)
                .ok()
                .filter(|json: &Value| self.is_declared() || json.is_array() || json.is_object()),
            Kind::Text => None,
        }
    }

    fn float(&self, text: &str) -> Option<Value> {
        let float = cell::number(text, self.decimal_comma).filter(|float| float.is_finite())?;
        let digits = text.trim_start_matches(['-', '+', '\u{2212}']);
        let is_whole = digits.bytes().all(|byte| byte.is_ascii_digit());
        if self.is_declared() {
            return Some(if is_whole {
                chainleaf_types::decimal(&float.to_string())
            } else {
                float.into()
            });
        }
        let is_code = is_whole && text != "-0" && !text.starts_with('\u{2212}')
            || matches!(digits.as_bytes(), [b'0', b'0'..=b'9', ..])
            || !self.has_points
                && digits.contains(['e', 'E'])
                && digits.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let ends_in_its_own_zero = fraction(text).is_some_and(|fraction| {
            fraction.len() > self.padded_digits_max.max(1) && fraction.ends_with('0')
        });
        (!is_code && !ends_in_its_own_zero && keeps_digits(text, float)).then(|| float.into())
    }
}
