//! Where a row sorts under `ORDER BY`.

use super::statement::SortKey;
use crate::order::{self, Ordered};

/// An undefined key comes before any other, and ties go to the document that was inserted first.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Rank {
    pub keys: Vec<Option<Ordered>>,
    /// The document's ordinal, or within a partition its number.
    pub place: u64,
}

/// Leaves the first `count` of `rows`, in order.
pub(crate) fn keep_best<T>(rows: &mut Vec<(Rank, T)>, order: &[SortKey], count: u64) {
    rows.sort_by(|(a, _), (b, _)| {
        let by_key = |((a, b), key): ((&_, &_), &SortKey)| {
            if key.descending {
                Option::cmp(b, a)
            } else {
                Option::cmp(a, b)
            }
        };
        order::first_difference(a.keys.iter().zip(&b.keys).zip(order).map(by_key))
            .then(a.place.cmp(&b.place))
    });
    rows.truncate(count.try_into().unwrap_or(usize::MAX));
}
