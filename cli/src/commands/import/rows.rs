//! Reads an import's files one after another, and makes documents of their rows and vectors.

use std::collections::VecDeque;

use anyhow::{Context, Result, bail, ensure};
use chainleaf_docstore::{Document, Element};
use serde_json::{Map, Value};

use super::Mapping;
use super::identity::Ids;
use crate::input::names::enters_array;
use crate::input::{self, Input, Origin, Place, Purpose, Reading, Row, VectorField, Vectors, cell};

/// How the rows of one file become documents.
pub struct Plan {
    /// Where they have their vectors, if those are to be taken out.
    pub field: Option<VectorField>,
    pub ids: Ids,
    /// The properties that the file's folders give them.
    pub keys: Map<String, Value>,
    /// Each takes the next vector of `--vectors`.
    pub is_paired: bool,
}

impl Plan {
    pub fn prepare(&self, input: &mut Input) {
        if let Some(field) = &self.field {
            field.prepare(input);
        }
    }
}

/// A file whose turn has yet to come.
pub struct Part<'a> {
    pub origin: Origin,
    pub purpose: Purpose<'a>,
    pub plan: Plan,
}

pub struct Joined {
    pub document: Document,
    /// The length of its vector, if it has one.
    pub dimensions: Option<usize>,
}

pub struct Documents<'a> {
    mapping: &'a Mapping,
    reading: &'a Reading,
    rows: Input,
    plan: Plan,
    rest: VecDeque<Part<'a>>,
    vectors: Option<Vectors>,
    more_vectors: VecDeque<Origin>,
    /// Where the collection is to have the vectors.
    pub vector_path: String,
    /// How many rows there are, if the header of every file says.
    pub total: Option<u64>,
    pub are_numbered: bool,
    /// The index is made after the documents, so they hold their vectors themselves.
    pub is_indexed_later: bool,
    is_one_file: bool,
    next_number: u128,
}

impl<'a> Documents<'a> {
    pub fn new(
        (rows, plan): (Input, Plan),
        rest: VecDeque<Part<'a>>,
        mapping: &'a Mapping,
        reading: &'a Reading,
        vector_path: String,
    ) -> Self {
        Self {
            mapping,
            reading,
            rows,
            plan,
            is_one_file: rest.is_empty(),
            rest,
            vectors: None,
            more_vectors: VecDeque::new(),
            vector_path,
            total: None,
            are_numbered: false,
            is_indexed_later: false,
            next_number: mapping.first_id.into(),
        }
    }

    /// Has the rows take their vectors from `files`.
    pub fn pair_with(&mut self, files: Vec<Origin>) -> Result<()> {
        self.more_vectors = files.into();
        self.open_vectors().map(drop)
    }

    /// Adds the documents that an export has put in its companion.
    pub fn add_companion(&mut self, origin: Origin) {
        let plan = Plan {
            field: None,
            ids: Ids::Own("/id".to_owned()),
            keys: Map::new(),
            is_paired: false,
        };
        self.rest.push_back(Part {
            origin,
            purpose: Purpose::ROWS,
            plan,
        });
    }

    /// Says whether there was another file of vectors.
    fn open_vectors(&mut self) -> Result<bool> {
        let Some(origin) = self.more_vectors.pop_front() else {
            return Ok(false);
        };
        let wanted = self.mapping.vector_path.as_deref().unwrap_or("/embedding");
        self.vectors = Some(Vectors::open(
            origin.open()?,
            self.reading,
            self.mapping.purpose(),
            wanted,
        )?);
        Ok(true)
    }

    pub fn expected_rows(&self) -> Option<u64> {
        let of_vectors = self
            .vectors
            .as_ref()
            .and_then(|vectors| vectors.input.traits.total);
        self.total.or_else(|| {
            of_vectors
                .or_else(|| self.rows.expected_rows())
                .filter(|_| self.is_one_file)
        })
    }

    /// The number after that of the last row.
    pub fn numbers_used(&self) -> u64 {
        self.next_number.try_into().unwrap_or(u64::MAX)
    }

    /// Whether the last row's id was only the likeliest one.
    pub fn is_id_guessed(&self) -> bool {
        matches!(self.plan.ids, Ids::Guessed(_))
    }

    /// Whether the last row was expected to have a vector.
    pub fn expects_vector(&self) -> bool {
        self.plan.field.is_some()
    }

    /// The type in which the vectors come.
    pub fn element(&self) -> Element {
        let (input, field) = match &self.vectors {
            Some(vectors) => (&vectors.input, Some(&vectors.field)),
            None => (&self.rows, self.plan.field.as_ref()),
        };
        input.element(match field.map(|field| &field.place) {
            Some(Place::At(path)) => path,
            _ => "",
        })
    }

