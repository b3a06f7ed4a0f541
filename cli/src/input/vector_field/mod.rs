//! Where a file's documents have their vectors, and taking them out.

mod candidates;

use std::collections::HashSet;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;

use super::ids::{property_names, spelled};
use super::matrix::Number;
use super::names::{pointer_to, remove};
use super::notes::{list, note};
use super::options::Flag;
use super::{Input, Reading, cell};
use crate::text::excerpt;
use candidates::{Candidate, Evidence};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    At(String),
    /// The names of columns that each have a number.
    Columns(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct VectorField {
    pub place: Place,
    evidence: Evidence,
    base64: Option<Number>,
}

/// What the caller knows of the vectors.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    /// Where to look first.
    pub path: &'a str,
    /// The user named that path, so no other will do.
    pub is_named: bool,
    /// The rows are documents, whose other values must not change. They need not have vectors.
    pub in_documents: bool,
    /// Where the user has said that the ids are.
    pub id_path: Option<&'a str>,
}

impl VectorField {
    /// Vectors that are known to be at `path`.
    pub fn at(path: &str, reading: &Reading) -> Self {
        Self {
            place: Place::At(path.to_owned()),
            evidence: Evidence::Named,
            base64: reading.base64,
        }
    }

    /// Where the vectors are: at the wanted path, or else in the one place that fits. `None` if the first
    /// documents have no vector.
    pub fn find(input: &Input, reading: &Reading, wanted: Wanted<'_>) -> Result<Option<Self>> {
        let sample = input.sample();
        let named = |place| {
            Some(Candidate {
                place,
                evidence: Evidence::Named,
                length: 0,
            })
        };
        let found = match &reading.vector_columns {
            Some(span) if !sample.is_empty() => {
                reading.obey(Flag::VectorColumns);
                named(named_columns(input, span)?)
            }
            _ if let Some(path) = spelled(&sample, wanted.path) => named(Place::At(path)),
            _ => guess(input, wanted)?,
        };
        let Some(Candidate {
            place, evidence, ..
        }) = found
        else {
            return Ok(None);
        };
        if let Place::At(path) = &place
            && (sample.iter()).any(|row| {
                row.pointer(path)
                    .and_then(Value::as_str)
                    .and_then(cell::base64_bytes)
                    .is_some()
            })
        {
            reading.obey(Flag::Base64);
            if reading.base64.is_none() {
                note(
                    &input.name,
                    "reading the base64 of its vectors as float32. For another type, pass --base64.",
                );
            }
        }
        Ok(Some(Self {
            place,
            evidence,
            base64: reading.base64,
        }))
    }

    /// Tells `input` where its vectors are.
    pub fn prepare(&self, input: &mut Input) {
        input.expect_vectors_at(&match &self.place {
            Place::At(path) => vec![path.clone()],
            Place::Columns(names) => names.iter().map(|name| pointer_to(name)).collect(),
        });
    }

    /// Takes the vector out of `document`, which is going to have it at `destination`.
    pub fn take(&self, document: &mut Value, destination: &str) -> Result<Option<Vec<f64>>> {
        let vector = self.place.read(document, self.base64)?;
        if let Some(changed) = vector
            .as_ref()
            .and_then(|vector| self.evidence.objection(vector))
        {
            let (place, flag) = (&self.place, self.place.flag());
            bail!(
                "as part of a vector in {place}, {changed} would be rounded; pass {flag} if it is one, or else --no-vectors"
            );
        }
        match &self.place {
            Place::At(path) => match document.pointer_mut(path) {
                Some(place) if path == destination => *place = Value::Null,
                _ => drop(remove(document, path)),
            },
            Place::Columns(names) => {
                let taken: HashSet<&String> = names.iter().collect();
                if let Some(properties) = document.as_object_mut() {
                    properties.retain(|name, _| !taken.contains(name));
                }
            }
        }
        Ok(vector)
    }
}

fn named_columns(input: &Input, (first, last): &(String, String)) -> Result<Place> {
    let all = Vec::from_iter(property_names(&input.sample()).cloned());
    let at = |wanted: &str| {
        let exact = all.iter().position(|name| name == wanted);
        exact.or_else(|| {
            all.iter()
                .position(|name| name.eq_ignore_ascii_case(wanted))
        })
    };
    match at(first).zip(at(last)) {
        Some((first, last)) if first <= last => Ok(Place::Columns(all[first..=last].to_vec())),
        _ => bail!(
            "{} has no columns from {first} to {last}; it has {}",
            input.name,
            list(&all)
        ),
    }
}

fn guess(input: &Input, wanted: Wanted<'_>) -> Result<Option<Candidate>> {
    let (name, mut found) = (&input.name, candidates::find(input, wanted)?);
    ensure!(
        found.len() < 2,
        "{name}: the vectors may be in {}; pass {} with one of them",
        list(found.iter().map(|candidate| candidate.place.to_string())),
        if matches!(found[0].place, Place::At(_)) {
            "--vector-path"
        } else {
            "--vector-columns"
        },
    );
    Ok(found.pop().inspect(|only| {
        note(
            name,
            format_args!("taking the vectors from {}.", only.place),
        )
    }))
}

impl Place {
    fn read(&self, document: &Value, base64: Option<Number>) -> Result<Option<Vec<f64>>> {
        match self {
            Self::At(path) => {
                let vector = document
                    .pointer(path)
                    .map_or(Ok(None), |value| cell::vector_in(value, base64));
                vector.with_context(|| path.clone())
            }
            Self::Columns(names) => {
                let parse = |name: &String| {
                    cell::component(&document[name])
                        .map_err(|cause| anyhow!("column {} {cause}", excerpt(name, 40)))
                };
                let is_blank = names.iter().all(|name| document[name].is_null());
                (!is_blank)
                    .then(|| names.iter().map(parse).collect())
                    .transpose()
            }
        }
    }

    /// The flag that says that the vectors are here.
    fn flag(&self) -> String {
        match self {
            Self::At(_) => format!("--vector-path {self}"),
            Self::Columns(names) => format!("--vector-columns {}", span(names)),
        }
    }
}

fn span(names: &[String]) -> String {
    format!(
        "{}:{}",
        excerpt(&names[0], 20),
        excerpt(&names[names.len() - 1], 20)
    )
}

impl std::fmt::Display for Place {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::At(path) => formatter.write_str(&excerpt(path, 50)),
            Self::Columns(names) => write!(formatter, "the columns {}", span(names)),
        }
    }
}
