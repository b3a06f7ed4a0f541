//! Looks at every file of an import, and plans how to read it, before anything is written.

use std::collections::{HashMap, HashSet, VecDeque};

use anyhow::{Result, bail, ensure};
use serde_json::{Map, Value};

use super::identity::Ids;
use super::rows::{Documents, Part, Plan};
use super::{Mapping, pairing};
use crate::commands::definition::Definition;
use crate::input::names::{enters_array, pointer_to};
use crate::input::notes::{list, note};
use crate::input::{Input, Origin, Place, Purpose, Reading, Source, VectorField, Wanted, ids};
use crate::output::message;

const DEFAULT_VECTOR_PATH: &str = "/embedding";

/// A file of rows, and the properties that its folders give them.
pub type KeyedFile = (Origin, Map<String, Value>);

/// The files of an import, before the target collection's definition is known.
pub struct Files<'a> {
    mapping: &'a Mapping,
    reading: &'a Reading,
    purpose: Purpose<'a>,
    /// The first file stays open, since it may be a pipe.
    first: (Input, Map<String, Value>),
    rest: Vec<KeyedFile>,
    vectors: Vec<Origin>,
}

/// What an import needs to know about its collection, which may not exist yet.
#[derive(Default)]
pub struct Target {
    /// The paths of the vector indexes. A vector that is found elsewhere is moved to the first
    /// path.
    pub indexed: Vec<String>,
    /// The first of those is the collection's default vector path.
    pub has_default: bool,
    /// The rows are an export of a collection with the same definition, so nothing about them is
    /// inferred.
    pub is_restored: bool,
    /// The indexes are created after the documents are stored, so values at those paths stay as
    /// they are.
    pub is_indexed_later: bool,
}

/// What is known of one file, to compare with the others.
struct Survey {
    name: String,
    is_empty: bool,
    is_numbered: bool,
    /// If the ids come from a data frame's index, the first label of that index.
    first_label: Option<String>,
}

impl<'a> Files<'a> {
    pub fn one(source: Source, mapping: &'a Mapping, reading: &'a Reading) -> Result<Self> {
        Self::starting_with(source, Map::new(), mapping.purpose(), mapping, reading)
    }

    fn starting_with(
        source: Source,
        keys: Map<String, Value>,
        purpose: Purpose<'a>,
        mapping: &'a Mapping,
        reading: &'a Reading,
    ) -> Result<Self> {
        let first = (Input::open(source, reading, purpose)?, keys);
        Ok(Self {
            mapping,
            reading,
            purpose,
            first,
            rest: Vec::new(),
            vectors: Vec::new(),
        })
    }

    pub fn several(
        mut rest: Vec<KeyedFile>,
        vectors: Vec<Origin>,
        mapping: &'a Mapping,
        reading: &'a Reading,
    ) -> Result<Self> {
        ensure!(!rest.is_empty(), "there is no file to import");
        let mut purpose = mapping.purpose();
        if !vectors.is_empty() {
            let documents = Vec::from_iter(rest.iter().map(|(origin, _)| origin.clone()));
            purpose = pairing::check(&documents, &vectors, reading, purpose)?;
        }
        let (origin, keys) = rest.remove(0);
        let files = Self::starting_with(origin.open()?, keys, purpose, mapping, reading)?;
        Ok(Self {
            rest,
            vectors,
            ..files
        })
    }

    /// The definition embedded in the first file, if there is one.
    pub fn definition(&self) -> Result<Option<Definition>> {
        Definition::within(&self.first.0)
    }

    pub fn plan(self, target: &Target) -> Result<Documents<'a>> {
        let mut planner = Planner {
            mapping: self.mapping,
            reading: self.reading,
            target,
            has_vector_files: !self.vectors.is_empty(),
            vector_path: None,
            vector_source: None,
            first_columns: None,
            surveys: Vec::new(),
            total: Some(0),
        };
        let (mut input, keys) = self.first;
        let mut plan = planner.plan(&input, keys)?;
        let mut rest = VecDeque::new();
        for (origin, keys) in self.rest {
            let input = Input::open(origin.open()?, self.reading, self.purpose)?;
            rest.push_back(Part {
                origin,
                purpose: self.purpose,
                plan: planner.plan(&input, keys)?,
            });
        }
        let plans = std::iter::once(&mut plan).chain(rest.iter_mut().map(|part| &mut part.plan));
        let are_numbered = planner.agree_on_ids(plans)?;
        plan.prepare(&mut input);
        let vector_path = planner
            .vector_path
            .clone()
            .unwrap_or_else(|| planner.usual_path(&[]));
        let mut documents =
            Documents::new((input, plan), rest, self.mapping, self.reading, vector_path);
        (documents.total, documents.are_numbered) = (planner.total, are_numbered);
        documents.is_indexed_later = target.is_indexed_later;
        documents.pair_with(self.vectors)?;
        self.reading.check_all_used()?;
        Ok(documents)
    }
}

