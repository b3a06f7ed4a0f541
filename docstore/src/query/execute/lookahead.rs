//! A vector search, a page at a time.
//!
//! Each round starts a new search, for about twice as many rows as have been delivered, and keeps
//! the rows that are new. So no row is returned twice, and all the rounds together cost about twice
//! as much as the last. No row is missed permanently, since the last round is exact.

use std::borrow::Cow;
use std::collections::VecDeque;

use roaring::RoaringTreemap;

use crate::Result;
use crate::partition::reader::PartitionReader;
use crate::query::plan::predicate::Deadline;
use crate::query::plan::target::{Scored, VectorSearch};
use crate::query::plan::vector_search::{Position, nearest};

/// The fewest rows that a round looks for.
const ROUND_ROWS_MIN: usize = 10;

/// The rows that a paged search has returned so far, and how many partitions it searches.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Delivered<'a> {
    pub ordinals: Cow<'a, RoaringTreemap>,
    pub partitions: usize,
}

/// The rows that a round found beyond those requested. They are valid for one snapshot only.
#[derive(Debug, Default)]
pub(crate) struct Lookahead {
    /// Each row with its document's ordinal.
    rows: VecDeque<(u64, Scored)>,
    /// Whether the search has no rows beyond these.
    is_last: bool,
}

impl Lookahead {
    /// The best `count` rows that have not been delivered (fewer if there are no more), and whether
    /// more may follow. The rows delivered since the last call must be a prefix of those that it
    /// returned.
    pub fn peek(
        &mut self,
        reader: &PartitionReader<'_>,
        target: &VectorSearch<'_>,
        delivered: &Delivered<'_>,
        count: usize,
    ) -> Result<(Vec<Scored>, bool)> {
        let is_new = |(ordinal, _): &(u64, Scored)| !delivered.ordinals.contains(*ordinal);
        self.rows
            .drain(..self.rows.iter().position(is_new).unwrap_or(self.rows.len()));
        // Estimate how many of the delivered rows came from this partition. The loop raises the
        // estimate if it is too low.
        let mut before = delivered.ordinals.len() as usize / delivered.partitions.max(1);
        while self.rows.len() < count && !self.is_last {
            let k = before.saturating_add(count.max(before).max(ROUND_ROWS_MIN));
            let best = round(reader, target, count, k)?;
            let ordinals = reader.ordinals(&Vec::from_iter(best.iter().map(|row| row.number)))?;
            self.is_last = best.len() < k;
            before = k;
            self.rows = ordinals.into_iter().zip(best).filter(is_new).collect();
        }
        let rows = self.rows.iter().take(count).map(|&(_, row)| row).collect();
        Ok((rows, self.rows.len() > count || !self.is_last))
    }
}

/// The best `k` rows, for pages of `count`.
fn round(
    reader: &PartitionReader<'_>,
    target: &VectorSearch<'_>,
    count: usize,
    k: usize,
) -> Result<Vec<Scored>> {
    let fresh = target.query(count.max(ROUND_ROWS_MIN));
    let (list_size, rerank) = fresh.sizes();
    let more = (k - fresh.limit()).saturating_mul(2);
    let query = fresh
        .k(k)
        .list_size(list_size.saturating_add(more.saturating_mul(2)))
        .rerank(rerank.saturating_add(more));
    let search = |target: &VectorSearch<'_>, query| {
        nearest(
            reader,
            target,
            &query,
            Position::default(),
            Deadline::default(),
        )
    };
    let best = search(target, query.clone())?.0;
    // With a score bound, a short result ends the paging, although an approximate search may have
    // missed a row within the bound. So confirm it with an exact search.
    if best.len() < k && !target.bounds.is_empty() && reader.stats().quantized_reads > 0 {
        return Ok(search(
            &VectorSearch {
                exact: true,
                ..target.clone()
            },
            query.exact(true),
        )?
        .0);
    }
    Ok(best)
}
