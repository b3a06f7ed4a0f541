//! The steps of one statement that need all its rows: sorting or grouping, `DISTINCT`, `OFFSET` and the
//! limit.
//!
//! A stage that reads the partitions can do so in *rounds*. Each round asks for a [`Window`] of the
//! sorted rows, just after the last. So a page costs no more than its own rows if an index has the
//! order, and the rows that `OFFSET` skips are never made.

use std::collections::VecDeque;
use std::sync::Arc;

use roaring::RoaringTreemap;
use serde_json::Value;

use super::allowance::Workspace;
use super::distinct::Deduplicator;
use super::sorter::Sorter;
use super::{Entry, Step, malformed};
use crate::Result;
use crate::document::encoding::decode_row;
use crate::document::sort_key;
use crate::query::execute::collector::Window;
use crate::query::sql::eval::evaluate_with;
use crate::query::sql::grouping::Group;
use crate::query::sql::statement::Statement;

/// Skipping more rows than this gets a round of its own.
const SKIPPED_WITH_RESULTS_MAX: u64 = 256;
/// A round asks for at least this many times the rows of the last, since it may read every document.
const ROUND_GROWTH: u64 = 8;

/// How a stage gets its rows.
#[derive(Clone, Copy)]
pub(crate) enum Supply {
    /// In one round.
    Whole,
    /// In rounds, of which the first is to give this many results.
    Rounds(u64),
}

pub(super) struct Stage {
    pub statement: Arc<Statement>,
    workspace: Workspace,
    supply: Supply,
    pub window: Window,
    /// Results that are in order, each with whether `OFFSET` and the limit have been applied to it.
    ready: VecDeque<(Value, bool)>,
    sorter: Sorter,
    /// Whether the round has had all its rows.
    is_closed: bool,
    /// How many entries the round has given, and the key of the last.
    popped: u64,
    pub last_key: Option<Vec<u8>>,
    /// The documents that a vector search has given.
    ordinals: RoaringTreemap,
    deduplicator: Option<Deduplicator>,
    /// How many results have been counted against `OFFSET` and the limit.
    pub passed: u64,
}

impl Stage {
    pub fn new(statement: Arc<Statement>, workspace: &Workspace, supply: Supply) -> Self {
        let mut stage = Self {
            workspace: workspace.clone(),
            supply: match statement.is_search() || statement.is_one_group() {
                true => Supply::Whole,
                false => supply,
            },
            window: Window::default(),
            ready: VecDeque::new(),
            sorter: Sorter::new(workspace, 0, None),
            is_closed: false,
            popped: 0,
            last_key: None,
            ordinals: RoaringTreemap::new(),
            deduplicator: (statement.distinct)
                .map(|distinct| Deduplicator::new(distinct, workspace)),
            passed: 0,
            statement,
        };
        stage.start_round();
        stage
    }

    /// Whether [`Self::last_key`] and [`Self::passed`] are all that is needed to resume.
    pub fn can_seek(&self) -> bool {
        matches!(self.supply, Supply::Rounds(_)) && self.statement.distinct.is_none()
    }

    /// Starts to collect the rows after [`Self::last_key`].
    pub fn start_round(&mut self) {
        let statement = &self.statement;
        let is_one_to_one = statement.distinct.is_none() && statement.grouping.is_none();
        let skipped = statement.offset.saturating_sub(self.passed);
        let left = statement.end().saturating_sub(self.passed);
        let (count, has_results) = match self.supply {
            Supply::Whole => (statement.rows_needed(), true),
            Supply::Rounds(_) if is_one_to_one && skipped > SKIPPED_WITH_RESULTS_MAX => {
                (skipped, false)
            }
            Supply::Rounds(wanted) => {
                let last = if self.window.has_results {
                    self.popped
                } else {
                    0
                };
                let count = skipped
                    .saturating_add(wanted)
                    .min(left)
                    .max(last.saturating_mul(ROUND_GROWTH));
                (
                    if is_one_to_one {
                        count.min(left)
                    } else {
                        count
                    },
                    true,
                )
            }
        };
        self.window = Window {
            after: self.last_key.clone(),
            count,
            has_results,
        };
        // A document that moves to another shard between two pages can be in both.
        let copies = 1 + u64::from(statement.vector_order().is_some());
        self.sorter = Sorter::new(
            &self.workspace,
            count.saturating_mul(copies),
            statement.grouping.clone(),
        );
        (self.is_closed, self.popped) = (false, 0);
    }