struct Planner<'a> {
    mapping: &'a Mapping,
    reading: &'a Reading,
    target: &'a Target,
    has_vector_files: bool,
    /// The path at which the collection will store vectors. It is set by the first file that has
    /// any.
    vector_path: Option<String>,
    /// The first file that had vectors, and where.
    vector_source: Option<(String, Place)>,
    /// Whether each column of the first table holds text.
    first_columns: Option<HashMap<String, bool>>,
    surveys: Vec<Survey>,
    total: Option<u64>,
}

impl Planner<'_> {
    /// The indexed path that fits `sample` best.
    fn indexed_path(&self, sample: &[&Value]) -> Option<&String> {
        let indexed = &self.target.indexed;
        let present = indexed
            .iter()
            .find(|path| ids::spelled(sample, path).is_some());
        let usual = indexed.iter().find(|path| *path == DEFAULT_VECTOR_PATH);
        present
            .or(usual.filter(|_| !self.target.has_default))
            .filter(|_| !self.target.is_restored)
            .or(indexed.first())
    }

    fn usual_path(&self, sample: &[&Value]) -> String {
        let known = self
            .mapping
            .vector_path
            .as_ref()
            .or(self.indexed_path(sample));
        known.map_or(DEFAULT_VECTOR_PATH, String::as_str).to_owned()
    }

    /// Where `input` has its vectors, and whether its first rows have any.
    fn vector_field(&mut self, input: &Input) -> Result<(Option<VectorField>, bool)> {
        let (sample, target) = (input.sample(), self.target);
        let usual = self
            .vector_path
            .clone()
            .unwrap_or_else(|| self.usual_path(&sample));
        if self.has_vector_files || self.mapping.no_vectors || target.is_restored {
            let is_taken = target.is_restored
                && !self.has_vector_files
                && !target.is_indexed_later
                && !target.indexed.is_empty();
            let field = is_taken.then(|| VectorField::at(&usual, self.reading));
            self.vector_path = Some(usual);
            return Ok((field, true));
        }
        let named = self.mapping.vector_path.as_deref();
        let wanted = Wanted {
            path: named.unwrap_or(&usual),
            is_named: named.is_some(),
            in_documents: true,
            id_path: self.mapping.id_path.as_deref(),
        };
        let Some(field) = VectorField::find(input, self.reading, wanted)? else {
            return Ok((Some(VectorField::at(wanted.path, self.reading)), false));
        };
        let (first_file, first_place) = self
            .vector_source
            .get_or_insert_with(|| (input.name.clone(), field.place.clone()));
        ensure!(
            first_place.to_string().to_lowercase() == field.place.to_string().to_lowercase(),
            "{first_file} has its vectors in {first_place}, and {} in {}; import them apart",
            input.name,
            field.place
        );
        let indexed = self.indexed_path(&sample).cloned();
        let destination = match &field.place {
            _ if self.vector_path.is_some() => usual,
            Place::At(path) if sample.iter().any(|row| enters_array(row, path)) => {
                let destination = indexed.unwrap_or(DEFAULT_VECTOR_PATH.to_owned());
                message(format_args!(
                    "They go to {destination}, since an index cannot look within an array."
                ));
                destination
            }
            Place::At(path) if path.to_lowercase() == usual.to_lowercase() => usual,
            Place::At(path) if indexed.is_none() => path.clone(),
            Place::At(_) => {
                message(format_args!(
                    "They go to the index on {usual}. For another index, pass --vector-path."
                ));
                usual
            }
            Place::Columns(_) => usual,
        };
        let is_taken = |row: &&Value| row.pointer(&destination).is_some_and(|own| !own.is_null());
        ensure!(
            !matches!(&field.place, Place::Columns(names) if !names.iter().any(|name| pointer_to(name) == destination))
                || !sample.iter().any(is_taken),
            "{}: its vectors would replace what the rows have at {destination}; pass --vector-path with a new name",
            input.name
        );
        self.vector_path = Some(destination);
        Ok((Some(field), true))
    }

    /// Notes a table whose columns differ from the first table's in their names or their types.
    fn compare_columns(&mut self, input: &Input) {
        let cells = input
            .sample()
            .into_iter()
            .filter_map(Value::as_object)
            .flatten();
        let filled = cells.filter(|(name, cell)| !cell.is_null() && *name != "id");
        let columns: HashMap<_, _> = filled
            .map(|(name, cell)| (name.clone(), cell.is_string()))
            .collect();
        let first = self.first_columns.get_or_insert_with(|| columns.clone());
        let mut unlike = Vec::from_iter(
            columns
                .keys()
                .filter(|&name| first.get(name) != columns.get(name)),
        );
        unlike.sort();
        if !unlike.is_empty() {
            note(
                &input.name,
                format_args!(
                    "the first file lacks {}, or has another type there; see --header and --column-type.",
                    list(unlike)
                ),
            );
        }
    }

    fn plan(&mut self, input: &Input, keys: Map<String, Value>) -> Result<Plan> {
        let (name, sample) = (&input.name, input.sample());
        let (field, has_vectors) = self.vector_field(input)?;
        let ids = Ids::of(input, self.mapping)?;
        let is_bare = sample.is_empty() && input.has_good_rows();
        ensure!(
            ids != Ids::Numbered || has_vectors,
            "{name}: its rows have neither ids nor vectors; pass --id-path, --vector-path, --vector-columns or --rows"
        );
        if let Ids::Named(path) = &ids
            && is_bare
        {
            ensure!(
                keys.keys().any(|key| pointer_to(key) == *path),
                "--id-path would have no effect here; {name} has bare vectors"
            );
        }
        ensure!(
            !(is_bare && self.mapping.no_vectors),
            "--no-vectors would leave nothing; {name} has bare vectors"
        );
        if input.traits.has_columns && !sample.is_empty() {
            self.compare_columns(input);
        }
        if !keys.is_empty() {
            note(
                name,
                format_args!(
                    "taking {} from the names of its folders.",
                    list(keys.keys())
                ),
            );
        }
        self.total = self
            .total
            .zip(input.traits.total)
            .map(|(sum, rows)| sum.saturating_add(rows));
        self.surveys.push(Survey {
            name: name.clone(),
            is_empty: !input.has_good_rows(),
            is_numbered: ids.path().is_none() || is_bare && !matches!(ids, Ids::Named(_)),
            first_label: sample
                .first()
                .filter(|_| input.traits.ids_are_an_index && matches!(ids, Ids::Guessed(_)))
                .map(|row| row["id"].to_string()),
        });
        Ok(Plan {
            field,
            ids,
            keys,
            is_paired: self.has_vector_files,
        })
    }

    /// Returns whether the rows get generated ids, which must be true of all files or of none.
    fn agree_on_ids<'p>(&mut self, plans: impl Iterator<Item = &'p mut Plan>) -> Result<bool> {
        // A data frame's index is not used for ids if it restarts in each file, or some files lack
        // it.
        let mut labels = HashSet::new();
        let is_index_local = self
            .surveys
            .iter()
            .filter(|survey| !survey.is_empty)
            .any(|survey| {
                survey.is_numbered
                    || survey
                        .first_label
                        .as_ref()
                        .is_some_and(|label| !labels.insert(label))
            });
        for (survey, plan) in self.surveys.iter_mut().zip(plans) {
            if is_index_local && survey.first_label.is_some() {
                (plan.ids, survey.is_numbered) = (Ids::Renumbered { drops_index: true }, true);
            }
        }
        let find = |is_numbered| {
            self.surveys
                .iter()
                .find(|survey| !survey.is_empty && survey.is_numbered == is_numbered)
        };
        let first_id = self.mapping.first_id;
        match (find(true), find(false)) {
            (Some(numbered), Some(other)) => bail!(
                "{} has ids, and {} has none; import them apart, or pass --no-ids",
                other.name,
                numbered.name
            ),
            (None, Some(other)) if first_id != 0 => bail!(
                "--first-id would have no effect here, since {} has ids; see --no-ids",
                other.name
            ),
            (Some(numbered), None) => note(
                &numbered.name,
                format_args!("its rows have no ids, and are numbered from {first_id}."),
            ),
            _ => {}
        }
        Ok(find(true).is_some())
    }
}
