//! Finds the documents that meet some conditions. The property index narrows the candidates, and
//! any that are still uncertain are read and tested.

use std::time::Instant;

use chainleaf_vectorindex::DocumentId;
use roaring::RoaringTreemap;

use crate::index::Index;
use crate::index::property::lookup::Lookup;
use crate::index::property::reader::Candidates;
use crate::index::set::IndexSet;
use crate::index::vector::PathIndex;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::query::sql::eval::{HeldVector, Scope};
use crate::query::sql::expr::Expr;
use crate::{FilterPlan, Result};

/// How many documents are read in one batch.
const GROUP_DOCUMENTS: usize = 32;
/// Testing a document costs as much as this many reads of the index.
pub(crate) const READS_PER_DOCUMENT: u64 = 16;

/// When a request should return with what it has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Deadline(pub Option<Instant>);

impl Deadline {
    pub fn has_passed(self) -> bool {
        self.0.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

/// Which of a document's indexed vectors some expressions read, and in which form.
pub(crate) struct VectorNeeds<'a> {
    /// The vectors that must be restored into the body as JSON, which is slow.
    restored: Vec<&'a PathIndex>,
    /// The vectors that `VectorDistance` reads directly.
    measured: Vec<&'a PathIndex>,
}

/// A document, with the vectors that some expressions read.
pub(crate) struct Loaded<'a> {
    pub stored: StoredDocument,
    vectors: Vec<HeldVector<'a>>,
}

impl Loaded<'_> {
    pub fn scope(&self) -> Scope<'_> {
        Scope {
            document: Some(&self.stored.body),
            vectors: &self.vectors,
            aggregates: &[],
        }
    }
}

impl<'a> VectorNeeds<'a> {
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
        Ok(Loaded { stored, vectors })
    }
}

/// Conditions, all of which must be true.
pub(crate) struct Predicate<'a> {
    reader: &'a PartitionReader<'a>,
    conditions: Vec<&'a Expr>,
    needs: VectorNeeds<'a>,
}

impl<'a> Predicate<'a> {
    pub fn new(reader: &'a PartitionReader<'a>, conditions: Vec<&'a Expr>) -> Self {
        Self {
            needs: VectorNeeds::of(&reader.indexes, conditions.iter().copied()),
            reader,
            conditions,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.conditions.is_empty()
    }

    /// `document`, if it passes.
    pub fn apply(&self, document: StoredDocument) -> Result<Option<StoredDocument>> {
        let loaded = self.needs.load(self.reader, document)?;
        let passes = self
            .conditions
            .iter()
            .all(|condition| loaded.scope().holds(condition));
        Ok(passes.then_some(loaded.stored))
    }

    /// The candidates from the property index, spending at most `reads_max` reads on any range. The
    /// flag says whether a range was abandoned because of that limit.
    pub fn look_up(&self, reads_max: u64) -> Result<(Candidates, bool)> {
        let translator = self.reader.translator();
        let lookup = Lookup::intersection(
            self.conditions
                .iter()
                .map(|condition| translator.translate(condition, true)),
        );
        self.reader.look_up(&lookup, reads_max)
    }

    /// Repeats a [`Self::look_up`] that abandoned a range, with no limit on reads, unless it is
    /// cheaper to test the candidates that it returned.
    pub fn refine(
        &self,
        (candidates, gave_up): (Candidates, bool),
        reads_max: u64,
    ) -> Result<Candidates> {
        let is_short = candidates
            .rows
            .as_ref()
            .is_some_and(|rows| rows.len() * READS_PER_DOCUMENT <= 4 * reads_max);
        let candidates = if gave_up && !is_short {
            self.look_up(u64::MAX)?.0
        } else {
            candidates
        };
        let mut stats = self.reader.stats();
        stats.filter = match (&candidates.rows, candidates.exact) {
            (None, true) => FilterPlan::None,
            (Some(_), true) => FilterPlan::Index,
            (Some(_), false) => FilterPlan::IndexAndDocuments,
            (None, false) => FilterPlan::AllDocuments,
        };
        stats.matches = candidates
            .rows
            .as_ref()
            .filter(|_| candidates.exact)
            .map(RoaringTreemap::len);
        Ok(candidates)
    }

    /// The candidates from the property index. A wide range is skipped if the other conditions
    /// leave few documents to test.
    pub fn candidates(&self) -> Result<Candidates> {
        const FIRST_READS_MAX: u64 = 1024;
        self.refine(self.look_up(FIRST_READS_MAX)?, FIRST_READS_MAX)
    }

    /// Calls `visit` on each match among `candidates`, in order from document number `from`, until
    /// `visit` returns true or the deadline passes. Returns the number to resume from, if any
    /// candidates remain.
    pub fn each(
        &self,
        candidates: &Candidates,
        from: u64,
        deadline: Deadline,
        mut visit: impl FnMut(StoredDocument) -> Result<bool>,
    ) -> Result<Option<u64>> {
        let mut documents: Box<dyn Iterator<Item = Result<StoredDocument>>> = match &candidates.rows
        {
            None => Box::new(self.reader.scan(from..u64::MAX)),
            Some(rows) => {
                let mut numbers = rows.iter();
                numbers.advance_to(from);
                Box::new(self.reader.in_groups(numbers.map(DocumentId)))
            }
        };
        let mut enough = false;
        for count in 0.. {
            let Some(document) = documents.next().transpose()? else {
                break;
            };
            if enough || (count > 0 && count % GROUP_DOCUMENTS == 0 && deadline.has_passed()) {
                return Ok(Some(document.number.0));
            }
            let passed = if candidates.exact {
                Some(document)
            } else {
                self.apply(document)?
            };
            enough = passed.map(&mut visit).transpose()?.unwrap_or(false);
        }
        Ok(None)
    }
}

impl PartitionReader<'_> {
    /// The documents with these numbers, in the same order, read a few at a time.
    pub fn in_groups(
        &self,
        mut numbers: impl Iterator<Item = DocumentId>,
    ) -> impl Iterator<Item = Result<StoredDocument>> {
        let mut group = Vec::new().into_iter();
        std::iter::from_fn(move || {
            if group.len() == 0 {
                match self.documents(&numbers.by_ref().take(GROUP_DOCUMENTS).collect::<Vec<_>>()) {
                    Ok(documents) => group = documents.into_iter(),
                    Err(error) => return Some(Err(error)),
                }
            }
            group.next().map(Ok)
        })
    }
}