    /// Takes a result that follows all those before it. If it `is_counted`, it is within `OFFSET` and
    /// the limit.
    pub fn push_result(&mut self, result: Value, is_counted: bool) {
        self.ready.push_back((result, is_counted));
    }

    pub fn push_entry(&mut self, key: &[u8], payload: &[u8]) -> Result<()> {
        self.sorter.push(key, payload)
    }

    /// Ends the round.
    pub fn close(&mut self) -> Result<()> {
        self.is_closed = true;
        // Aggregates with no `GROUP BY` have a result even for no rows.
        let statement = &self.statement;
        let has_input = statement.reads_collection || statement.input().is_some();
        match (statement.grouping.as_ref()).filter(|grouping| grouping.keys.is_empty() && has_input)
        {
            Some(grouping) => self
                .sorter
                .push(&[], &grouping.start(std::iter::empty(), 0).encode()),
            None => Ok(()),
        }
    }

    pub fn is_done(&self) -> bool {
        self.passed >= self.statement.end()
    }

    pub fn step(&mut self) -> Result<Step<Value>> {
        if self.is_done() {
            return Ok(Step::End);
        }
        let result = match self.ready.pop_front() {
            Some((result, true)) => return Ok(Step::Item(result)),
            Some((result, false)) => Some(result),
            None if !self.is_closed => return Ok(Step::NeedsInput),
            None => match self.sorter.pop()? {
                Step::Item(entry) => self.result_of(entry)?,
                Step::End => return self.end_round(),
                _ => None,
            },
        };
        let result = match (result, &mut self.deduplicator) {
            (Some(result), Some(deduplicator)) => deduplicator.push(result)?,
            (result, _) => result,
        };
        Ok(result.map_or(Step::Busy, |result| self.count(result)))
    }

    fn end_round(&mut self) -> Result<Step<Value>> {
        if matches!(self.supply, Supply::Rounds(_)) && self.popped == self.window.count {
            self.start_round();
            return Ok(Step::NeedsInput);
        }
        self.sorter = Sorter::new(&self.workspace, 0, None);
        Ok(
            match self
                .deduplicator
                .as_mut()
                .map_or(Ok(Step::End), Deduplicator::pop)?
            {
                Step::Item(result) => self.count(result),
                step => step,
            },
        )
    }

    fn result_of(&mut self, (key, payload): Entry) -> Result<Option<Value>> {
        let statement = &*self.statement;
        let is_repeat = statement.vector_order().is_some()
            && statement.joins.is_empty()
            && key
                .last_chunk()
                .is_some_and(|ordinal| !self.ordinals.insert(u64::from_be_bytes(*ordinal)));
        self.popped += 1;
        self.last_key = Some(key);
        if !self.window.has_results {
            self.passed += 1;
            return Ok(None);
        }
        match &statement.grouping {
            _ if is_repeat => Ok(None),
            None => decode_row(&payload).ok_or_else(malformed).map(Some),
            Some(grouping) => {
                let group = grouping.finish(Group::decode(&payload).ok_or_else(malformed)?);
                evaluate_with(grouping.slot, &group, |scope| {
                    scope.owned(&statement.result)
                })
            }
        }
    }

    /// Applies `OFFSET`.
    fn count(&mut self, mut result: Value) -> Step<Value> {
        self.passed += 1;
        // The result must be the same as when the property index gives the values.
        if let Some(property) = self.statement.distinct_property() {
            match &mut result {
                Value::Object(named) if *property != self.statement.result => {
                    named.values_mut().for_each(sort_key::canonical);
                }
                value => sort_key::canonical(value),
            }
        }
        match self.passed > self.statement.offset {
            true => Step::Item(result),
            false => Step::Busy,
        }
    }
}
