//! Finds where a file's documents have their ids and their vectors.

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use super::{Input, Reading, cell};
use crate::text::{excerpt, message};

/// Beside a longer vector, a list of up to this many numbers is taken for a position or a colour.
const SHORT_NUMBERS: usize = 4;
const LISTED_MAX: usize = 8;

pub fn is_id_name(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    lower == "id"
        || lower.ends_with("_id")
        || lower.ends_with(" id")
        || name.ends_with("Id")
        || name.ends_with("ID")
}

pub fn pointer_to(name: &str) -> String {
    format!("/{}", name.replace('~', "~0").replace('/', "~1"))
}

fn names<'a>(sample: &[&'a Value]) -> impl Iterator<Item = &'a String> {
    sample
        .first()
        .and_then(|first| first.as_object())
        .into_iter()
        .flat_map(|first| first.keys())
}

fn list(paths: impl Iterator<Item = String>) -> String {
    paths
        .take(LISTED_MAX)
        .map(|path| excerpt(&path, 50).into_owned())
        .collect::<Vec<_>>()
        .join(", ")
}

/// `wanted`, or the property that differs from it only by letter case, if the documents have it.
pub fn spelled(sample: &[&Value], wanted: &str) -> Option<String> {
    let is_there = sample
        .iter()
        .any(|document| document.pointer(wanted).is_some());
    let alike = || {
        names(sample)
            .map(|name| pointer_to(name))
            .find(|path| path.to_lowercase() == wanted.to_lowercase())
    };
    is_there.then(|| wanted.to_owned()).or_else(alike)
}

/// The one property that is named as an id would be, such as `_id` or `HotelId`.
pub fn guess_id(input: &Input) -> Result<Option<String>> {
    let sample = input.sample();
    if let Some(path) = spelled(&sample, "/_id") {
        return Ok(Some(path));
    }
    match &names(&sample)
        .filter(|name| is_id_name(name))
        .map(|name| pointer_to(name))
        .collect::<Vec<_>>()[..]
    {
        [] => Ok(None),
        [only] => Ok(Some(only.clone())),
        several => bail!(
            "{}: the id may be at {}; pass --id-path with one of them",
            input.name,
            list(several.iter().cloned())
        ),
    }
}

