//! Keeps the first of each set of equal rows, in their order.
//!
//! While the keys fit in memory, a new row is passed on at once. After that, the rows that are not
//! known are sorted by key, to keep the first of each, and then sorted back into their order.

use std::collections::HashSet;

use serde_json::Value;

use super::allowance::{Allowance, Workspace};
use super::sorter::Sorter;
use super::{Step, malformed};
use crate::Result;
use crate::document::encoding::{decode_row, encode_row};
use crate::query::sql::statement::Distinct;

/// The memory of a key in the set, besides its bytes.
const KEY_BYTES: usize = 64;

pub(super) struct Deduplicator {
    distinct: Distinct,
    allowance: Allowance,
    seen: HashSet<Box<[u8]>>,
    seen_bytes: usize,
    /// How many rows have been set aside.
    count: u64,
    /// From a row's key, to its number and the row. `None` once it has been emptied.
    by_key: Option<Sorter>,
    by_number: Sorter,
    workspace: Workspace,
}

impl Deduplicator {
    pub fn new(distinct: Distinct, workspace: &Workspace) -> Self {
        Self {
            distinct,
            allowance: Allowance::new(workspace),
            seen: HashSet::new(),
            seen_bytes: 0,
            count: 0,
            by_key: Some(Sorter::new(workspace, u64::MAX, None)),
            by_number: Sorter::new(workspace, u64::MAX, None),
            workspace: workspace.clone(),
        }
    }

    /// Returns `row` if it is known to be the next result.
    pub fn push(&mut self, row: Value) -> Result<Option<Value>> {
        let key = self.distinct.key(&row);
        if self.seen.contains(&key[..]) {
            return Ok(None);
        }
        self.seen_bytes += KEY_BYTES + key.len();
        if self.allowance.admits(self.seen_bytes) {
            self.seen.insert(key.into());
            return Ok(Some(row));
        }
        self.count += 1;
        let payload = [&self.count.to_be_bytes()[..], &encode_row(&row)].concat();
        drop(row);
        self.by_key
            .iter_mut()
            .try_for_each(|by_key| by_key.push(&key, &payload))?;
        Ok(None)
    }

    /// The next of the results that [`Self::push`] did not return, once there are no more rows.
    pub fn pop(&mut self) -> Result<Step<Value>> {
        let Some(by_key) = &mut self.by_key else {
            return Ok(match self.by_number.pop()? {
                Step::Item((_, row)) => Step::Item(decode_row(&row).ok_or_else(malformed)?),
                Step::End => Step::End,
                _ => Step::Busy,
            });
        };
        if !self.seen.is_empty() {
            (self.seen, self.allowance) = (HashSet::new(), Allowance::new(&self.workspace));
        }
        match by_key.pop()? {
            Step::Item((_, payload)) => {
                let (number, row) = payload
                    .split_at_checked(size_of::<u64>())
                    .ok_or_else(malformed)?;
                self.by_number.push(number, row)?;
            }
            Step::End => self.by_key = None,
            _ => {}
        }
        Ok(Step::Busy)
    }
}
