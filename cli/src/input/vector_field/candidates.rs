//! The places in the first documents that may hold vectors.

use anyhow::{Result, bail};
use serde_json::Value;

use super::{Place, Wanted};
use crate::input::ids::property_names;
use crate::input::json::mongo;
use crate::input::names::{is_id_name, is_vector_name, pointer_to};
use crate::input::notes::{LISTED_MAX, note};
use crate::input::unlike::unlike_column;
use crate::input::{Input, cell};

/// Beside a longer vector, a list of up to this many numbers is taken for a position or a colour.
const SHORT_NUMBERS: usize = 4;
/// From this many numbers on, a list of fractions is taken for an embedding, whose last digits are noise.
const EMBEDDING_NUMBERS_MIN: usize = 8;
/// No embedding has a component this large. Counts, times and ids do.
const COMPONENT_MAX: f64 = 65_536.0;

/// What shows that a place holds vectors. The less there is, the less rounding is accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Evidence {
    /// A flag, an index or its own name says so.
    Named,
    /// It is a series of columns, such as `d0`, `d1`, `d2`, or `x`, `y`, `z`.
    Series,
    /// It has numbers, and nothing else does.
    Numbers,
}

impl Evidence {
    /// A number that 32-bit floats would change, on too little evidence.
    pub fn objection(self, vector: &[f64]) -> Option<f64> {
        let is_short = self == Self::Numbers && vector.len() < EMBEDDING_NUMBERS_MIN;
        let changes = |number: f64| {
            f64::from(number as f32) != number && chainleaf_types::float32(number as f32) != number
        };
        let matters = |number: &f64| {
            number.is_finite() && (is_short || number.abs() >= COMPONENT_MAX) && changes(*number)
        };
        vector
            .iter()
            .filter(|_| self != Self::Named)
            .copied()
            .find(matters)
    }
}

pub(super) struct Candidate {
    pub place: Place,
    pub evidence: Evidence,
    pub length: usize,
}

/// Notes each place within `value` that looks like a vector.
fn collect(value: &Value, path: &str, is_in_array: bool, found: &mut Vec<Candidate>) {
    let is_number = |item: &Value| {
        item.is_number() || mongo::plain(item).is_some_and(|plain| plain.is_number())
    };
    let is_named = || is_vector_name(path);
    let length = match value {
        Value::Object(_) if let Some(Value::Array(items)) = mongo::plain(value) => items.len(),
        Value::Object(properties) => {
            let within = |(name, value): (&String, _)| {
                collect(
                    value,
                    &(path.to_owned() + &pointer_to(name)),
                    is_in_array,
                    found,
                )
            };
            return properties.iter().for_each(within);
        }
        Value::Array(items)
            if items.iter().any(is_number)
                && items.iter().all(|item| is_number(item) || item.is_null()) =>
        {
            items.len()
        }
        // The answers of embedding services have their one result in an array.
        Value::Array(items) if items.len() == 1 => {
            return collect(&items[0], &format!("{path}/0"), true, found);
        }
        Value::String(text) if cell::looks_like_vector(text) => {
            cell::vector(text).map_or(usize::MAX, |vector| vector.len())
        }
        Value::String(text)
            if is_named()
                && let Some(vector) = cell::embedding_in_base64(text) =>
        {
            vector.len()
        }
        _ => return,
    };
    let place = Place::At(path.to_owned());
    let is_new = found.len() <= 4 * LISTED_MAX && found.iter().all(|known| known.place != place);
    if is_new && (!is_in_array || path.contains("embedding") || path.contains("vector")) {
        let evidence = if is_named() {
            Evidence::Named
        } else {
            Evidence::Numbers
        };
        found.push(Candidate {
            place,
            evidence,
            length,
        });
    }
}

/// Splits `d10` into `d` and 10.
fn stem_and_number(name: &str) -> Option<(String, u32)> {
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    Some((stem.to_lowercase(), name[stem.len()..].parse().ok()?))
}

/// Whether a column is named for its position alone, by us or by pandas.
fn is_nameless(name: &str) -> bool {
    stem_and_number(name).is_some_and(|(stem, _)| stem.is_empty() || stem == "column")
}

