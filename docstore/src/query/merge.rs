//! Merges ranked rows, whatever they are ranked by, within a partition and across partitions.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::Metric;

/// A row with its sort key. The row with the least key is the best.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ranked<K, T> {
    pub key: K,
    /// Ties go to the document that was inserted first. Within a partition this can be the document's
    /// number instead, since numbers and ordinals are in the same order.
    pub ordinal: u64,
    pub row: T,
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
    /// For rows whose order is already known.
    pub const TIED: Self = Self(0.0);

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
