//! The first step of a write: all the work that needs no lock.
//!
//! A [`Prepared`] document depends only on which paths have vector indexes, so it stays valid for a
//! long time, and a cluster's client can make one. Index entries depend on one partition's current
//! indexes, so [`Partition::prepare`] makes them just before the commit.

use std::sync::Arc;

use super::change::{Change, Effect};
use crate::document::detached::DetachedPaths;
use crate::document::encoding;
use crate::index::set::IndexSet;
use crate::index::{Entry, Index};
use crate::partition::Partition;
use crate::{Document, Error, Result};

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
        match self.backfill.report() {
            // Other replicas apply the same write, and their backfills may not have failed.
            Err(cause) if self.state.context.playback().is_some() => {
                tracing::warn!(%cause, "a backfill has failed, and is being tried again");
            }
            reported => reported?,
        }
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
