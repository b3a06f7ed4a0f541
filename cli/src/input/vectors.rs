//! A file that is read for its vectors alone, or for its lists of ids.

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::{Input, Place, Purpose, Reading, Row, Source, VectorField, Wanted, cell};

pub struct Vectors {
    pub input: Input,
    pub field: VectorField,
}

impl Vectors {
    /// If the rows are documents, the vector is looked for as [`VectorField::find`] does.
    pub fn open(
        source: Source,
        reading: &Reading,
        purpose: Purpose<'_>,
        wanted: &str,
    ) -> Result<Self> {
        let mut input = Input::open(source, reading, purpose)?;
        let id_path = match purpose {
            Purpose::Rows { id, .. } => id,
            _ => None,
        };
        let wanted = Wanted {
            path: wanted,
            is_named: false,
            in_documents: false,
            id_path,
        };
        let field = VectorField::find(&input, reading, wanted)?;
        let field = field.unwrap_or_else(|| VectorField::at(wanted.path, reading));
        field.prepare(&mut input);
        Ok(Self { input, field })
    }

    fn vector(&self, row: Row) -> Result<Vec<f64>> {
        let vector = match row {
            Row::Numbers(numbers) => Some(numbers),
            Row::Json(mut document) if document.is_object() => {
                self.field.take(&mut document, "")?
            }
            Row::Json(other) => cell::vector_in(&other, None)?,
        };
        vector.with_context(|| format!("there is no vector in {}", self.field.place))
    }

    /// As [`Input::next_row`].
    pub fn next_vector(&mut self) -> Result<Option<Result<Vec<f64>>>> {
        Ok(self.input.next_row()?.map(|row| self.vector(row?)))
    }

    /// An error has its place.
    pub fn next_ids(&mut self) -> Result<Option<Vec<String>>> {
        let whole = |number: f64| match number.fract() {
            0.0 => Ok(number.to_string()),
            _ => bail!("{number} is not an id; this may be a file of distances"),
        };
        let id = |value: &Value| match value {
            Value::String(text) => Ok(cell::id(
                text.strip_suffix(".0")
                    .filter(|whole| whole.parse::<u64>().is_ok())
                    .unwrap_or(text),
            )),
            Value::Number(number) if !number.is_f64() => Ok(number.to_string()),
            other => whole(
                other
                    .as_f64()
                    .context("an id must be a string or a whole number")?,
            ),
        };
        let next = self.input.next_row()?;
        let ids = |row: Result<Row>| {
            let row = row?;
            let list = match (&row, &self.field.place) {
                (Row::Json(json), Place::At(path)) => json.pointer(path).unwrap_or(json).as_array(),
                _ => None,
            };
            match list {
                Some(ids) => ids.iter().map(id).collect(),
                None => self
                    .vector(row)?
                    .into_iter()
                    .map(whole)
                    .collect::<Result<_>>(),
            }
        };
        next.map(ids)
            .transpose()
            .with_context(|| self.input.place())
    }
}
