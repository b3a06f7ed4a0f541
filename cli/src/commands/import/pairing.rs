//! Makes sure, before anything is written, that each document will get its own vector from `--vectors`.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Result, bail, ensure};

use crate::input::marker::spelled_id;
use crate::input::notes::{note, quietly};
use crate::input::{Input, Origin, Purpose, Reading, Row};
use crate::output::counted;

/// What some files hold.
#[derive(Default)]
struct Census {
    first_name: String,
    /// How many rows each file has.
    rows: Vec<u64>,
    has_documents: bool,
    has_faults: bool,
    has_doubtful_header: bool,
    /// A hash of the ids in any order, and one of them in their order.
    id_set: u64,
    id_sequence: DefaultHasher,
}

impl Census {
    /// Unless `reads_ids` is set, it takes the word of a header for how many rows there are.
    fn of(
        files: &[Origin],
        reading: &Reading,
        purpose: Purpose<'_>,
        reads_ids: bool,
    ) -> Result<Self> {
        let mut census = Self::default();
        for origin in files {
            quietly(|| {
                census.add(
                    Input::open(origin.open()?, reading, purpose)?,
                    purpose,
                    reads_ids,
                )
            })?;
        }
        Ok(census)
    }

    fn add(&mut self, mut input: Input, purpose: Purpose<'_>, reads_ids: bool) -> Result<()> {
        let id_path = match purpose {
            Purpose::Rows { id: Some(path), .. } => path,
            _ => "/id",
        };
        if self.rows.is_empty() {
            self.first_name.clone_from(&input.name);
        }
        self.has_documents |= !input.sample().is_empty() || input.is_empty();
        self.has_doubtful_header |= input.traits.has_doubtful_header;
        let has_ids = reads_ids
            && input
                .sample()
                .iter()
                .any(|row| row.pointer(id_path).is_some());
        if let Some(total) = input.traits.total.filter(|_| !has_ids) {
            self.rows.push(total);
            return Ok(());
        }
        let mut rows = 0;
        while let Some(row) = input.next_row()? {
            rows += 1;
            self.has_faults |= row.is_err();
            if let Ok(Row::Json(row)) = row
                && let Some(id) = row.pointer(id_path).and_then(spelled_id)
            {
                let mut hasher = DefaultHasher::new();
                id.hash(&mut hasher);
                id.hash(&mut self.id_sequence);
                self.id_set = self.id_set.wrapping_add(hasher.finish());
            }
        }
        self.rows.push(rows);
        Ok(())
    }

    fn total(&self) -> u64 {
        self.rows
            .iter()
            .fold(0, |total, &rows| total.saturating_add(rows))
    }

    fn name(&self) -> String {
        match self.rows.len() - 1 {
            0 => self.first_name.clone(),
            more => format!(
                "{} with {}",
                self.first_name,
                counted(more as u64, "more file")
            ),
        }
    }
}

/// Says whether `documents` are lists of labels, or else are to be read for `purpose`.
pub fn check<'a>(
    documents: &[Origin],
    vectors: &[Origin],
    reading: &Reading,
    purpose: Purpose<'a>,
) -> Result<Purpose<'a>> {
    let vectors = Census::of(vectors, reading, purpose, true)?;
    let labels = Census::of(documents, reading, Purpose::Labels, false)
        .ok()
        .filter(|labels| labels.has_documents && !labels.has_faults);
    let (own, purpose) = match labels {
        Some(labels) if labels.total() == vectors.total() && labels.total() > 0 => {
            note(
                &labels.first_name,
                "each of its entries is the label of one vector.",
            );
            (labels, Purpose::Labels)
        }
        Some(labels) => match Census::of(documents, reading, purpose, false) {
            Ok(rows) if rows.has_documents && rows.total() == vectors.total() => (rows, purpose),
            _ => (labels, Purpose::Labels),
        },
        None => (
            Census::of(documents, reading, purpose, vectors.id_set != 0)?,
            purpose,
        ),
    };
    let (name, other, rows) = (own.name(), vectors.name(), own.total());
    ensure!(
        own.has_documents || own.has_faults,
        "{name} must hold documents or labels, since --vectors is given"
    );
    if rows != vectors.total() {
        let advice = match rows + 1 == vectors.total() && purpose != Purpose::Labels {
            true => ". If its first line is a row and not a header, pass --header no",
            false => "",
        };
        bail!(
            "{name} has {}, and {other} has {}{advice}",
            counted(rows, "row"),
            counted(vectors.total(), "vector")
        );
    }
    ensure!(
        !own.has_doubtful_header,
        "{name} has {}, and {other} has {}. If its first line is a header, pass --header yes",
        counted(rows + own.rows.len() as u64, "line"),
        counted(rows, "vector")
    );
    ensure!(
        own.rows.len() != vectors.rows.len() || own.rows == vectors.rows,
        "{name} and {other} have as many rows in all, but not file by file"
    );
    ensure!(
        own.id_set == 0
            || own.id_set != vectors.id_set
            || own.id_sequence.finish() == vectors.id_sequence.finish(),
        "{name} and {other} have the same ids in different orders, and rows are paired by position; sort both by id"
    );
    Ok(purpose)
}
