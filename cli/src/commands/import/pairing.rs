//! Makes sure, before anything is written, that each document will get its own vector from `--vectors`.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use anyhow::{Result, bail, ensure};
use serde_json::Value;

use crate::input::json::mongo;
use crate::input::marker::{self, spelled_id};
use crate::input::names::is_id_name;
use crate::input::notes::{note, quietly};
use crate::input::{Input, Origin, Purpose, Reading, Row};
use crate::output::counted;

/// The ids of this many rows are compared one by one. Later rows are compared only through sums of
/// hashes.
const REMEMBERED_ROWS: u64 = 20_000;

fn hash(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

/// The values that might identify `row`, most likely first.
fn identifiers(row: &Value, purpose: Purpose<'_>) -> Vec<String> {
    let named = match purpose {
        Purpose::Rows { id: Some(path), .. } => row.pointer(path),
        Purpose::Labels => row.get("label"),
        _ => None,
    };
    let properties = row.as_object().into_iter().flatten();
    let alike = properties.filter(|(name, _)| is_id_name(name) || *name == marker::SHORT);
    let all = named
        .into_iter()
        .chain(row.get("id"))
        .chain(alike.map(|(_, value)| value));
    all.filter_map(|id| spelled_id(mongo::plain(id).as_ref().unwrap_or(id)))
        .collect()
}

/// A summary of the ids of a series of rows, for comparing its order with another's.
#[derive(Default)]
struct Order {
    /// The hashes of the identifiers of each of the first rows.
    first_rows: Vec<Vec<u64>>,
    /// Whether some row's id differs from its position. Ids that only count the rows say nothing
    /// about order.
    has_own_ids: bool,
    /// `set` sums the hashes of the ids, and so ignores order. `sequence` sums the hashes of (id,
    /// position) pairs.
    set: u64,
    sequence: u64,
}

impl Order {
    fn add(&mut self, ids: &[String], position: u64) {
        if position < REMEMBERED_ROWS {
            self.first_rows.push(ids.iter().map(hash).collect());
        }
        if let Some(id) = ids.first() {
            self.has_own_ids |= *id != position.to_string();
            self.set = self.set.wrapping_add(hash(id));
            self.sequence = self.sequence.wrapping_add(hash((id, position)));
        }
    }

    fn is_shuffle_of(&self, other: &Self) -> bool {
        self.set == other.set && self.sequence != other.sequence
    }

    /// Whether some row shares no id with the row at the same position in `other`, but shares one
    /// with a row at another position.
    fn is_shifted_against(&self, other: &Self) -> bool {
        let mut positions = HashMap::new();
        for (position, ids) in other.first_rows.iter().enumerate() {
            for &id in ids {
                // An id that appears in several rows identifies none of them.
                let known = positions.entry(id).or_insert(Some(position));
                known.take_if(|known| *known != position);
            }
        }
        let is_misplaced = |(own, theirs): (&Vec<u64>, &Vec<u64>)| {
            !own.iter().any(|id| theirs.contains(id))
                && own
                    .iter()
                    .any(|id| matches!(positions.get(id), Some(Some(_))))
        };
        self.has_own_ids
            && other.has_own_ids
            && self
                .first_rows
                .iter()
                .zip(&other.first_rows)
                .any(is_misplaced)
    }
}

/// The row counts and the ids of a group of files.
#[derive(Default)]
struct Census {
    first_name: String,
    /// How many rows each file has.
    rows: Vec<u64>,
    has_documents: bool,
    has_faults: bool,
    has_doubtful_header: bool,
    order: Order,
    /// The order of the `index` properties. An embedding service uses `index` to say which input
    /// each result is for, and may return results in any order.
    answers: Order,
    positions: Order,
}

impl Census {
    /// Unless `reads_ids` is set, the row count in a file's header is trusted, and the rows are not
    /// read.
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
        if self.rows.is_empty() {
            self.first_name.clone_from(&input.name);
        }
        self.has_documents |= !input.sample().is_empty() || input.is_empty();
        self.has_doubtful_header |= input.traits.has_doubtful_header;
        let is_identified =
            |row: &&Value| !identifiers(row, purpose).is_empty() || row["index"].is_u64();
        let has_ids = reads_ids && input.sample().iter().any(is_identified);
        if let Some(total) = input.traits.total.filter(|_| !has_ids) {
            self.rows.push(total);
            return Ok(());
        }
        let first = self.total();
        let mut position = first;
        while let Some(row) = input.next_row()? {
            self.has_faults |= row.is_err();
            // One entry that is not a label shows that the file is no list of labels.
            if self.has_faults && purpose == Purpose::Labels {
                break;
            }
            match row {
                Ok(Row::Json(row)) if has_ids => {
                    self.order.add(&identifiers(&row, purpose), position);
                    self.answers
                        .add(spelled_id(&row["index"]).as_slice(), position);
                    self.positions.add(&[position.to_string()], position);
                }
                _ => self.order.add(&[], position),
            }
            position += 1;
        }
        self.rows.push(position - first);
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

/// Checks that `documents` and `vectors` line up. Returns how to read `documents`: as lists of
/// labels, or else for `purpose`.
pub fn check<'a>(
    documents: &[Origin],
    vectors: &[Origin],
    reading: &Reading,
    purpose: Purpose<'a>,
) -> Result<Purpose<'a>> {
    let vectors = Census::of(vectors, reading, purpose, true)?;
    let has_ids = vectors.order.set != 0;
    let labels = Census::of(documents, reading, Purpose::Labels, has_ids)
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
        Some(labels) => match Census::of(documents, reading, purpose, has_ids) {
            Ok(rows) if rows.has_documents && rows.total() == vectors.total() => (rows, purpose),
            _ => (labels, Purpose::Labels),
        },
        None => (Census::of(documents, reading, purpose, has_ids)?, purpose),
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
        !own.order.is_shuffle_of(&vectors.order) && !own.order.is_shifted_against(&vectors.order),
        "{name} and {other} have the same ids in different orders, and rows are paired by position; sort both by id, or take the ids out of one"
    );
    ensure!(
        !vectors.answers.is_shuffle_of(&vectors.positions)
            || own.order.sequence == vectors.order.sequence && has_ids,
        "{other} is not in the order of its property index, and rows are paired by position; sort it by that"
    );
    Ok(purpose)
}
