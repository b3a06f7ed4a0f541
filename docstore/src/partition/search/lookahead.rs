//! A vector search, a page at a time.
//!
//! Each round searches afresh for the rows that have been delivered and as many again, and keeps
//! those that are new. So no row comes twice; the rounds together cost about twice the last; and
//! none is missed for good, since the last round is exact.

use std::collections::VecDeque;

use roaring::RoaringTreemap;

use super::{Found, Position, Scored, Search, Target, nearest};
use crate::collection::matches::Deadline;
use crate::collection::read::{Moment, View};
use crate::{Collection, Result};

/// The fewest rows that a round looks for.
const ROUND_ROWS_MIN: usize = 10;

/// The rows that a round found beyond what was asked for. It holds for one snapshot.
#[derive(Debug, Default)]
pub(in crate::collection) struct Lookahead {
    rows: VecDeque<Scored>,
    /// Whether there are none after these.
    is_last: bool,
}

impl Lookahead {
    /// The best `count` rows that are not among `delivered`, or all of them. They stay here.
    pub fn peek(
        &mut self,
        view: &View<'_>,
        target: &Target<'_>,
        delivered: &RoaringTreemap,
        count: usize,
    ) -> Result<&[Scored]> {
        if self.rows.len() < count && !self.is_last {
            let before = delivered.len() as usize;
            let wanted = count.max(before).max(ROUND_ROWS_MIN);
            let (k, fresh) = (
                before.saturating_add(wanted),
                target.query(count.max(ROUND_ROWS_MIN)),
            );
            let (list_size, rerank) = fresh.sizes();
            let more = (k - fresh.limit()).saturating_mul(2);
            let query = fresh
                .k(k)
                .list_size(list_size.saturating_add(more.saturating_mul(2)))
                .rerank(rerank.saturating_add(more));
            let search = |target: &Target<'_>, query| {
                nearest(
                    view,
                    target,
                    &query,
                    Position::default(),
                    Deadline::default(),
                )
            };
            let mut best = search(target, query.clone())?.0;
            // A bound can end the rounds while a row within it is still being missed.
            if best.len() < k && !target.bounds.is_empty() && view.stats().quantized_reads > 0 {
                best = search(
                    &Target {
                        exact: true,
                        ..target.clone()
                    },
                    query.exact(true),
                )?
                .0;
            }
            self.is_last = best.len() < k;
            self.rows = best
                .into_iter()
                .filter(|row| !delivered.contains(row.number.0))
                .collect();
        }
        let rows = self.rows.make_contiguous();
        Ok(&rows[..count.min(rows.len())])
    }

    /// Moves what [`Self::peek`] gave into `delivered`, and says whether more may follow.
    pub fn deliver(&mut self, delivered: &mut RoaringTreemap, count: usize) -> bool {
        delivered.extend(
            self.rows
                .drain(..count.min(self.rows.len()))
                .map(|row| row.number.0),
        );
        !(self.is_last && self.rows.is_empty())
    }
}

/// Every match of a [`Search`], nearest first, each once, as the collection was when it was made.
///
/// A row that an approximate search missed comes on a later page, so scores can be slightly out of
/// order between pages. It keeps a snapshot, so do not keep it for long.
pub struct Cursor {
    collection: Collection,
    moment: Moment,
    search: Search<'static>,
    delivered: RoaringTreemap,
    ahead: Lookahead,
}

impl std::fmt::Debug for Cursor {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Cursor")
            .field("delivered", &self.delivered.len())
            .finish_non_exhaustive()
    }
}

impl Cursor {
    pub(in crate::collection) fn new(collection: &Collection, search: &Search<'_>) -> Self {
        Self {
            collection: collection.clone(),
            moment: collection.shared.moment(),
            search: search.to_static(),
            delivered: RoaringTreemap::new(),
            ahead: Lookahead::default(),
        }
    }

    /// The next `k` hits, as the search set it. A page with fewer is the last. After an error, the
    /// same page can be asked for again.
    pub fn next_page(&mut self) -> Result<Found> {
        let (search, k) = (&self.search, self.search.settings.k);
        let (hits, stats) = self
            .collection
            .shared
            .read("search", Some(&self.moment), |view| {
                search.hits(
                    view,
                    self.ahead
                        .peek(view, &search.target(view)?, &self.delivered, k)?,
                )
            })?;
        self.ahead.deliver(&mut self.delivered, k);
        Ok(Found { hits, stats })
    }
}
