//! Finds the documents that meet some conditions. The property index narrows the candidates, and
//! any that are still uncertain are read and tested.

use std::time::{Duration, Instant};

use chainleaf_vectorindex::DocumentId;
use roaring::RoaringTreemap;

use super::needs::Needs;
use crate::index::property::lookup::Lookup;
use crate::index::property::reader::Candidates;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::query::sql::expr::Expr;
use crate::{FilterPlan, Result};

/// A request goes on past its deadline for this many items, so that it always makes progress.
const ITEMS_PER_CHECK: usize = 32;
/// Items that are slow do not take it further past its deadline than about this.
const OVERRUN_MAX: Duration = Duration::from_millis(20);
/// At first, a range of the property index is abandoned after this many reads.
pub(crate) const FIRST_READS_MAX: u64 = 1024;
/// Testing a document costs as much as this many reads of the index.
pub(crate) const READS_PER_DOCUMENT: u64 = 16;

/// When a request should return with what it has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Deadline(pub Option<Instant>);

impl Deadline {
    pub fn has_passed(self) -> bool {
        self.0.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Whether a loop that has handled `count` items should stop.
    pub fn stops_after(self, count: usize) -> bool {
        let overrun = self
            .0
            .filter(|_| count > 0)
            .and_then(|deadline| Instant::now().checked_duration_since(deadline));
        overrun
            .is_some_and(|overrun| count.is_multiple_of(ITEMS_PER_CHECK) || overrun > OVERRUN_MAX)
    }
}

/// Conditions, all of which must be true.
pub(crate) struct Predicate<'a> {
    reader: &'a PartitionReader<'a>,
    conditions: Vec<&'a Expr>,
    needs: Needs<'a>,
}

impl<'a> Predicate<'a> {
    pub fn new(reader: &'a PartitionReader<'a>, conditions: Vec<&'a Expr>) -> Self {
        Self {
            needs: Needs::of(&reader.indexes, conditions.iter().copied()),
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
        let passes = loaded.evaluate(|scope| {
            self.conditions
                .iter()
                .all(|condition| scope.holds(condition))
        })?;
        Ok(passes.then_some(loaded.stored))
    }

    /// The reads of the property index that find the candidates.
    pub fn lookup(&self) -> Lookup {
        let translator = self.reader.translator();
        let conditions = self.conditions.iter();
        Lookup::intersection(conditions.map(|condition| translator.translate(condition, true)))
    }

    /// The candidates from the property index, spending at most `reads_max` reads on any range. The
    /// flag says whether a range was abandoned because of that limit.
    pub fn look_up(&self, reads_max: u64) -> Result<(Candidates, bool)> {
        self.reader.look_up(&self.lookup(), reads_max)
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
        self.report(&candidates);
        Ok(candidates)
    }

    /// Records the plan in the statistics.
    pub fn report(&self, candidates: &Candidates) {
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
    }

    /// The candidates from the property index. A wide range is skipped if the other conditions
    /// leave few documents to test.
    pub fn candidates(&self) -> Result<Candidates> {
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
        // Returns whether to stop after the document.
        let mut take = |count: usize, document| -> Result<bool> {
            let passed = match candidates.exact {
                true => Some(document),
                false => self.apply(document)?,
            };
            let is_enough = passed.map_or(Ok(false), &mut visit)?;
            Ok(is_enough || deadline.stops_after(count + 1))
        };
        let Some(rows) = &candidates.rows else {
            for (count, document) in self.reader.scan(from..u64::MAX).enumerate() {
                let document = document?;
                let next = document.number.0 + 1;
                if take(count, document)? {
                    return self.reader.first_number_from(next);
                }
            }
            return Ok(None);
        };
        let mut numbers = rows.iter();
        numbers.advance_to(from);
        for (count, document) in self.reader.in_groups(numbers.map(DocumentId)).enumerate() {
            let document = document?;
            let next = document.number.0 + 1;
            if take(count, document)? {
                let mut later = rows.iter();
                later.advance_to(next);
                return Ok(later.next());
            }
        }
        Ok(None)
    }
}
