//! Chooses and runs the plan for a query that is sorted or grouped.
//!
//! A response has the least rows or groups of the documents that it covers. It covers as many as fit
//! its deadline and its size, and says where the next one starts.

use chainleaf_vectorindex::Shard;
use serde::{Deserialize, Serialize};

use super::by_index::IndexPosition;
use super::collector::{Collector, Window};
use super::statement::{Execution, Place};
use crate::query::reduce::Entry;
use crate::query::sql::eval::Scope;
use crate::query::sql::meter::Meter;
use crate::{Error, Result};

/// Where a partition resumes a query whose responses must be merged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    pub(super) place: Place,
    /// The number of the vector index being searched plus 1, or 0 for none, and the shard that is next.
    pub(super) index: u32,
    pub(super) shard: Shard,
    /// `Some` if the property index is being read in order.
    pub(super) in_index: Option<IndexPosition>,
}

/// What a partition is asked for.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Share {
    pub window: Window,
    pub from: Bookmark,
    pub bytes_max: usize,
    /// Whether the next request will have the same [cache](super::statement::QueryCache).
    pub keeps_cache: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Partial {
    pub entries: Vec<Entry>,
    pub next: Option<Bookmark>,
}

impl Execution<'_> {
    pub fn advance(mut self, share: &Share) -> Result<Partial> {
        let index = self.target().map_or(0, |target| target.index.number + 1);
        let is_first = share.from == Bookmark::default();
        if !is_first && share.from.index != index {
            return Err(Error::InvalidContinuation);
        }
        let mut collector = Collector::new(self.statement, &share.window, share.bytes_max);
        let next = if is_first && self.aggregate_by_index(&mut collector)? {
            None
        } else if (is_first || share.from.in_index.is_some())
            && self.cache.ranking.is_none()
            && let Some(plan) = self.index_plan(&share.window, !is_first)?
        {
            self.read_in_order(plan, &share.from, &mut collector)?
        } else if share.from.in_index.is_some() {
            return Err(Error::InvalidContinuation);
        } else if self.ranks_documents(&share.window) {
            self.rank_and_collect(share, &mut collector)?
        } else {
            self.scan(&share.from.place, &mut collector)?
        };
        Ok(Partial {
            entries: collector.finish(),
            next: next.map(|next| Bookmark { index, ..next }),
        })
    }

    fn scan(&mut self, from: &Place, collector: &mut Collector<'_>) -> Result<Option<Bookmark>> {
        let candidates = self.take_candidates()?;
        let next = self.rows_of(&candidates, from, &mut |row, ordinal, joined| {
            collector.take(row, ordinal, joined)
        })?;
        self.cache.candidates = Some(candidates);
        Ok(next.map(|place| Bookmark {
            place,
            ..Bookmark::default()
        }))
    }
}

/// Runs `work` in a scope that has no document, for expressions that are constants.
pub(super) fn without_document<T>(work: impl FnOnce(&Scope<'_>) -> T) -> T {
    work(&Scope::new(&Meter::new(None)))
}
