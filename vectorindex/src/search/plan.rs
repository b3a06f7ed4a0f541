//! Decides between an exact search, a scan of the codes and a graph search. No other code makes that choice.

use super::{FilterMethod, Search};
use crate::maintenance::TRAINING_ROWS;

/// Once the candidate list or the link queue is a quarter of a shard, a scan of the shard's codes is
/// about as quick as a beam search, and misses nothing.
const SCAN_SHARE: usize = 4;
/// Keeping the candidate list in order takes time as the square of its length. Comparing one code takes
/// as long as moving this many candidates.
const SCAN_COST_IN_MOVES: usize = 64;
/// A scan compares about 65 codes in the time that a beam search takes for each slot of its list. Where a
/// beam search may do badly, a scan is preferred while it takes at most twice as long.
const SCAN_ROWS_PER_SLOT: usize = 130;

impl Search<'_> {
    /// Whether to pick `count` rows by their codes. Otherwise every full vector is scored.
    pub(super) fn should_use_codes(&self, count: usize) -> bool {
        !self.query.exact
            && count < self.eligible
            && self.shard.rows >= TRAINING_ROWS
            && self.reader.summary.progress.is_quantized()
            && self
                .reader
                .codebooks
                .as_ref()
                .is_some_and(|codebooks| !codebooks.current.is_too_small())
    }

    /// Whether to run a beam search with a candidate list of `list_size`, rather than scan the codes.
    pub(super) fn should_search_graph(&self, list_size: usize) -> bool {
        let rows = self.shard.rows as usize;
        // A filtered search may find too few rows, and then be followed by the scan anyway. A query is
        // often far from all of a tenant's rows, where a beam search has its worst recall.
        let may_do_badly = self.query.among.is_some() || self.query.is_tenant;
        let is_worth_the_risk = match self.query.method {
            FilterMethod::Scan => false,
            FilterMethod::Auto if may_do_badly => list_size < self.eligible / SCAN_ROWS_PER_SLOT,
            _ => true,
        };
        self.shard.has_graph
            && is_worth_the_risk
            && list_size < rows / SCAN_SHARE
            && list_size.saturating_mul(list_size) / SCAN_COST_IN_MOVES < rows
    }

    /// Whether a beam search reads packed records. Each row that has none costs it a read more than it costs
    /// a compact search, so most rows must have one.
    pub(super) fn should_use_packed_records(&self) -> bool {
        let summary = &self.reader.summary;
        summary
            .packing
            .is_some_and(|packing| packing.listing_from.is_none())
            && summary.unpacked < summary.rows / 2
    }

    /// With this many rows in the link queue, the graph has too little of the shard to be of use.
    pub(super) fn queued_rows_max(&self) -> usize {
        self.shard.rows as usize / SCAN_SHARE
    }
}
