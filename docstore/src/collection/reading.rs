//! Asks some of a collection's partitions questions.

use std::sync::Arc;

use super::remote::Remote;
use super::{Backend, Collection};
use crate::map::Map;
use crate::partition::questions::Question;
use crate::partition::{Memo, Moment, Partition};
use crate::sql::expr::Expr;
use crate::{Result, Stats};

/// The partitions that a request needs.
#[derive(Clone, Copy)]
pub(super) enum Reach<'a> {
    All,
    Hash(u64),
    /// Those that can have a document which meets these conditions.
    Matching(&'a [Expr]),
}

/// Partitions in this process are each read as they were when this was made, whatever splits follow.
/// Those of a cluster are read as they are at each question.
pub(super) struct Reading {
    /// The number of each partition, in order of hash.
    pub numbers: Vec<u32>,
    source: Source,
}

enum Source {
    Local(Vec<(Partition, Moment, Memo)>),
    Remote(Arc<Remote>),
}

impl Collection {
    pub(super) fn slots(&self, map: &Map, reach: Reach<'_>) -> Vec<usize> {
        match reach {
            Reach::Hash(hash) => vec![map.slot(hash)],
            Reach::Matching(conditions) if map.partitions.len() > 1 => {
                map.slots(&self.open.key.reach(conditions, map.has_stray_ids))
            }
            _ => (0..map.partitions.len()).collect(),
        }
    }

    pub(super) fn reading(&self, reach: Reach<'_>) -> Reading {
        let numbers = |map: &Map, slots: &[usize]| {
            slots
                .iter()
                .map(|&slot| map.partitions[slot].number)
                .collect()
        };
        match &self.open.backend {
            Backend::Local(local, _) => local.with_routing(|routing| {
                let slots = self.slots(&routing.map, reach);
                let partitions = slots.iter().map(|&slot| &routing.partitions[slot]);
                let seats = partitions
                    .map(|partition| (partition.clone(), partition.moment(), Memo::default()));
                Reading {
                    numbers: numbers(&routing.map, &slots),
                    source: Source::Local(seats.collect()),
                }
            }),
            Backend::Remote(remote) => Reading {
                numbers: numbers(&remote.map, &self.slots(&remote.map, reach)),
                source: Source::Remote(remote.clone()),
            },
        }
    }
}

impl Reading {
    pub fn count(&self) -> usize {
        self.numbers.len()
    }

    /// How many partitions answer one after another, and so share a time budget.
    pub fn turns(&self) -> u32 {
        match &self.source {
            Source::Local(seats) => seats.len() as u32,
            Source::Remote(_) => 1,
        }
    }

    /// Puts each question to the partition at its position in [`Self::numbers`]. It returns each
    /// answer with its work, and adds all the work to `total`, even if it fails.
    pub fn ask<Q: Question>(
        &mut self,
        total: &mut Stats,
        questions: &[(usize, &Q)],
    ) -> Result<Vec<(Q::Answer, Stats)>> {
        let mut work = Vec::with_capacity(questions.len());
        let answers = match &mut self.source {
            Source::Local(seats) => {
                let ask = |&(at, question): &(usize, &Q)| {
                    let (partition, moment, memo) = &mut seats[at];
                    let (answer, stats) = partition.ask(moment, memo, question);
                    work.push(stats);
                    answer.map(|answer| (answer, stats))
                };
                questions.iter().map(ask).collect()
            }
            Source::Remote(remote) => {
                let answers = remote.ask(
                    questions
                        .iter()
                        .map(|&(at, question)| (self.numbers[at], question)),
                );
                answers.inspect(|answers| work.extend(answers.iter().map(|&(_, stats)| stats)))
            }
        };
        *total += work.into_iter().reduce(Stats::beside).unwrap_or_default();
        answers
    }

    /// The answer of each partition.
    pub fn ask_all<Q: Question>(
        &mut self,
        total: &mut Stats,
        question: &Q,
    ) -> Result<Vec<Q::Answer>> {
        let questions: Vec<_> = (0..self.count()).map(|at| (at, question)).collect();
        Ok(self
            .ask(total, &questions)?
            .into_iter()
            .map(|(answer, _)| answer)
            .collect())
    }
}
