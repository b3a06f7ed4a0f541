//! The plans that read the values of one property from the property index, in order.
//!
//! A sort reads the documents of each value in turn, and stops once it has enough rows. A count by
//! group reads no document. The index does not have the whole of a long string, an array or an object,
//! so all the documents of such a value are read, and the collector tells them apart.

use chainleaf_vectorindex::DocumentId;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::collector::{Collector, Window};
use super::sorted::{Bookmark, without_document};
use super::statement::{Execution, Place};
use crate::Result;
use crate::document::order::Type;
use crate::document::sort_key::{self, UNDEFINED};
use crate::index::property::lookup::{Span, every_value};
use crate::index::property::reader::Candidates;
use crate::index::property::term;
use crate::query::plan::predicate::{FIRST_READS_MAX, READS_PER_DOCUMENT};
use crate::query::sql::aggregate::Aggregate;
use crate::query::sql::grouping::Grouping;

/// A sort scans the documents if it needs more than one in this many, since a scan reads each page once.
const DOCUMENTS_PER_SORTED_ROW: u64 = 4;
/// If more documents than this have to be read to find a minimum or a maximum, all are scanned.
const EXTREME_DOCUMENTS_MAX: u64 = 256;

/// Documents that are too large to be indexed are read at once, with no regard to the deadline or the
/// size of the response. So with more than this many, or with a join, a scan is used.
const UNINDEXED_DOCUMENTS_MAX: u64 = 2;

/// Where the reading of the index resumes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexPosition {
    /// The value as the index encodes it, or [`UNDEFINED`] for the documents that lack the property.
    value: Vec<u8>,
    /// How many rows or groups the earlier responses had.
    found: u64,
}

pub(super) struct IndexPlan {
    path: Vec<u8>,
    descending: bool,
    /// The values that the filter allows, if it names the property.
    span: Option<Span>,
    candidates: Candidates,
    /// Whether a range of the filter was too wide to be read at first.
    is_provisional: bool,
}

impl IndexPlan {
    fn among(&self, rows: RoaringTreemap) -> Candidates {
        Candidates {
            rows: Some(match &self.candidates.rows {
                Some(candidates) => rows & candidates,
                None => rows,
            }),
            exact: self.candidates.exact,
        }
    }
}

/// The value that the index encodes as `encoded`, if that is known exactly. It may be undefined.
fn exact_value(encoded: &[u8]) -> Option<Option<Value>> {
    match encoded {
        [UNDEFINED] => Some(None),
        _ => term::exact_value(encoded).map(Some),
    }
}

/// Whether the aggregates need only the number of rows.
fn only_counts(grouping: &Grouping) -> bool {
    (grouping.aggregates.iter()).all(|(_, argument)| argument.as_constant().is_some())
}

