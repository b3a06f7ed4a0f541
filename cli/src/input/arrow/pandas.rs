//! The index of a data frame, as pandas stores it.

use arrow_schema::Schema;
use serde_json::{Map, Value};

use crate::input::names::is_id_name;
use crate::input::notes::note;

/// The column of an index that has no name.
const UNNAMED: &str = "__index_level_0__";

/// An index of evenly spaced numbers, which pandas keeps in the metadata alone.
#[derive(serde::Deserialize)]
pub(super) struct Range {
    name: Option<String>,
    start: i64,
    stop: Option<i64>,
    step: i64,
}

pub(super) enum Index {
    Absent,
    Range(Range),
    /// It is in the column [`UNNAMED`], and gives the ids unless another column is named like one.
    Column {
        gives_ids: bool,
    },
}

impl Range {
    fn has_length(&self, rows: u64) -> bool {
        let (step, sign) = (i128::from(self.step), i128::from(self.step.signum()));
        let length =
            |stop: i64| ((i128::from(stop) - i128::from(self.start) + step - sign) / step).max(0);
        step != 0
            && self
                .stop
                .is_none_or(|stop| length(stop) == i128::from(rows))
    }
}

impl Index {
    pub fn of(file: &str, schema: &Schema, rows: u64) -> Self {
        let has_ids = schema.fields().iter().any(|field| is_id_name(field.name()));
        if schema.field_with_name(UNNAMED).is_ok() {
            return Self::Column {
                gives_ids: !has_ids,
            };
        }
        let pandas = schema
            .metadata()
            .get("pandas")
            .and_then(|text| text.parse::<Value>().ok());
        let range = pandas.and_then(|pandas| {
            serde_json::from_value::<Range>(pandas["index_columns"][0].clone()).ok()
        });
        match range
            .filter(|range| range.name.is_some() || !has_ids && (range.start, range.step) != (0, 1))
        {
            Some(range) if range.has_length(rows) => Self::Range(range),
            Some(_) => {
                note(
                    file,
                    "ignoring the pandas index in its metadata, whose length does not fit the file.",
                );
                Self::Absent
            }
            None => Self::Absent,
        }
    }

    /// Whether it has no name, and becomes the property `id`.
    pub fn gives_ids(&self) -> bool {
        matches!(
            self,
            Self::Range(Range { name: None, .. }) | Self::Column { gives_ids: true }
        )
    }

    /// Gives the row at this position its label.
    pub fn apply(&self, columns: &mut Map<String, Value>, row: u64) {
        match self {
            Self::Absent => {}
            Self::Range(Range {
                name, start, step, ..
            }) => {
                let label = start.saturating_add(step.saturating_mul(row as i64));
                columns
                    .entry(name.as_deref().unwrap_or("id"))
                    .or_insert(label.into());
            }
            Self::Column { gives_ids } => {
                let label = columns.shift_remove(UNNAMED).filter(|_| *gives_ids);
                columns.extend(label.map(|label| ("id".to_owned(), label)));
            }
        }
    }
}
