//! The first step of a write: all the work that needs no lock.
//!
//! A [`Prepared`] document depends only on which paths have vector indexes, so it stays valid for a
//! long time, and a cluster's client can make one. Index entries depend on one partition's current
//! indexes, so [`Partition::prepare`] makes them just before the commit.

use std::sync::Arc;

use serde_json::Value;

use super::change::{Change, Effect};
use crate::document::path::Path;
use crate::document::{encoding, vector_from_json, vector_to_json};
use crate::index::set::IndexSet;
use crate::index::{Entry, Index};
use crate::partition::Partition;
use crate::{Document, Element, Error, IndexOptions, InvalidDocument, InvalidVector, Result};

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
    fn detach(&self, document: &mut Document) -> Result<bool> {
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

/// A document that has been checked and encoded. See [`Collection::prepare`](crate::Collection::prepare).
#[derive(Debug)]
pub struct Prepared {
    /// The document's detached vectors are exactly the ones that indexes will store.
    pub(crate) document: Document,
    /// The encoded record, without its header.
    pub(crate) payload: Vec<u8>,
}

impl Prepared {
    pub(crate) fn new(mut document: Document, paths: &DetachedPaths) -> Result<Self> {
        paths.detach(&mut document)?;
        Ok(Self {
            payload: encode(&document)?,
            document,
        })
    }

    /// Encodes a document that is already stored, and so is not subject to the size limit.
    pub(crate) fn unchecked(document: Document) -> Result<Self> {
        let payload = encoding::encode_any_size(&document.id, &document.body);
        Ok(Self {
            payload: payload.map_err(|cause| document.refuse(cause))?,
            document,
        })
    }

    /// Detaches exactly the vectors at `paths`. The document is encoded again only if an index on
    /// one of its vectors has been added or dropped.
    fn conform(&mut self, paths: &DetachedPaths) -> Result<()> {
        if paths.detach(&mut self.document)? {
            self.payload = encode(&self.document)?;
        }
        Ok(())
    }

    /// The document, with `null` in its body for each indexed vector.
    pub fn document(&self) -> &Document {
        &self.document
    }

    /// About how many bytes the document adds to a batch.
    pub fn bytes(&self) -> usize {
        const HEADER_BYTES_MIN: usize = 2;
        let vectors = self.document.vectors.iter();
        let vector_bytes: usize = vectors.map(|(_, vector)| size_of_val(&vector[..])).sum();
        HEADER_BYTES_MIN + self.payload.len() + vector_bytes
    }

    /// The indexed vector at `path`. A caller that has its own copy can take this one out to save
    /// memory, and put it back before the write. The write validates the vector again.
    pub fn vector_mut(&mut self, path: &str) -> Option<&mut Vec<f32>> {
        let mut vectors = self.document.vectors.iter_mut();
        vectors
            .find(|(other, _)| other.as_str() == path)
            .map(|(_, vector)| vector)
    }
}

fn encode(document: &Document) -> Result<Vec<u8>> {
    encoding::encode(&document.id, &document.body).map_err(|cause| document.refuse(cause))
}

impl IndexSet {
    /// Each index's entry for `document`. The entry is `None` if the index is inactive, or if
    /// `is_wanted` rejects the index's position in the set.
    pub fn entries(
        &self,
        document: &Document,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Result<Vec<Option<Entry>>> {
        let entry = |(at, index): (usize, &Arc<dyn Index>)| match is_wanted(at)
            && self.is_active(&**index)
        {
            true => index.prepare(document),
            false => Ok(None),
        };
        self.all().iter().enumerate().map(entry).collect()
    }

    fn prepare(&self, changes: &mut [Change]) -> Result<()> {
        for change in changes.iter_mut() {
            if let Effect::Upsert(prepared) = &mut change.effect {
                prepared.conform(&self.detached_paths)?;
            }
            if let Some(prepared) = change.prepared() {
                change.entries = self.entries(&prepared.document, |_| true)?;
            }
        }
        for (at, index) in self.all().iter().enumerate() {
            let entries = changes
                .iter_mut()
                .filter_map(|change| change.entries.get_mut(at)?.as_mut());
            let entries: Vec<_> = entries.collect();
            if !entries.is_empty() {
                index.wait_for_backlog()?;
                index.precompute(entries)?;
            }
        }
        Ok(())
    }
}

impl Partition {
    /// Computes the index entries of `changes`, and waits for any back-pressure. Returns the set of
    /// indexes that the entries are for, to be passed to [`Self::lock`].
    pub fn prepare(&self, changes: &mut [Change]) -> Result<Arc<IndexSet>> {
        self.backfill.report()?;
        loop {
            let indexes = self.state.indexes();
            match indexes.prepare(changes) {
                // An index that has been dropped meanwhile can return any error, so retry without
                // it.
                Err(error)
                    if !matches!(error, Error::InvalidDocument { .. })
                        && !self.state.indexes().takes_entries_of(&indexes) => {}
                outcome => return outcome.map(|()| indexes),
            }
        }
    }
}
