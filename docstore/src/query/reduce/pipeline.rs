//! The stages of a query, each of which reads the results of the one before.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use serde_json::Value;

use super::allowance::Workspace;
use super::stage::Stage;
pub(crate) use super::stage::Supply;
use super::{Entry, Step};
use crate::Result;
use crate::document::encoding::encode_row;
use crate::query::execute::collector::Window;
use crate::query::sql::eval::{Scope, evaluate_with};
use crate::query::sql::statement::Statement;

pub(crate) struct Pipeline {
    /// The first has the statement that the partitions run.
    stages: Vec<Stage>,
    /// How many rows the later stages have been given, which breaks ties in their order.
    rows_fed: u64,
}

impl Pipeline {
    /// `supply` says how many results of the whole query are wanted first.
    pub fn new(statement: &Arc<Statement>, workspace: &Workspace, supply: Supply) -> Self {
        let inputs = std::iter::successors(Some(statement), |outer| Some(outer.input()?.1));
        let stage = |own: &Arc<Statement>| {
            let supply = match supply {
                _ if own.input().is_some() => Supply::Whole,
                Supply::Rounds(_) if statement.input().is_some() => Supply::Rounds(u64::MAX),
                supply => supply,
            };
            Stage::new(own.clone(), workspace, supply)
        };
        let mut stages = Vec::from_iter(inputs.map(stage));
        stages.reverse();
        Self {
            stages,
            rows_fed: 0,
        }
    }

    /// The sorted rows that the partitions are to give in this round.
    pub fn window(&self) -> &Window {
        &self.stages[0].window
    }

    /// The key of the last result, and how many results have been passed, if [`Self::seek`] can resume
    /// from those.
    pub fn position(&self) -> Option<(&[u8], u64)> {
        match &self.stages[..] {
            [only] if only.can_seek() => Some((only.last_key.as_deref()?, only.passed)),
            _ => None,
        }
    }

    pub fn seek(&mut self, key: Vec<u8>, passed: u64) {
        let stage = &mut self.stages[0];
        (stage.last_key, stage.passed) = (Some(key), passed);
        stage.start_round();
    }

    /// Takes the next results of the first stage. Unless it has `DISTINCT`, they are within its `OFFSET`
    /// and limit.
    pub fn push_results(&mut self, results: Vec<Value>) {
        let stage = &mut self.stages[0];
        let is_counted = stage.statement.distinct.is_none();
        results
            .into_iter()
            .for_each(|result| stage.push_result(result, is_counted));
    }

    pub fn push_entries(&mut self, entries: Vec<Entry>) -> Result<()> {
        let mut entries = entries.into_iter();
        entries.try_for_each(|(key, payload)| self.stages[0].push_entry(&key, &payload))
    }

    /// Says that the partitions have no more for this round.
    pub fn close(&mut self) -> Result<()> {
        self.stages[0].close()
    }

    /// Whether no more rows could change the result.
    pub fn is_done(&self) -> bool {
        self.stages.iter().any(Stage::is_done)
    }

    /// Advances the last stage that has anything to do.
    pub fn step(&mut self) -> Result<Step<Value>> {
        for at in (0..self.stages.len()).rev() {
            match self.stages[at].step()? {
                Step::NeedsInput => continue,
                step if at + 1 == self.stages.len() => return Ok(step),
                Step::Item(result) => self.feed(at + 1, &result)?,
                Step::End => self.stages[at + 1].close()?,
                Step::Busy => {}
            }
            return Ok(Step::Busy);
        }
        Ok(Step::NeedsInput)
    }

    /// Runs the statement of the stage `at` on one result of the stage before.
    fn feed(&mut self, at: usize, input: &Value) -> Result<()> {
        let stage = &mut self.stages[at];
        let statement = &*stage.statement.clone();
        let mut outcome = Ok(());
        evaluate_with(statement.joins[0].slot, input, |scope| {
            if !scope.holds(&statement.condition) {
                return;
            }
            scope.for_each_row(&statement.joins[1..], &[], &mut |row, _| {
                if !row.holds(&statement.row_condition) {
                    return Continue(());
                }
                self.rows_fed += 1;
                if !statement.is_sorted() {
                    let result = row.owned(&statement.result);
                    result
                        .into_iter()
                        .for_each(|result| stage.push_result(result, false));
                } else if let Some((key, payload)) = row
                    .meter
                    .temporarily(|| entry(statement, row, self.rows_fed))
                {
                    outcome = stage.push_entry(&key, &payload);
                }
                if outcome.is_ok() {
                    Continue(())
                } else {
                    Break(())
                }
            });
        })?;
        outcome
    }
}

fn entry(statement: &Statement, row: &Scope<'_>, number: u64) -> Option<Entry> {
    let mut key = statement.sort_key(row)?;
    let Some(grouping) = &statement.grouping else {
        key.extend(number.to_be_bytes());
        return Some((key, encode_row(&*row.value(&statement.result)?)));
    };
    let mut group = grouping.start_for(row);
    grouping.add(&mut group, row, 1);
    Some((key, group.encode()))
}