/// Takes away what is at `path`.
pub fn remove(document: &mut Value, path: &str) -> Option<Value> {
    let (parent, name) = path.rsplit_once('/')?;
    document
        .pointer_mut(parent)?
        .as_object_mut()?
        .shift_remove(&name.replace("~1", "/").replace("~0", "~"))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum VectorField {
    At(String),
    /// The names of columns that each have a number.
    Columns(Vec<String>),
}

/// Notes each place within `value` that looks like a vector, and its length.
fn collect(value: &Value, path: &str, found: &mut Vec<(String, usize)>) {
    let length = match value {
        Value::Object(properties) => {
            return properties.iter().for_each(|(name, value)| {
                collect(value, &(path.to_owned() + &pointer_to(name)), found)
            });
        }
        Value::Array(items)
            if items.iter().any(Value::is_number)
                && items.iter().all(|item| item.is_number() || item.is_null()) =>
        {
            items.len()
        }
        Value::String(text) if cell::looks_like_vector(text) => {
            cell::vector(text).map_or(usize::MAX, |vector| vector.len())
        }
        _ => return,
    };
    if found.len() <= 4 * LISTED_MAX && found.iter().all(|(known, _)| known != path) {
        found.push((path.to_owned(), length));
    }
}

/// Runs of columns such as `d0`, `d1`, `d2`; or else all but the id, if they all have numbers.
fn column_runs(sample: &[&Value]) -> Vec<Vec<String>> {
    let split = |name: &str| {
        let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
        Some((stem.to_lowercase(), name[stem.len()..].parse::<u32>().ok()?))
    };
    let follows = |a: &String, b: &String| {
        split(a)
            .zip(split(b))
            .is_some_and(|(a, b)| a.0 == b.0 && a.1 < b.1)
    };
    let has_numbers = |name: &String| {
        sample.iter().any(|document| {
            document[name].is_number() || document[name].as_str().is_some_and(cell::is_number)
        })
    };
    let all: Vec<String> = names(sample)
        .filter(|name| !is_id_name(name))
        .cloned()
        .collect();
    let is_run = |run: &&[String]| run.len() > 1 && run.iter().any(has_numbers);
    // The numbers in their names give the order, since a file may have d10 before d2.
    let mut sorted = all.clone();
    sorted.sort_by_cached_key(|name| split(name));
    let mut runs: Vec<_> = sorted
        .chunk_by(follows)
        .filter(is_run)
        .map(<[_]>::to_vec)
        .collect();
    if runs.is_empty() && all.len() > 1 && all.iter().all(has_numbers) {
        runs.push(all);
    }
    runs
}

impl VectorField {
    /// Where the vectors are: at `wanted`, or else in the one place that fits, unless the user `asked`
    /// for that. `None` if the first documents have no vector.
    pub fn find(
        input: &Input,
        reading: &Reading,
        wanted: &str,
        asked: bool,
    ) -> Result<Option<Self>> {
        let (sample, name) = (input.sample(), &input.name);
        if let Some((first, last)) = reading
            .vector_columns
            .as_ref()
            .filter(|_| !sample.is_empty())
        {
            let all: Vec<String> = names(&sample).cloned().collect();
            let at = |wanted: &str| {
                all.iter()
                    .position(|name| name.eq_ignore_ascii_case(wanted))
            };
            let run = at(first)
                .zip(at(last))
                .and_then(|(first, last)| all.get(first..=last))
                .filter(|run| !run.is_empty());
            let missing = || {
                format!(
                    "{name} has no columns from {first} to {last}; it has {}",
                    list(all.iter().cloned())
                )
            };
            return Ok(Some(Self::Columns(run.with_context(missing)?.to_vec())));
        }
        if let Some(path) = spelled(&sample, wanted) {
            return Ok(Some(Self::At(path)));
        }
        let mut places = Vec::new();
        sample
            .iter()
            .for_each(|document| collect(document, "", &mut places));
        let mut found: Vec<_> = places
            .into_iter()
            .map(|(path, length)| (Self::At(path), length))
            .collect();
        if input.has_columns() && found.iter().all(|&(_, length)| length <= SHORT_NUMBERS) {
            found.extend(
                column_runs(&sample)
                    .into_iter()
                    .map(|run| (run.len(), Self::Columns(run)))
                    .map(|(length, run)| (run, length)),
            );
        }
        if found.iter().any(|&(_, length)| length > SHORT_NUMBERS) {
            found.retain(|&(_, length)| length > SHORT_NUMBERS);
        }
        found.retain(|(field, _)| !asked || matches!(field, Self::Columns(_)));
        match &found[..] {
            [] => Ok(None),
            [(only, _)] => {
                message(format_args!("{name}: taking the vectors from {only}."));
                Ok(Some(only.clone()))
            }
            several => bail!(
                "{name}: the vectors may be in {}; pass {} with one of them",
                list(several.iter().map(|(field, _)| field.to_string())),
                if matches!(several[0].0, Self::At(_)) {
                    "--vector-path"
                } else {
                    "--vector-columns"
                },
            ),
        }
    }

    /// Takes the vector out of `document`, which is going to have it at `destination`.
    pub fn take(&self, document: &mut Value, destination: &str) -> Result<Option<Vec<f64>>> {
        match self {
            Self::At(path) => {
                let vector = document
                    .pointer(path)
                    .map_or(Ok(None), cell::vector_in)
                    .with_context(|| path.clone())?;
                match document.pointer_mut(path) {
                    Some(place) if path == destination => *place = Value::Null,
                    _ => drop(remove(document, path)),
                }
                Ok(vector)
            }
            Self::Columns(names) => {
                let parse = |name: &String| {
                    cell::component(&document[name])
                        .map_err(|cause| anyhow!("column {} {cause}", excerpt(name, 40)))
                };
                let is_blank = names.iter().all(|name| document[name].is_null());
                let vector = (!is_blank)
                    .then(|| names.iter().map(parse).collect())
                    .transpose()?;
                if let Some(properties) = document.as_object_mut() {
                    let taken: std::collections::HashSet<&String> = names.iter().collect();
                    properties.retain(|name, _| !taken.contains(name));
                }
                Ok(vector)
            }
        }
    }
}

impl std::fmt::Display for VectorField {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::At(path) => formatter.write_str(&excerpt(path, 50)),
            Self::Columns(names) => write!(
                formatter,
                "the columns {}:{}",
                excerpt(&names[0], 20),
                excerpt(&names[names.len() - 1], 20)
            ),
        }
    }
}
