//! Joins a file of documents and a file of vectors into documents.

use anyhow::{Context, Result, bail, ensure};
use chainleaf_docstore::{Document, Element};
use serde_json::{Value, json};

use crate::input::fields::{self, VectorField};
use crate::input::{self, ID_PROPERTY, Input, Purpose, Reading, Row, Source, Vectors, cell};
use crate::output::message;

const DEFAULT_ID_PATH: &str = "/id";
const DEFAULT_VECTOR_PATH: &str = "/embedding";

/// How documents are made of the rows of files.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Mapping {
    /// Where a document has its vector [default: /embedding, or the one place that fits]
    #[arg(long, value_name = "PATH", value_parser = path)]
    pub vector_path: Option<String>,
    /// Where a document has its id [default: /id, or the one place that fits]
    #[arg(long, value_name = "PATH", value_parser = path)]
    pub id_path: Option<String>,
    /// The id of the first row, if the rows have none
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub first_id: u64,
}

/// A name alone stands for a property at the top.
pub fn path(text: &str) -> Result<String, &'static str> {
    let steps = text.strip_prefix('/').unwrap_or(text);
    match steps.split('/').any(str::is_empty) {
        false => Ok(format!("/{steps}")),
        true => Err("write a path as /name or /outer/inner"),
    }
}

pub struct Joined {
    pub document: Document,
    /// The length of its vector, if it has one.
    pub dimensions: Option<usize>,
}

/// The files of an import, before it is known what the collection has.
pub struct Files {
    rows: Input,
    vectors: Option<Vectors>,
}

pub struct Documents {
    files: Files,
    /// Where the rows have their vectors, if those have no file of their own.
    field: VectorField,
    /// Where the collection is to have them.
    pub vector_path: String,
    /// `None` if the rows are numbered.
    id_path: Option<String>,
    /// Whether that was only the likeliest place.
    pub id_is_guessed: bool,
    next_id: u128,
}

impl Files {
    /// At least one must be given.
    pub fn open(
        documents: Option<Source>,
        vectors: Option<Source>,
        mapping: &Mapping,
        reading: &Reading,
    ) -> Result<Self> {
        let id = mapping
            .id_path
            .as_deref()
            .and_then(|path| path.rsplit('/').next());
        let (purpose, wanted) = (
            Purpose::Rows {
                id: id.unwrap_or("id"),
            },
            mapping.vector_path.as_deref(),
        );
        let mut sources = documents.into_iter().chain(vectors);
        let rows = Input::open(
            sources.next().context("there is no file to import")?,
            reading,
            purpose,
        )?;
        let open = |source| {
            Vectors::open(
                source,
                reading,
                purpose,
                wanted.unwrap_or(DEFAULT_VECTOR_PATH),
            )
        };
        Ok(Self {
            rows,
            vectors: sources.next().map(open).transpose()?,
        })
    }

    /// `indexed` is the collection's paths. A vector that is found elsewhere goes to the first.
    pub fn map(
        self,
        mapping: &Mapping,
        reading: &Reading,
        indexed: &[String],
    ) -> Result<Documents> {
        let (rows, sample) = (&self.rows, self.rows.sample());
        let known = indexed
            .iter()
            .find(|path| fields::spelled(&sample, path).is_some());
        let known = known
            .or_else(|| indexed.iter().find(|path| *path == DEFAULT_VECTOR_PATH))
            .or(indexed.first());
        let wanted = mapping.vector_path.as_ref().or(known);
        let mut vector_path = wanted
            .map_or(DEFAULT_VECTOR_PATH, String::as_str)
            .to_owned();
        let found = match self.vectors {
            Some(_) => None,
            None => VectorField::find(rows, reading, &vector_path, mapping.vector_path.is_some())?,
        };
        match &found {
            Some(VectorField::At(path)) if path.to_lowercase() == vector_path.to_lowercase() => {}
            Some(VectorField::At(path)) if wanted.is_none() => vector_path.clone_from(path),
            Some(VectorField::At(_)) => message(format_args!(
                "They go to the index on {vector_path}. For another index, pass --vector-path."
            )),
            _ => {}
        }

        let named = fields::spelled(
            &sample,
            mapping.id_path.as_deref().unwrap_or(DEFAULT_ID_PATH),
        )
        .or_else(|| mapping.id_path.clone());
        let is_exported = sample
            .iter()
            .any(|document| document.get(ID_PROPERTY).is_some());
        let id_path = match &named {
            None if is_exported => Some(DEFAULT_ID_PATH.to_owned()),
            None => fields::guess_id(rows)?.inspect(|path| {
                message(format_args!("{}: taking the ids from {path}.", rows.name))
            }),
            named => named.clone(),
        };
        if id_path.is_none() && !sample.is_empty() {
            ensure!(
                found.is_some() || self.vectors.is_some(),
                "{}: its rows have neither ids nor vectors; pass --id-path, --vector-path or --vector-columns",
                rows.name
            );
            message(format_args!(
                "{}: its rows have no ids, and are numbered from {}.",
                rows.name, mapping.first_id
            ));
        }
        Ok(Documents {
            field: found.unwrap_or_else(|| VectorField::At(vector_path.clone())),
            vector_path,
            id_is_guessed: named.is_none() && id_path.is_some() && !is_exported,
            // A first document that is faulty must not have the others numbered.
            id_path: id_path.or_else(|| sample.is_empty().then(|| DEFAULT_ID_PATH.to_owned())),
            next_id: mapping.first_id.into(),
            files: self,
        })
    }
}

