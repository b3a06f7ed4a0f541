//! Loads what some expressions read of a document, besides its record.

use crate::document::item::TIMESTAMP;
use crate::document::path::Path;
use crate::index::Index;
use crate::index::set::IndexSet;
use crate::index::vector::PathIndex;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::query::sql::eval::{self, HeldVector, Scope, Subject};
use crate::query::sql::expr::{Expr, Step};
use crate::{Language, Result};

pub(crate) struct Needs<'a> {
    /// The vectors that must be restored into the body as JSON, which is slow.
    restored: Vec<&'a PathIndex>,
    /// The vectors that `VectorDistance` reads directly.
    measured: Vec<&'a PathIndex>,
    reads_time: bool,
    languages: &'a [(Path, Language)],
}

/// A document, with all that some expressions read.
pub(crate) struct Loaded<'a> {
    pub stored: StoredDocument,
    vectors: Vec<HeldVector<'a>>,
    written_ms: Option<u64>,
    languages: &'a [(Path, Language)],
}

impl Loaded<'_> {
    /// Runs `work` in the document's scope. It fails if that passes a limit.
    pub fn evaluate<T>(&self, work: impl FnOnce(&Scope<'_>) -> T) -> Result<T> {
        let subject = Subject {
            id: &self.stored.id,
            body: &self.stored.body,
            vectors: &self.vectors,
            stamp: self.stored.stamp(self.written_ms),
            languages: self.languages,
        };
        eval::evaluate(&subject, work)
    }
}

impl<'a> Needs<'a> {
    pub fn of<'e>(indexes: &'a IndexSet, exprs: impl IntoIterator<Item = &'e Expr>) -> Self {
        let mut paths = Vec::new();
        exprs
            .into_iter()
            .for_each(|expr| expr.paths(&mut |steps, measured| paths.push((steps, measured))));
        let read_as = |wanted: bool| {
            let is_read = |index: &&PathIndex| {
                paths.iter().any(|&(steps, measured)| {
                    index.path.touches(steps) && (measured && index.path.is(steps)) == wanted
                })
            };
            indexes.vector_indexes().filter(is_read).collect()
        };
        Self {
            restored: read_as(false),
            measured: read_as(true),
            reads_time: paths
                .iter()
                .any(|(steps, _)| matches!(steps, [Step::Name(name)] if name == TIMESTAMP)),
            languages: &indexes.languages,
        }
    }

    pub fn reads_vectors(&self) -> bool {
        self.restores_vectors() || !self.measured.is_empty()
    }

    pub fn restores_vectors(&self) -> bool {
        !self.restored.is_empty()
    }

    /// [`Self::load`], for a document that has its vectors in its body, and may not be stored yet.
    pub fn adopt(&self, stored: StoredDocument, written_ms: Option<u64>) -> Loaded<'a> {
        let hold = |index: &&'a PathIndex| HeldVector {
            path: &index.path,
            metric: index.options().metric,
            vector: None,
        };
        Loaded {
            stored,
            vectors: self.measured.iter().map(hold).collect(),
            written_ms,
            languages: self.languages,
        }
    }

    pub fn load(
        &self,
        reader: &PartitionReader<'_>,
        mut stored: StoredDocument,
    ) -> Result<Loaded<'a>> {
        let hold = |index: &&'a PathIndex| {
            Ok(HeldVector {
                path: &index.path,
                metric: index.options().metric,
                vector: index.read_detached(reader, &stored)?,
            })
        };
        let vectors = self.measured.iter().map(hold).collect::<Result<_>>()?;
        for &index in &self.restored {
            reader.restore(index, &mut stored)?;
        }
        let written_ms = match self.reads_time {
            true => reader.written_ms(&stored)?,
            false => None,
        };
        Ok(Loaded {
            stored,
            vectors,
            written_ms,
            languages: self.languages,
        })
    }
}
