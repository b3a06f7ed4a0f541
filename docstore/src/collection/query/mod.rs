//! Runs SQL, a page at a time.
//!
//! A page ends when its time is up, with a [`Continuation`]. Some queries' rows are final as they
//! come: those with no order, and those that page through a vector search. For the others a page
//! has the best rows, or the subtotals, of the documents that it got to, and a [`Merger`] joins them.

mod continuation;
mod execution;
mod merger;
mod rows;

pub use continuation::Continuation;
pub(super) use execution::{Memo, run};
pub use merger::Merger;
pub use rows::Rows;
use serde_json::Value;

use crate::Stats;
use crate::order::{self, Ordered};
use crate::sql::aggregate::Subtotal;
use crate::sql::statement::SortKey;

/// What one request of a query gave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// Where to go on, unless the query has ended.
    pub continuation: Option<Continuation>,
    /// What this page took.
    pub stats: Stats,
    pub(super) content: Content,
}

#[derive(Clone, Debug)]
pub(super) enum Content {
    /// They follow those of the pages before. Only `DISTINCT` is left to do, and what comes after it.
    Final(Vec<Value>),
    /// The best of some of the documents.
    Ranked(Vec<(Rank, Value)>),
    Subtotals(Vec<Subtotal>),
}

impl Page {
    /// Its rows, which are the query's next if [`Self::is_final`] says so.
    pub fn rows(&self) -> Vec<&Value> {
        match &self.content {
            Content::Final(rows) => rows.iter().collect(),
            Content::Ranked(rows) => rows.iter().map(|(_, row)| row).collect(),
            Content::Subtotals(_) => Vec::new(),
        }
    }

    /// Whether its rows need no merging with those of other pages, but for `DISTINCT`.
    pub fn is_final(&self) -> bool {
        matches!(self.content, Content::Final(_))
    }
}

/// Where a row sorts. An undefined key comes before any other, and ties go by the document's number.
#[derive(Clone, Debug)]
pub(super) struct Rank {
    keys: Vec<Option<Ordered>>,
    number: u64,
}

/// Leaves the first `count` of `rows`, in order.
fn keep_best<T>(rows: &mut Vec<(Rank, T)>, order: &[SortKey], count: u64) {
    rows.sort_by(|(a, _), (b, _)| {
        let by_key = |((a, b), key): ((&_, &_), &SortKey)| {
            if key.descending {
                Option::cmp(b, a)
            } else {
                Option::cmp(a, b)
            }
        };
        order::first_difference(a.keys.iter().zip(&b.keys).zip(order).map(by_key))
            .then(a.number.cmp(&b.number))
    });
    rows.truncate(count.try_into().unwrap_or(usize::MAX));
}