impl Execution<'_> {
    /// Answers aggregates that have no `GROUP BY`, if each is of a constant, or is the `MIN` or `MAX` of
    /// an indexed property. Returns whether it could.
    pub(super) fn aggregate_by_index(&mut self, collector: &mut Collector<'_>) -> Result<bool> {
        let statement = self.statement;
        let Some(grouping) = (statement.grouping.as_ref())
            .filter(|_| statement.is_one_group() && statement.joins.is_empty())
        else {
            return Ok(false);
        };
        let translator = self.reader.translator();
        let mut paths = Vec::new();
        for (aggregate, argument) in &grouping.aggregates {
            match (aggregate, translator.path_of(argument)) {
                (Aggregate::Min | Aggregate::Max, Some(path)) => paths.push(path),
                _ if argument.as_constant().is_some() => {}
                _ => return Ok(false),
            }
        }
        let candidates = self.take_candidates()?;
        self.cache.candidates = Some(candidates.clone());
        let candidates = &candidates;
        if !candidates.exact || !paths.is_empty() && !self.reader.unindexed_documents()?.is_empty()
        {
            return Ok(false);
        }
        let mut extremes = RoaringTreemap::new();
        for path in &paths {
            match self.extreme_documents(path, candidates)? {
                Some(documents) => extremes |= documents,
                None => return Ok(false),
            }
        }
        // The extreme documents are added as rows, and all the others only as a count.
        let others = self.count(candidates)? - extremes.len();
        without_document(|scope| {
            collector.add_to_group(Vec::new(), || grouping.start_for(scope), scope, others)
        });
        self.take_all(extremes, true, collector)?;
        Ok(true)
    }

    fn count(&self, candidates: &Candidates) -> Result<u64> {
        match &candidates.rows {
            Some(rows) => Ok(rows.len()),
            None => Ok(self.reader.counts()?.documents),
        }
    }

    /// Some candidates that include those with the least and the greatest value at `path`. `None` if
    /// scanning the candidates is quicker than finding those.
    fn extreme_documents(
        &self,
        path: &[u8],
        candidates: &Candidates,
    ) -> Result<Option<RoaringTreemap>> {
        let span = self
            .predicate
            .lookup()
            .span_at(path)
            .unwrap_or_else(every_value);
        let mut extremes = RoaringTreemap::new();
        for descending in [false, true] {
            let mut values = self.reader.values(path, span.clone(), None, descending);
            let mut reads_left = self.count(candidates)?.saturating_mul(READS_PER_DOCUMENT);
            while let Some((value, mut rows)) = values.next_value()? {
                candidates
                    .rows
                    .iter()
                    .for_each(|candidates| rows &= candidates);
                let is_truncated =
                    value.first() == Some(&(Type::String as u8)) && exact_value(&value).is_none();
                if reads_left == 0 || is_truncated && rows.len() > EXTREME_DOCUMENTS_MAX {
                    return Ok(None);
                }
                reads_left -= 1;
                extremes.extend(rows.iter().take(if is_truncated { usize::MAX } else { 1 }));
                if !rows.is_empty() {
                    break;
                }
            }
        }
        Ok(Some(extremes))
    }

    /// Collects the rows of a few documents, whatever the deadline. They are tested unless `all_match`.
    fn take_all(
        &mut self,
        rows: RoaringTreemap,
        all_match: bool,
        collector: &mut Collector<'_>,
    ) -> Result<()> {
        let candidates = Candidates {
            rows: Some(rows),
            exact: all_match,
        };
        let deadline = std::mem::take(&mut self.deadline);
        let outcome = self.rows_of(
            &candidates,
            &Place::default(),
            &mut |row, ordinal, joined| {
                collector.take(row, ordinal, joined);
                false
            },
        );
        self.deadline = deadline;
        outcome.map(drop)
    }

    /// The plan that reads the index in order, if that is possible, and either `is_required` or quicker
    /// than a scan.
    pub(super) fn index_plan(
        &mut self,
        window: &Window,
        is_required: bool,
    ) -> Result<Option<IndexPlan>> {
        let statement = self.statement;
        let keys = statement.sort_keys();
        let Some(path) = keys
            .first()
            .and_then(|key| self.reader.translator().path_of(&key.expr))
        else {
            return Ok(None);
        };
        let is_counted = statement.grouping.as_ref().is_some_and(only_counts)
            && keys.len() == 1
            && statement.joins.is_empty();
        let (candidates, is_provisional) = match self.cache.candidates.take() {
            Some(known) => (known, false),
            None if is_counted => (self.predicate.candidates()?, false),
            None => self.predicate.look_up(FIRST_READS_MAX)?,
        };
        let matches = self.count(&candidates)?;
        let documents = self.reader.counts()?.documents;
        let scan_reads = matches.saturating_mul(READS_PER_DOCUMENT);
        let unindexed_max = if statement.joins.is_empty() {
            UNINDEXED_DOCUMENTS_MAX
        } else {
            0
        };
        let is_quicker = if is_required {
            true
        } else if self.reader.unindexed_documents()?.len() > unindexed_max {
            false
        } else if is_counted && candidates.exact {
            scan_reads >= documents || !self.reader.may_have_more_postings(&path, scan_reads)?
        } else {
            window.count < matches / DOCUMENTS_PER_SORTED_ROW
                && window.count.saturating_mul(documents / matches) < scan_reads
        };
        self.predicate.report(&candidates);
        if !is_quicker {
            self.cache.candidates = Some(candidates).filter(|_| !is_provisional);
            return Ok(None);
        }
        Ok(Some(IndexPlan {
            span: self.predicate.lookup().span_at(&path),
            path,
            descending: keys[0].descending,
            candidates,
            is_provisional,
        }))
    }

    /// The value and the place at which the rows after the window's start begin.
    fn start_of(&self, plan: &IndexPlan, window: &Window) -> Result<(Option<Vec<u8>>, Place)> {
        let Some(after) = &window.after else {
            return Ok((None, Place::default()));
        };
        let flip = if plan.descending { u8::MAX } else { 0 };
        let value = term::of_sort_key(&Vec::from_iter(after.iter().map(|byte| byte ^ flip)));
        let mut place = Place::default();
        if self.statement.order.len() == 1
            && exact_value(&value).is_some()
            && let Some(ordinal) = after.get(value.len()..).and_then(<[u8]>::first_chunk)
        {
            place.document = self.reader.number_from(u64::from_be_bytes(*ordinal))?;
        }
        Ok((Some(value), place))
    }

    pub(super) fn read_in_order(
        &mut self,
        mut plan: IndexPlan,
        from: &Bookmark,
        collector: &mut Collector<'_>,
    ) -> Result<Option<Bookmark>> {
        let reader = self.reader;
        let (start, mut place, found) = match &from.in_index {
            Some(IndexPosition { value, found }) => {
                (Some(value.clone()), from.place.clone(), *found)
            }
            None => self
                .start_of(&plan, collector.window)
                .map(|(start, place)| (start, place, 0))?,
        };
        let wanted = collector.window.count.saturating_sub(found);

        // The documents that lack the property come before the least value.
        let starts_undefined = start.as_deref() == Some(&[UNDEFINED]);
        let mut has_undefined =
            plan.span.is_none() && (plan.descending || start.is_none() || starts_undefined);
        let span = plan.span.clone().unwrap_or_else(every_value);
        let mut values = reader.values(&plan.path, span, start.as_deref(), plan.descending);
        let mut next = None;
        let reads_before = reader.stats().document_reads;
        for count in 0.. {
            let defined = match has_undefined && !plan.descending {
                true => None,
                false => values.next_value()?,
            };
            let (value, rows) = match defined {
                Some(defined) => defined,
                None if std::mem::take(&mut has_undefined) => {
                    (vec![UNDEFINED], self.lacking(&plan.path)?)
                }
                None => break,
            };
            if Some(&value) != start.as_ref() {
                place = Place::default();
            }
            // The rows of one value may come in any order, so a value that was begun is finished.
            if collector.count() >= wanted && place == Place::default() {
                break;
            }
            let stop = match collector.is_full() || self.deadline.stops_after(count) {
                true => Some(place.clone()),
                false => self.take_value(&value, &plan.among(rows), &place, wanted, collector)?,
            };
            if let Some(place) = stop {
                // A group whose documents span two responses is in both, so it must not count twice.
                let is_split = self.statement.grouping.is_some() && place != Place::default();
                let found = found + if is_split { 0 } else { collector.count() };
                next = Some(Bookmark {
                    place,
                    in_index: Some(IndexPosition { value, found }),
                    ..Bookmark::default()
                });
                break;
            }
            let rejected =
                (reader.stats().document_reads - reads_before).saturating_sub(collector.count());
            if plan.is_provisional && rejected > FIRST_READS_MAX {
                (plan.candidates, plan.is_provisional) = (self.predicate.candidates()?, false);
            }
        }
        // The index has no values of these documents, so they do not count as found.
        if from.in_index.is_none() {
            self.take_all(reader.unindexed_documents()?, false, collector)?;
        }
        self.cache.candidates = Some(plan.candidates).filter(|_| !plan.is_provisional);
        Ok(next)
    }

    fn lacking(&mut self, path: &[u8]) -> Result<RoaringTreemap> {
        let known = self.cache.lacking.take();
        let lacking = known.map_or_else(|| self.reader.documents_without(path), Ok)?;
        Ok(self.cache.lacking.insert(lacking).clone())
    }

    /// Collects the rows of the documents that have one value, from the place `from`. Returns where to
    /// resume, if any that are needed are left.
    fn take_value(
        &self,
        encoded: &[u8],
        documents: &Candidates,
        from: &Place,
        wanted: u64,
        collector: &mut Collector<'_>,
    ) -> Result<Option<Place>> {
        let statement = self.statement;
        let Some(first) = documents.rows.as_ref().and_then(RoaringTreemap::min) else {
            return Ok(None);
        };
        let value = exact_value(encoded).filter(|_| statement.sort_keys().len() == 1);
        if let (Some(grouping), Some(value)) = (&statement.grouping, &value)
            && only_counts(grouping)
            && statement.joins.is_empty()
            && documents.exact
            && *from == Place::default()
        {
            let mut key = Vec::new();
            sort_key::push(&mut key, value.as_ref(), grouping.keys[0].descending);
            let first_ordinal = match grouping.needs_first_ordinal {
                true => self.reader.ordinals(&[DocumentId(first)])?[0],
                false => 0,
            };
            let start = || grouping.start([value.clone()].into_iter(), first_ordinal);
            let count = self.count(documents)?;
            without_document(|scope| collector.add_to_group(key, start, scope, count));
            return Ok(None);
        }
        let is_in_order = value.is_some() && statement.grouping.is_none();
        let has_enough = |collector: &Collector<'_>| is_in_order && collector.count() >= wanted;
        let next = self.rows_of(documents, from, &mut |row, ordinal, joined| {
            collector.take(row, ordinal, joined) || has_enough(collector)
        })?;
        Ok(next.filter(|_| !has_enough(collector)))
    }
}
