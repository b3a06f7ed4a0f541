//! Recognises the ways in which one JSON value holds many rows.

use anyhow::{Result, bail, ensure};

use super::outline::{Kind, Outline};
use crate::input::Purpose;
use crate::input::names::{is_id_name, is_vector_name, of_one_row, pointer_to};
use crate::input::notes::list;

/// An object with more properties than this is a map, whatever their names.
const RECORD_PROPERTIES_MAX: u64 = 4;

pub(super) type Member<'o> = (&'o str, &'o Outline);

pub(super) enum Form<'o> {
    /// An array of rows, or an object of rows or vectors by their ids.
    Rows(&'o Outline),
    /// An array or an object for each property. The first decides which rows there are.
    Parallel(Vec<Member<'o>>),
    /// What pandas calls `split`: the names of the columns, an array of cells for each row, and the index.
    Split {
        names: &'o Outline,
        cells: &'o Outline,
        index: Option<&'o Outline>,
    },
}

pub(super) struct Shape<'o> {
    pub path: String,
    pub form: Form<'o>,
    has_vectors: bool,
    /// The paths of the values beside the rows that are no part of them.
    pub left_out: Vec<String>,
}

fn members(object: &Outline) -> impl Iterator<Item = Member<'_>> + Clone {
    let children = object
        .children
        .iter()
        .filter(|_| object.kind == Kind::Object);
    children.map(|(name, child)| (name.as_str(), child))
}

/// The paths of the members of `object` that hold anything, and that are not `used`.
fn unused<'o>(
    object: &'o Outline,
    path: &'o str,
    used: &'o [&str],
) -> impl Iterator<Item = String> {
    let left = members(object).filter(|(name, child)| {
        (child.len > 0 || matches!(child.kind, Kind::Text | Kind::Number)) && !used.contains(name)
    });
    left.map(move |(name, _)| path.to_owned() + &pointer_to(name))
}

/// Whether `object`, which is called `name`, has vectors by their ids, and is not a record of several vectors.
fn is_map_of_vectors(name: &str, object: &Outline) -> bool {
    let length = object.children.first().map_or(0, |(_, first)| first.len);
    object.is_object_of(|child| child.is_vector() && child.len == length)
        && (object.len > 1 || is_vector_name(name))
        && (object.len > RECORD_PROPERTIES_MAX
            || !members(object)
                .any(|(key, _)| is_vector_name(key) && !key.ends_with(char::is_numeric)))
}

fn split(object: &Outline) -> Option<Form<'_>> {
    let names = object
        .child("columns")
        .filter(|names| names.is_array_of(|first| first.kind != Kind::Object))?;
    let cells = object
        .child("data")
        .filter(|cells| cells.is_array_of(|first| first.kind == Kind::Array))?;
    Some(Form::Split {
        names,
        cells,
        index: object.child("index").filter(|index| index.len == cells.len),
    })
}

/// The member of `object` that has a vector for each row.
fn vector_column(object: &Outline) -> Option<Member<'_>> {
    // Cohere puts the matrix in an object, under the name of its type of number.
    let unwrapped = members(object).map(|(name, child)| match &child.children[..] {
        [(_, only)]
            if child.kind == Kind::Object
                && is_vector_name(name)
                && only.is_array_of(Outline::is_vector) =>
        {
            (name, only)
        }
        _ => (name, child),
    });
    let columns = unwrapped.filter(|&(name, child)| {
        child.is_array_of(Outline::is_vector)
            || is_map_of_vectors(name, child)
            || child.is_array_of(|first| first.kind == Kind::Text)
                && of_one_row(name) == "embedding"
    });
    let is_alone =
        |&(_, child): &Member<'_>| child.kind == Kind::Array || columns.clone().count() == 1;
    columns
        .clone()
        .find(|(name, _)| is_vector_name(name))
        .or_else(|| columns.clone().find(is_alone))
}

fn parallel<'o>(
    object: &'o Outline,
    (lead_name, lead): Member<'o>,
    path: &str,
) -> Result<Form<'o>> {
    ensure!(
        object.len == object.children.len() as u64,
        "it has too many arrays; name one with --rows"
    );
    let mut columns = vec![(lead_name, lead)];
    // Chroma lists there which of its arrays are included.
    let others = members(object).filter(|&(name, child)| {
        name != lead_name && name != "included" && child.kind == lead.kind && child.len > 0
    });
    for (name, column) in others {
        let shares_ids = || members(column).any(|(key, _)| lead.child(key).is_some());
        let is_named_for_rows = is_id_name(name) || of_one_row(name) != name;
        match lead.kind {
            Kind::Array if column.len == lead.len => columns.push((name, column)),
            Kind::Array if is_named_for_rows => bail!(
                "{name:.40} has {} entries, and {lead_name:.40} has {}; to read one alone, pass --rows {path}{}",
                column.len,
                lead.len,
                pointer_to(lead_name)
            ),
            Kind::Object if is_named_for_rows || shares_ids() => columns.push((name, column)),
            _ => {}
        }
    }
    Ok(Form::Parallel(columns))
}

