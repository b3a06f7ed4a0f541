//! Makes rows of a file's named arrays. One matrix gives bare vectors, and several arrays give documents.

use std::fs::File;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use chainleaf_docstore::Element;
use serde_json::Map;

use super::array::{Array, Item, Shape};
use super::{Matrix, place};
use crate::input::names::{is_column_name, of_one_row, pointer_to};
use crate::input::notes::{list, note};
use crate::input::options::Flag;
use crate::input::{Next, Reader, Reading, Row, Traits};

/// Each has a buffer. A file with more arrays of one length is a model, not a table.
const COLUMNS_MAX: usize = 32;

struct Column {
    name: String,
    array: Array,
    is_vector: bool,
}

struct Columns(Vec<Column>);

/// The positions of the arrays that have one entry for each row.
fn choose(file: &str, listed: &[(String, Result<Shape>)], reading: &Reading) -> Result<Vec<usize>> {
    let names = || list(listed.iter().map(|(name, _)| name));
    if let Some(wanted) = &reading.rows {
        reading.obey(Flag::Rows);
        let found = listed.iter().position(|(name, _)| *name == wanted[1..]);
        return Ok(vec![found.with_context(|| {
            format!("it has no array {}; it has {}", &wanted[1..], names())
        })?]);
    }
    let matrices = Vec::from_iter(listed.iter().filter_map(|(name, shape)| {
        Some((
            name,
            shape.as_ref().ok().filter(|shape| !shape.is_flat)?.rows,
        ))
    }));
    let Some(&(matrix, rows)) = matrices.first() else {
        ensure!(!listed.is_empty(), "it has no arrays");
        // An array that cannot be read says best why there is no matrix.
        let faulty = listed.iter().position(|(_, shape)| shape.is_err());
        ensure!(
            faulty.is_some() || listed.len() == 1,
            "none of {} is a matrix",
            names()
        );
        return Ok(vec![faulty.unwrap_or(0)]);
    };
    ensure!(
        matrices.len() <= COLUMNS_MAX && matrices.iter().all(|&(_, own)| own == rows),
        "the vectors may be in {}; pass --rows with one of them",
        list(matrices.iter().map(|(name, _)| name))
    );
    let mut chosen = Vec::new();
    for (at, (name, shape)) in listed.iter().enumerate() {
        let fault = match shape {
            Ok(shape) if shape.rows == rows && chosen.len() < COLUMNS_MAX => {
                chosen.push(at);
                continue;
            }
            Ok(shape) => format!("it has {} rows, and {matrix:.40} has {rows}", shape.rows),
            Err(fault) => fault.to_string(),
        };
        // Without its ids or labels, the rows would not be what the file means.
        let is_setting =
            fault.contains("0 axes") || !is_column_name(name) && !fault.contains("Python objects");
        ensure!(
            is_setting,
            "{name:.40}: {fault}. To read the vectors alone, pass --rows {matrix:.40}"
        );
        note(file, format_args!("leaving out {name:.40}: {fault}."));
    }
    Ok(chosen)
}

/// `locate` gives the file that has the listed array at a position, and the array's shape within that file.
pub(super) fn open(
    file: &str,
    listed: Vec<(String, Result<Shape>)>,
    reading: &Reading,
    mut locate: impl FnMut(usize, Shape) -> Result<(Rc<File>, Shape)>,
) -> Result<Box<dyn Reader>> {
    let chosen = choose(file, &listed, reading)?;
    let mut columns = Vec::<Column>::new();
    for (at, (name, shape)) in listed
        .into_iter()
        .enumerate()
        .filter(|(at, _)| chosen.contains(at))
    {
        let (file, shape) = shape
            .and_then(|shape| locate(at, shape))
            .with_context(|| format!("{name:.40}"))?;
        if chosen.len() == 1 {
            return Matrix::open(file, shape);
        }
        let name = of_one_row(&name).to_owned();
        ensure!(
            columns.iter().all(|other| other.name != name),
            "two arrays give the property {name:.40}"
        );
        columns.push(Column {
            name,
            array: Array::new(file, shape),
            is_vector: false,
        });
    }
    Ok(Box::new(Columns(columns)))
}

impl Reader for Columns {
    fn next(&mut self) -> Result<Next> {
        let mut properties = Vec::new();
        for Column {
            name,
            array,
            is_vector,
        } in &mut self.0
        {
            let Some(value) = array.next_value(*is_vector)? else {
                return Ok(None);
            };
            properties.push(
                value
                    .map(|value| (name.clone(), value))
                    .with_context(|| format!("{name:.40}")),
            );
        }
        let row = properties.into_iter().collect::<Result<Map<_, _>>>();
        Ok(Some(row.map(|row| Row::Json(row.into()))))
    }

    fn place(&self) -> String {
        place(&self.0[0].array)
    }

    fn traits(&self) -> Traits {
        Traits {
            total: Some(self.0[0].array.shape.rows),
            ..Traits::default()
        }
    }

    fn element(&self, path: &str) -> Element {
        let column = self
            .0
            .iter()
            .find(|column| pointer_to(&column.name) == path);
        match column.map(|column| column.array.shape.item) {
            Some(Item::Number(number)) => number.element(),
            _ => Element::F32,
        }
    }

    fn restart_with_vectors_at(&mut self, paths: &[String]) -> bool {
        for column in &mut self.0 {
            column.is_vector = paths.contains(&pointer_to(&column.name));
            column.array.rewind();
        }
        true
    }
}
