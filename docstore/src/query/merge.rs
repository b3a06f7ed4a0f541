//! Merges ranked rows, whatever they are ranked by: within a partition, across partitions and across pages.

use std::cmp::{Ordering, Reverse};

use serde::{Deserialize, Serialize};

use crate::Metric;
use crate::document::order::Ordered;

/// A row with its sort key. The row with the least key is the best.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ranked<K, T> {
    pub key: K,
    /// Ties go to the document that was inserted first. Within a partition this can be the document's
    /// number instead, since numbers and ordinals are in the same order.
    pub ordinal: u64,
    pub row: T,
}

impl<K, T> Ranked<K, T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Ranked<K, U> {
        Ranked {
            key: self.key,
            ordinal: self.ordinal,
            row: change(self.row),
        }
    }
}

/// Sorts `rows`, and keeps the best `count`.
pub(crate) fn keep_best<K: Ord, T>(rows: &mut Vec<Ranked<K, T>>, count: u64) {
    rows.sort_by(|a, b| (&a.key, a.ordinal).cmp(&(&b.key, b.ordinal)));
    rows.truncate(count.try_into().unwrap_or(usize::MAX));
}

/// The best `count` rows of all `lists`, in order.
pub(crate) fn merge<K: Ord, T>(
    lists: impl IntoIterator<Item = Vec<Ranked<K, T>>>,
    count: u64,
) -> Vec<Ranked<K, T>> {
    let mut rows = lists.into_iter().flatten().collect();
    keep_best(&mut rows, count);
    rows
}

/// A score under any metric, converted so that lower is better.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Score(f32);

impl Score {
    /// The key of a row that has this `score` under `metric`.
    pub fn of_vector(metric: Metric, score: f32) -> Self {
        // Adding zero makes -0 and 0 tie.
        Self(metric.rank(score) + 0.0)
    }
}

impl Ord for Score {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl PartialOrd for Score {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Score {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Score {}

/// A row's value for one expression of `ORDER BY`. `None` is undefined, which is less than any value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum SortValue {
    Score(Score),
    Ascending(Option<Ordered>),
    Descending(Reverse<Option<Ordered>>),
}

/// A row of a query that has an `ORDER BY`.
pub(crate) type SortedRow<T> = Ranked<Vec<SortValue>, T>;