/// Runs of columns such as `d0`, `d1`, `d2`; or else all but the id, if they all have numbers.
fn column_runs(sample: &[&Value], id_path: Option<&str>) -> Vec<(Vec<String>, Evidence)> {
    let has_numbers = |name: &String| {
        sample
            .iter()
            .any(|row| row[name].is_number() || row[name].as_str().is_some_and(cell::is_number))
    };
    // A cell with a bracket may be the end of a vector that lacks its quotes.
    let is_word = |text: &str| {
        !text.starts_with(['[', '(', '{']) && !text.ends_with([']', ')', '}'])
            || !text.contains('.')
    };
    let is_label = |name: &String| {
        is_nameless(name)
            && !has_numbers(name)
            && sample
                .iter()
                .any(|row| row[name].as_str().is_some_and(is_word) || row[name].is_boolean())
    };
    let follows = |a: &String, b: &String| {
        let pair = stem_and_number(a).zip(stem_and_number(b));
        pair.is_some_and(|(a, b)| a.0 == b.0 && a.1 < b.1) && !is_label(a) && !is_label(b)
    };
    let is_id = |name: &String| {
        is_id_name(name) || id_path.is_some_and(|path| path.eq_ignore_ascii_case(&pointer_to(name)))
    };
    let all = Vec::from_iter(property_names(sample).filter(|name| !is_id(name)).cloned());

    // The numbers in their names give the order, since a file may have d10 before d2.
    let mut sorted = all.clone();
    sorted.sort_by_cached_key(|name| stem_and_number(name));
    let runs = sorted
        .chunk_by(follows)
        .filter(|run| run.len() > 1 && run.iter().any(has_numbers));
    let mut runs = Vec::from_iter(runs.map(|run| (run.to_vec(), Evidence::Series)));
    if runs.is_empty() && all.len() > 1 && all.iter().all(has_numbers) {
        let is_series = all.iter().all(|name| name.chars().count() == 1);
        runs.push((
            all,
            if is_series {
                Evidence::Series
            } else {
                Evidence::Numbers
            },
        ));
    }
    runs
}

/// Why `candidate` had better stay as it is.
fn doubt(candidate: &Candidate, sample: &[&Value]) -> Option<String> {
    let vectors = sample
        .iter()
        .filter_map(|row| candidate.place.read(row, None).ok().flatten());
    let vectors = Vec::from_iter(vectors);
    if let Some(changed) = vectors
        .iter()
        .find_map(|vector| candidate.evidence.objection(vector))
    {
        return Some(format!("as part of a vector, {changed} would be rounded"));
    }
    let usual = vectors
        .iter()
        .filter(|vector| vector.len() == candidate.length)
        .count();
    let is_ragged = candidate.evidence == Evidence::Numbers
        && candidate.length < EMBEDDING_NUMBERS_MIN
        && usual < vectors.len();
    is_ragged.then(|| "its length differs from row to row".to_owned())
}

fn refuse_unlike_column(input: &Input, candidate: &Candidate, sample: &[&Value]) -> Result<()> {
    let Place::Columns(names) = &candidate.place else {
        return Ok(());
    };
    let numbers = |name: &String| {
        Vec::from_iter(
            sample
                .iter()
                .filter_map(|row| cell::component(&row[name]).ok()),
        )
    };
    if (candidate.evidence == Evidence::Numbers || is_nameless(&names[0]))
        && let Some(at) = unlike_column(&Vec::from_iter(names.iter().map(numbers)))
    {
        bail!(
            "{}: column {:.40} is unlike the others, and may be no part of the vector; pass --vector-columns FIRST:LAST, or --no-vectors",
            input.name,
            names[at]
        );
    }
    Ok(())
}

/// The places that fit equally well.
pub(super) fn find(input: &Input, wanted: Wanted<'_>) -> Result<Vec<Candidate>> {
    let (sample, mut found) = (input.sample(), Vec::new());
    sample
        .iter()
        .for_each(|row| collect(row, "", false, &mut found));
    let is_long = |candidate: &Candidate| candidate.length > SHORT_NUMBERS;
    if input.traits.has_columns && !found.iter().any(is_long) {
        found.extend(
            column_runs(&sample, wanted.id_path)
                .into_iter()
                .map(|(run, evidence)| Candidate {
                    length: run.len(),
                    place: Place::Columns(run),
                    evidence,
                }),
        );
    }
    if found.iter().any(is_long) {
        found.retain(is_long);
    }
    found.retain(|candidate| !wanted.is_named || matches!(candidate.place, Place::Columns(_)));
    if let [only] = &found[..] {
        refuse_unlike_column(input, only, &sample)?;
    }
    found.retain_mut(|candidate| {
        if !wanted.in_documents {
            candidate.evidence = Evidence::Named;
        }
        let Some(doubt) = doubt(candidate, &sample) else {
            return true;
        };
        let (place, flag) = (&candidate.place, candidate.place.flag());
        note(
            &input.name,
            format_args!("not taking vectors from {place}, since {doubt}. To do so, pass {flag}."),
        );
        false
    });
    Ok(found)
}
