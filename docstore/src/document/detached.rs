//! Moves a document's indexed vectors out of its body.

use serde_json::Value;

use super::path::Path;
use super::{vector_from_json, vector_to_json};
use crate::{Document, Element, IndexOptions, InvalidDocument, InvalidVector, Result};

/// The paths whose vectors are stored in an index instead of in the document's record, each with
/// that index's options.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct DetachedPaths(Vec<(Path, IndexOptions)>);

impl<'a> FromIterator<(&'a Path, &'a IndexOptions)> for DetachedPaths {
    fn from_iter<I: IntoIterator<Item = (&'a Path, &'a IndexOptions)>>(paths: I) -> Self {
        let owned = paths
            .into_iter()
            .map(|(path, options)| (path.clone(), options.clone()));
        Self(owned.collect())
    }
}

impl DetachedPaths {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Path, IndexOptions)> {
        self.0.iter()
    }

    /// Adds `path`, unless it overlaps a path that is already listed.
    pub fn add(&mut self, path: Path, options: IndexOptions) {
        if !self.0.iter().any(|(other, _)| other.overlaps(&path)) {
            self.0.push((path, options));
        }
    }

    /// Validates the vectors at these paths and moves them out of the body. Any detached vector at
    /// another path is moved into the body. Returns whether the body changed.
    pub fn detach(&self, document: &mut Document) -> Result<bool> {
        let mut is_changed = false;
        for (path, options) in &self.0 {
            if document.detached_vector(path).is_none()
                && let Some(value) = path.get(&document.body).filter(|value| !value.is_null())
            {
                let vector = vector_from_json(value).ok_or_else(|| {
                    document.refuse(InvalidDocument::NotAVector(path.to_string()))
                })?;
                path.set(&mut document.body, Value::Null);
                document.vectors.push((path.clone(), vector));
                is_changed = true;
            }
            if let Some(vector) = document.detached_vector(path) {
                options
                    .admit(vector)
                    .map_err(|cause| document.refuse_vector(path, cause))?;
            }
        }
        let has_no_index =
            |(path, _): &mut (Path, _)| self.0.iter().all(|(other, _)| other != path);
        for (path, vector) in Vec::from_iter(document.vectors.extract_if(.., has_no_index)) {
            if let Some(position) = vector.iter().position(|value| !value.is_finite()) {
                let value = vector[position];
                return Err(
                    document.refuse_vector(&path, InvalidVector::NotFinite { position, value })
                );
            }
            path.set(&mut document.body, vector_to_json(&vector, Element::F32));
            is_changed = true;
        }
        Ok(is_changed)
    }
}
