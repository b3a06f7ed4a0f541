//! The two layouts in which `export` writes documents to Parquet.

use anyhow::{Context, Result};
use arrow_schema::Schema;
use serde_json::{Map, Value};

use crate::input::json::parse;
use crate::input::marker;
use crate::input::names::steps;

/// A file with this key has the columns `id` and `document`, which is JSON, and one for the vectors
/// at each path. The value is the paths, in that order.
pub const DOCUMENTS_KEY: &str = "chainleaf.vector_paths";
/// A file with this key has a column for each property. The value is a [`Columns`].
pub const COLUMNS_KEY: &str = "chainleaf.columns";

/// The columns that are not simply a property. In the others, a null cell is a property that is missing.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Columns {
    /// The documents' ids, unless the property `id` shows them all.
    pub id: Option<String>,
    /// A JSON object of the properties that their columns do not give back exactly.
    pub exact: Option<String>,
    /// Those whose values are JSON text.
    pub json: Vec<String>,
    /// The path of each vector index, and its column.
    pub vectors: Vec<(String, String)>,
}

pub(super) enum Layout {
    /// The path of each vector index, and its column.
    Documents(Vec<(String, String)>),
    Columns(Columns),
}

fn parse_text(file: &str, cell: &Value) -> Result<Value> {
    parse::value(
        file,
        cell.as_str().context("a cell is not text")?.as_bytes(),
    )
}

impl Layout {
    pub fn of(schema: &Schema) -> Option<Self> {
        if let Some(text) = schema.metadata().get(COLUMNS_KEY) {
            return serde_json::from_str(text).ok().map(Self::Columns);
        }
        let paths: Vec<String> =
            serde_json::from_str(schema.metadata().get(DOCUMENTS_KEY)?).ok()?;
        let names = schema
            .fields()
            .iter()
            .skip(2)
            .map(|field| field.name().clone());
        Some(Self::Documents(paths.into_iter().zip(names).collect()))
    }

    fn vectors(&self) -> &[(String, String)] {
        let (Self::Documents(vectors) | Self::Columns(Columns { vectors, .. })) = self;
        vectors
    }

    pub fn vector_column(&self, path: &str) -> Option<&str> {
        let mut vectors = self.vectors().iter();
        vectors.find_map(|(own, name)| (own == path).then_some(&**name))
    }

    /// The document of a row, with its id marked. Columns that were added after the export become properties.
    pub fn reassemble(&self, file: &str, mut cells: Map<String, Value>) -> Result<Value> {
        let mut vectors = Vec::new();
        for (path, name) in self.vectors() {
            // A column of the property's own name holds the vector in its place already.
            if matches!(self, Self::Documents(_)) || steps(path) != [&**name] {
                vectors.extend(
                    cells
                        .shift_remove(name)
                        .filter(|vector| !vector.is_null())
                        .map(|vector| (path, vector)),
                );
            }
        }
        let (id, mut document) = match self {
            Self::Documents(_) => {
                let mut take = |name| cells.shift_remove(name).context("a column is missing");
                let (id, mut document) = (take("id")?, parse_text(file, &take("document")?)?);
                document
                    .as_object_mut()
                    .context("the document is no object")?
                    .extend(cells);
                (Some(id), document)
            }
            Self::Columns(columns) => {
                cells.retain(|_, cell| !cell.is_null());
                let [id, exact] =
                    [&columns.id, &columns.exact].map(|name| cells.shift_remove(name.as_ref()?));
                for name in &columns.json {
                    if let Some(cell) = cells.get_mut(name) {
                        *cell = parse_text(file, cell)?;
                    }
                }
                if let Some(Value::Object(exact)) =
                    exact.map(|cell| parse_text(file, &cell)).transpose()?
                {
                    cells.extend(exact);
                }
                (id.or_else(|| cells.get("id").cloned()), cells.into())
            }
        };
        for (path, vector) in vectors {
            let place = document
                .pointer_mut(path)
                .context("a vector has no place in its document")?;
            // A value that is still there has more digits than the column.
            if place.is_null() {
                *place = vector;
            }
        }
        marker::mark(
            &mut document,
            &id.as_ref()
                .and_then(marker::spelled_id)
                .context("it has no id")?,
        );
        Ok(document)
    }
}
