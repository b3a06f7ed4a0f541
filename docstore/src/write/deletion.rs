//! Deletes the documents that match a filter, or that have expired.
//!
//! A caller deletes many documents by repeating a call with a limit. If each call scanned from the start,
//! it would test again all the documents that do not match. So a partition remembers where the last call
//! stopped. The next call with the same filter starts there, and then wraps around.

use super::change::Change;
use super::sequence::Writer;
use crate::partition::ordinals::OrdinalPlan;
use crate::partition::reader::StoredDocument;
use crate::query::plan::predicate::{Deadline, FIRST_READS_MAX, Predicate, READS_PER_DOCUMENT};
use crate::query::sql::expr::Expr;
use crate::{Filter, Result};

/// Removing a document from a text index takes memory in proportion to its text. So a batch that
/// deletes by filter or by expiry ends after this many bytes of documents.
pub(crate) const DELETED_BYTES_MAX: usize = 4 << 20;

pub(crate) struct LastDeletion {
    condition: Expr,
    /// The number after the last document that it tested.
    next_number: u64,
    /// If it found no match: the partition's version then.
    unmatched_version: Option<u64>,
}

impl Writer<'_> {
    fn remove(&mut self, document: &StoredDocument) -> Result<()> {
        // `apply` reads the record again, because a predicate may have restored vectors into
        // `document`, and the index terms must come from the stored body.
        let change = Change::remove(self.reader.address(document)?);
        self.apply(change, OrdinalPlan::ALONE).map(drop)
    }

    /// Deletes every document that matches `filter`, as the batch's earlier changes have left it.
    pub(super) fn delete_all_matching(&mut self, filter: &Filter) -> Result<()> {
        let mut matches = Vec::new();
        for (address, current) in &self.written {
            if let Some(current) = current
                && self.matches(current, filter)?
            {
                matches.push(address.clone());
            }
        }
        // The order of a hash map is random, and a write must be deterministic.
        matches.sort_unstable();
        let reader = self.reader;
        let predicate = Predicate::new(reader, filter.condition()?.conjuncts().iter().collect());
        predicate.each(
            &predicate.candidates()?,
            0,
            Deadline::default(),
            |document| {
                let address = reader.address(&document)?;
                if !self.written.contains_key(&address) {
                    matches.push(address);
                }
                Ok(false)
            },
        )?;
        self.apply_all(matches.into_iter().map(Change::remove), OrdinalPlan::ALONE)
    }

    /// Deletes up to `limit` of the documents that match `filter`, and returns how many it deleted.
    /// If the collection has a text index, their bytes are taken from `bytes_left`, and it stops when none are left.
    pub fn delete_matching(
        &mut self,
        filter: &Filter,
        limit: u64,
        bytes_left: &mut usize,
    ) -> Result<u64> {
        let reader = self.reader;
        let condition = filter.condition()?;
        let version = reader.counts()?.last_version;
        let mut last = reader.partition.last_deletion.lock();
        let known = last.as_ref().filter(|last| last.condition == *condition);
        let has_no_match = known.is_some_and(|last| last.unmatched_version == Some(version));
        if limit == 0 || *bytes_left == 0 || has_no_match {
            return Ok(0);
        }
        let start = known.map_or(0, |last| last.next_number);
        let predicate = Predicate::new(reader, condition.conjuncts().iter().collect());
        // Reading the whole of a wide range for each call would also be quadratic.
        let (candidates, _) = predicate.look_up(
            limit
                .saturating_mul(READS_PER_DOCUMENT)
                .max(FIRST_READS_MAX),
        )?;
        let has_text_index = reader.indexes.text_indexes().next().is_some();
        let mut deleted = 0;
        let mut next_number = 0;
        for numbers in [start..u64::MAX, 0..start] {
            if deleted < limit && *bytes_left > 0 && !numbers.is_empty() {
                let next = predicate.each(
                    &candidates,
                    numbers.start,
                    Deadline::default(),
                    |document| {
                        if !numbers.contains(&document.number.0) {
                            return Ok(true);
                        }
                        deleted += 1;
                        if has_text_index {
                            *bytes_left = bytes_left.saturating_sub(document.record_bytes);
                        }
                        self.remove(&document)?;
                        Ok(deleted >= limit || *bytes_left == 0)
                    },
                )?;
                next_number = next.unwrap_or(0);
            }
        }
        *last = Some(LastDeletion {
            condition: condition.clone(),
            next_number,
            unmatched_version: (deleted == 0 && !condition.varies()).then_some(version),
        });
        Ok(deleted)
    }

    /// Deletes the documents that expired first, and returns how many it deleted.
    pub fn delete_expired(&mut self) -> Result<u64> {
        const DOCUMENTS_MAX: usize = 1000;
        let reader = self.reader;
        let numbers: Vec<_> = reader
            .each_expired()
            .take(DOCUMENTS_MAX)
            .collect::<Result<_>>()?;
        let (mut deleted, mut bytes) = (0, 0);
        for document in reader.in_groups(numbers.into_iter()) {
            let document = document?;
            self.remove(&document)?;
            (deleted, bytes) = (deleted + 1, bytes + document.record_bytes);
            if bytes >= DELETED_BYTES_MAX {
                break;
            }
        }
        Ok(deleted)
    }
}
