//! Finds the documents that meet some conditions: by the property index as far as it can tell, and
//! by reading them beyond that.

use std::time::Instant;

use chainleaf_vectorindex::DocumentId;
use roaring::RoaringTreemap;

use super::layout::{Layout, PathIndex};
use super::read::{Stored, View};
use crate::properties::{Answer, Lookup, Reader, Translator};
use crate::sql::distance::HeldVector;
use crate::sql::eval::Scope;
use crate::sql::expr::Expr;
use crate::{FilterPlan, Result};

/// The documents that are read together.
const GROUP_DOCUMENTS: usize = 32;
/// Testing a document costs as much as this many reads of the index.
pub(super) const READS_PER_DOCUMENT: u64 = 16;

/// When a request should return with what it has.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Deadline(pub Option<Instant>);

impl Deadline {
    pub fn has_passed(self) -> bool {
        self.0.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

/// Which of a document's indexed vectors some expressions read, and in which form.
pub(super) struct Needs<'a> {
    /// As JSON, which is slow to make.
    restored: Vec<&'a PathIndex>,
    /// For `VectorDistance`.
    measured: Vec<&'a PathIndex>,
}

/// A document with what some expressions need of it.
pub(super) struct Loaded<'a> {
    pub stored: Stored,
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

impl<'a> Needs<'a> {
    pub fn of<'e>(layout: &'a Layout, exprs: impl IntoIterator<Item = &'e Expr>) -> Self {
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
            layout.indexes.iter().filter(is_read).collect()
        };
        Self {
            restored: read_as(false),
            measured: read_as(true),
        }
    }

    pub fn load(&self, view: &View<'_>, mut stored: Stored) -> Result<Loaded<'a>> {
        let hold = |index: &&'a PathIndex| {
            Ok(HeldVector {
                path: &index.path,
                metric: index.index.options().metric,
                vector: view.indexed(index, &stored)?,
            })
        };
        let vectors = self.measured.iter().map(hold).collect::<Result<_>>()?;
        for index in &self.restored {
            view.restore(index, &mut stored)?;
        }
        Ok(Loaded { stored, vectors })
    }
}

/// Conditions, all of which must be true.
pub(super) struct Test<'a> {
    view: &'a View<'a>,
    conditions: Vec<&'a Expr>,
    needs: Needs<'a>,
}

impl<'a> Test<'a> {
    pub fn new(view: &'a View<'a>, conditions: Vec<&'a Expr>) -> Self {
        Self {
            needs: Needs::of(&view.layout, conditions.iter().copied()),
            view,
            conditions,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.conditions.is_empty()
    }

    /// `document`, if it passes.
    pub fn apply(&self, document: Stored) -> Result<Option<Stored>> {
        let loaded = self.needs.load(self.view, document)?;
        let passes = self
            .conditions
            .iter()
            .all(|condition| loaded.scope().holds(condition));
        Ok(passes.then_some(loaded.stored))
    }

    /// What the index knows of the matches, if it spends at most `reads_max` on any range; and
    /// whether it could tell more with no such limit.
    pub fn look_up(&self, reads_max: u64) -> Result<(Answer, bool)> {
        let translator = self.view.translator();
        let lookup = Lookup::intersection(
            self.conditions
                .iter()
                .map(|condition| translator.translate(condition, true)),
        );
        self.view.look_up(&lookup, reads_max)
    }

    /// Goes on from [`Self::look_up`], unless it is cheaper to test the documents that it left.
    pub fn refine(&self, (answer, gave_up): (Answer, bool), reads_max: u64) -> Result<Answer> {
        let is_short = answer
            .rows
            .as_ref()
            .is_some_and(|rows| rows.len() * READS_PER_DOCUMENT <= 4 * reads_max);
        let answer = if gave_up && !is_short {
            self.look_up(u64::MAX)?.0
        } else {
            answer
        };
        let mut stats = self.view.stats();
        stats.filter = match (&answer.rows, answer.exact) {
            (None, true) => FilterPlan::None,
            (Some(_), true) => FilterPlan::Index,
            (Some(_), false) => FilterPlan::IndexAndDocuments,
            (None, false) => FilterPlan::AllDocuments,
        };
        stats.matches = answer
            .rows
            .as_ref()
            .filter(|_| answer.exact)
            .map(RoaringTreemap::len);
        Ok(answer)
    }

    /// As much as the index knows of the matches, or enough to leave few documents to test.
    pub fn candidates(&self) -> Result<Answer> {
        const FIRST_READS_MAX: u64 = 1024;
        self.refine(self.look_up(FIRST_READS_MAX)?, FIRST_READS_MAX)
    }

    /// Gives `visit` each match among `candidates` whose number is `from` or more, in order, until it
    /// says that it has enough or the deadline passes. Returns the number to go on from, if any is left.
    pub fn each(
        &self,
        candidates: &Answer,
        from: u64,
        deadline: Deadline,
        mut visit: impl FnMut(Stored) -> Result<bool>,
    ) -> Result<Option<u64>> {
        let mut documents: Box<dyn Iterator<Item = Result<Stored>>> = match &candidates.rows {
            None => Box::new(self.view.scan(from..u64::MAX)),
            Some(rows) => {
                let mut numbers = rows.iter();
                numbers.advance_to(from);
                Box::new(self.view.in_groups(numbers.map(DocumentId)))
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

impl View<'_> {
    pub fn translator(&self) -> Translator<'_> {
        Translator {
            rules: &self.layout.rest.properties,
            vector_paths: self
                .layout
                .indexes
                .iter()
                .map(|index| &index.path)
                .collect(),
        }
    }

    pub fn look_up(&self, lookup: &Lookup, reads_max: u64) -> Result<(Answer, bool)> {
        let mut reader = Reader {
            snapshot: &self.snapshot,
            postings: &self.partition.properties,
            collection: &self.partition.name,
            reads_max,
            reads: 0,
            gave_up: false,
        };
        let mut answer = reader.answer(lookup)?;
        if let Some(rows) = &mut answer.rows {
            let unlisted = reader.unlisted()?;
            answer.exact &= unlisted.is_empty();
            *rows |= unlisted;
        }
        self.stats().posting_reads += reader.reads;
        Ok((answer, reader.gave_up))
    }

    /// The documents with these numbers, in the same order, read a few at a time.
    pub fn in_groups(
        &self,
        mut numbers: impl Iterator<Item = DocumentId>,
    ) -> impl Iterator<Item = Result<Stored>> {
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