    /// Where the last row came from.
    pub fn place(&self) -> String {
        match self.vectors.as_ref().filter(|_| self.plan.is_paired) {
            Some(vectors) => format!("{} and {}", self.rows.place(), vectors.input.place()),
            None => self.rows.place(),
        }
    }

    fn next_row(&mut self) -> Result<input::Next> {
        loop {
            if let Some(row) = self.rows.next_row()? {
                return Ok(Some(row));
            }
            let Some(Part {
                origin,
                purpose,
                plan,
            }) = self.rest.pop_front()
            else {
                return Ok(None);
            };
            let is_companion = self.plan.is_paired && !plan.is_paired;
            let reading = if is_companion {
                &Reading::default()
            } else {
                self.reading
            };
            self.rows = Input::open(origin.open()?, reading, purpose)?;
            plan.prepare(&mut self.rows);
            self.plan = plan;
        }
    }

    fn next_vector(&mut self) -> Result<Result<Vec<f64>>> {
        loop {
            if let Some(vector) = self
                .vectors
                .as_mut()
                .context("there are no vectors")?
                .next_vector()?
            {
                return Ok(vector);
            }
            ensure!(
                self.open_vectors()?,
                "{}: the vectors have run out",
                self.rows.place()
            );
        }
    }

    /// As [`Input::next_row`].
    pub fn next(&mut self) -> Result<Option<Result<Joined>>> {
        let Some(row) = self.next_row()? else {
            return Ok(None);
        };
        let vector = self
            .plan
            .is_paired
            .then(|| self.next_vector())
            .transpose()?;
        let number = self.next_number;
        self.next_number += 1;
        Ok(Some(row.and_then(|row| {
            self.join(row, vector.transpose()?, number)
        })))
    }

    fn take_vector(&self, body: &mut Value) -> Result<Option<Vec<f64>>> {
        let Some(field) = &self.plan.field else {
            return Ok(None);
        };
        // To the collection's index, such a path leads nowhere.
        if matches!(&field.place, Place::At(path) if *path == self.vector_path && enters_array(body, path))
        {
            return Ok(None);
        }
        field.take(body, &self.vector_path)
    }

    /// Puts `vector` in as its index would give it back, unless the export has left the value in place.
    fn with_vector_in_body(&self, document: Document, vector: &[f64]) -> Result<Document> {
        if document
            .body()
            .pointer(&self.vector_path)
            .is_some_and(Value::is_array)
        {
            return Ok(document);
        }
        let id = document.id().to_owned();
        let mut body = document
            .with_vector(&self.vector_path, input::narrow(vector))?
            .into_body();
        if let (Element::I8 | Element::U8, Some(place)) =
            (self.element(), body.pointer_mut(&self.vector_path))
        {
            *place = vector.iter().map(|&number| number as i64).collect();
        }
        Ok(Document::new(id, body))
    }

    fn join(&self, row: Row, apart: Option<Vec<f64>>, number: u128) -> Result<Joined> {
        let own_ids = &self.plan.ids;
        let bare_ids = if matches!(own_ids, Ids::Named(_)) {
            own_ids
        } else {
            &Ids::Numbered
        };
        let (mut body, mut vector, ids) = match (row, apart) {
            (Row::Json(mut body), apart) if body.is_object() => {
                own_ids.unwrap_extended_json(&mut body);
                let vector = self.take_vector(&mut body)?;
                (body, apart.or(vector), own_ids)
            }
            (Row::Numbers(vector), None) => (Map::new().into(), Some(vector), bare_ids),
            (Row::Json(array @ Value::Array(_)), None) => {
                (Map::new().into(), cell::vector_in(&array, None)?, bare_ids)
            }
            (_, None) => bail!("a row must be a JSON object, or an array of numbers"),
            (_, Some(_)) => bail!("the first file must hold documents, since --vectors is given"),
        };
        if let Some(properties) = body.as_object_mut() {
            // They go in front, since an export's mark of the id must stay last.
            for (key, value) in self.plan.keys.iter().rev() {
                if !properties.contains_key(key) {
                    properties.shift_insert(0, key.clone(), value.clone());
                }
            }
        }
        let mut document = ids.identify(body, number)?;
        if self.is_indexed_later
            && let Some(vector) = vector.take()
        {
            document = self.with_vector_in_body(document, &vector)?;
        }
        Ok(Joined {
            dimensions: vector.as_ref().map(Vec::len),
            document: match vector {
                Some(vector) => document.with_vector(&self.vector_path, input::narrow(&vector))?,
                None => document,
            },
        })
    }
}