impl Documents {
    pub fn expected_rows(&self) -> Option<u64> {
        let Files { rows, vectors } = &self.files;
        vectors
            .as_ref()
            .and_then(|vectors| vectors.input.expected_rows())
            .or_else(|| rows.expected_rows())
    }

    /// The type in which the vectors come.
    pub fn element(&self) -> Element {
        let own = (&self.files.rows, &self.field);
        let (input, field) = self
            .files
            .vectors
            .as_ref()
            .map_or(own, |vectors| (&vectors.input, &vectors.field));
        input.element(if let VectorField::At(path) = field {
            path
        } else {
            ""
        })
    }

    /// Where the last row came from.
    pub fn place(&self) -> String {
        let Files { rows, vectors } = &self.files;
        rows.place()
            + &vectors.as_ref().map_or(String::new(), |vectors| {
                format!(" and {}", vectors.input.place())
            })
    }

    /// As [`Input::next_row`].
    pub fn next(&mut self) -> Result<Option<Result<Joined>>> {
        let Files { rows, vectors } = &mut self.files;
        let row = rows.next_row()?;
        let vector = match vectors
            .as_mut()
            .map(|vectors| (vectors.next_vector(), &vectors.input))
        {
            None => None,
            Some((next, input)) => match (&row, next?) {
                (Some(_), None) => bail!("{}: the vectors have run out", rows.place()),
                (None, Some(_)) => bail!("{}: {} has no more documents", input.place(), rows.name),
                (_, vector) => vector,
            },
        };
        let number = self.next_id;
        self.next_id += 1;
        Ok(row.map(|row| self.join(row?, vector.transpose()?, number)))
    }

    fn join(&self, row: Row, apart: Option<Vec<f64>>, number: u128) -> Result<Joined> {
        let (body, vector) = match (row, apart) {
            (Row::Json(mut body), None) if body.is_object() => {
                let vector = self.field.take(&mut body, &self.vector_path)?;
                (Some(body), vector)
            }
            (Row::Json(body), apart) if body.is_object() => (Some(body), apart),
            (Row::Numbers(vector), None) => (None, Some(vector)),
            (Row::Json(array @ Value::Array(_)), None) => (None, cell::vector_in(&array)?),
            (_, None) => bail!("a row must be a JSON object, or an array of numbers"),
            (_, Some(_)) => bail!("the first file must hold documents, since --vectors is given"),
        };
        let document = self.identify(body, number)?;
        Ok(Joined {
            dimensions: vector.as_ref().map(Vec::len),
            document: match vector {
                Some(vector) => document.with_vector(&self.vector_path, input::narrow(&vector))?,
                None => document,
            },
        })
    }

    fn identify(&self, body: Option<Value>, number: u128) -> Result<Document> {
        let (mut body, path) = match (body, &self.id_path) {
            (Some(body), Some(path)) => (body, path),
            (body, _) => {
                let mut numbered = json!({"id": number.to_string()});
                for (name, value) in body
                    .into_iter()
                    .filter_map(|body| serde_json::from_value::<serde_json::Map<_, _>>(body).ok())
                    .flatten()
                {
                    ensure!(
                        name != "id",
                        "it has an id, and the first rows have none; pass --id-path /id"
                    );
                    numbered[name] = value;
                }
                return Ok(Document::new(number.to_string(), numbered));
            }
        };
        if let Some(Value::String(id)) = body
            .as_object_mut()
            .and_then(|properties| properties.shift_remove(ID_PROPERTY))
        {
            return Ok(Document::new(id, body));
        }
        // pandas turns a column of whole numbers into floats when one is missing.
        if let Some(id) = body.pointer_mut(path).filter(|id| id.is_f64())
            && let Some(whole) = id
                .as_f64()
                .filter(|float| float.fract() == 0.0 && float.abs() < 2_f64.powi(53))
        {
            *id = (whole as i64).into();
        }
        if let (true, Some(properties)) = (
            path != DEFAULT_ID_PATH && path.eq_ignore_ascii_case(DEFAULT_ID_PATH),
            body.as_object_mut(),
        ) {
            let rename = |(name, value): (String, _)| {
                (
                    if name == path[1..] {
                        "id".to_owned()
                    } else {
                        name
                    },
                    value,
                )
            };
            *properties = std::mem::take(properties).into_iter().map(rename).collect();
            return Ok(Document::from_json(body)?);
        }
        Ok(Document::with_id_at(path, body)?)
    }
}