impl<'o> Shape<'o> {
    /// How `value`, which is called `name` and is at `path`, holds rows itself.
    fn at(value: &'o Outline, name: &str, path: &str) -> Result<Option<Self>> {
        // By default pandas writes an object for each column, whose keys number the rows.
        let is_column = |child: &Outline| {
            child.kind == Kind::Array && child.len > 0
                || members(child).next().is_some_and(|(key, _)| key == "0")
        };
        let id_column =
            members(value).find(|&(name, child)| is_id_name(of_one_row(name)) && is_column(child));
        let first_column = members(value).next().filter(|_| {
            value.len > 1
                && value.is_object_of(|child| child.kind == Kind::Object && is_column(child))
        });
        let first_names = value.children.first().map(|(_, first)| first.names_hash);
        let (form, has_vectors) = if value.kind == Kind::Array {
            if !value.is_array_of(|first| first.kind == Kind::Object || first.is_vector()) {
                return Ok(None);
            }
            (
                Form::Rows(value),
                value.is_array_of(|first| first.has_vector() || first.is_vector()),
            )
        } else if let Some(form) = split(value) {
            (form, true)
        } else if let Some(lead) = vector_column(value) {
            (parallel(value, lead, path)?, true)
        } else if is_map_of_vectors(name, value) {
            (Form::Rows(value), true)
        } else if let Some(lead) = id_column.or(first_column) {
            ensure!(
                lead.0 != "0",
                "its keys are numbers on both levels, so rows cannot be told from columns; save it with orient='split'"
            );
            (parallel(value, lead, path)?, false)
        } else if value.len > 1
            && value.is_object_of(|row| {
                row.kind == Kind::Object
                    && (row.has_vector() || Some(row.names_hash) == first_names)
            })
        {
            (Form::Rows(value), value.has_vector())
        } else {
            return Ok(None);
        };
        let used = match &form {
            Form::Rows(_) => Vec::from_iter(members(value).map(|(name, _)| name)),
            Form::Parallel(columns) => columns.iter().map(|&(name, _)| name).collect(),
            Form::Split { .. } => vec!["columns", "data", "index"],
        };
        let left_out = unused(value, path, &used).collect();
        Ok(Some(Self {
            path: path.to_owned(),
            form,
            has_vectors,
            left_out,
        }))
    }

    fn search(value: &'o Outline, name: &str, path: &str) -> Result<Vec<Self>> {
        let own = Self::at(value, name, path)?;
        if own.as_ref().is_some_and(|shape| shape.has_vectors) {
            return Ok(Vec::from_iter(own));
        }
        let mut found = Vec::new();
        for (name, child) in members(value) {
            for mut shape in Self::search(child, name, &(path.to_owned() + &pointer_to(name)))? {
                shape.left_out.extend(unused(value, path, &[name]));
                found.push(shape);
            }
        }
        Ok(
            if own.is_none() || found.iter().any(|shape| shape.has_vectors) {
                found
            } else {
                Vec::from_iter(own)
            },
        )
    }

    /// The one place within `root` that holds rows. Places with vectors come first.
    pub fn find(root: &'o Outline) -> Result<Option<Self>> {
        let mut found = Self::search(root, "", "")?;
        let is_like_a_document = root.has_vector()
            || members(root).any(|(name, child)| is_id_name(name) && child.len == 0);
        if is_like_a_document || found.iter().any(|shape| shape.has_vectors) {
            found.retain(|shape| shape.has_vectors);
        }
        ensure!(
            found.len() < 2,
            "the rows may be in {}; pass --rows with one of them",
            list(found.iter().map(|shape| &shape.path))
        );
        Ok(found.pop())
    }

    /// What the user has named with `--rows`.
    pub fn named(value: &'o Outline, path: &str) -> Result<Option<Self>> {
        if !value.is_object_of(Outline::is_vector) {
            return Self::at(value, "", path);
        }
        Ok(Some(Self {
            path: path.to_owned(),
            form: Form::Rows(value),
            has_vectors: true,
            left_out: Vec::new(),
        }))
    }

    /// Whether there is more than one row, and the rows have vectors.
    pub fn has_several_vectors(&self) -> bool {
        let rows = match &self.form {
            Form::Rows(rows) | Form::Split { cells: rows, .. } => rows,
            Form::Parallel(columns) => columns[0].1,
        };
        self.has_vectors && rows.len > 1
    }
}

/// Whether `root` is a single document, whatever it holds besides. The user may have named its id or its vector.
pub(super) fn is_one_document(root: &Outline, purpose: Purpose<'_>) -> bool {
    let (id_path, vector_path) = match purpose {
        Purpose::Rows { id, vector } => (id, vector),
        _ => (None, None),
    };
    let is_its_id =
        |(name, child): Member<'_>| child.len == 0 && id_path == Some(&pointer_to(name));
    let is_its_vector = |(name, child): Member<'_>| {
        let is_named = is_vector_name(name) && !is_map_of_vectors("", root);
        child.is_vector() && (is_named || vector_path == Some(&pointer_to(name)))
    };
    root.has_id || members(root).any(is_its_id) || members(root).any(is_its_vector)
}
