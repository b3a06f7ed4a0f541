//! How a wave divides its working memory.

use super::clusters::candidates_per_row;
use super::members::Members;
use super::sorter::PAIR_BYTES;
use crate::IndexOptions;
use crate::quantizer::Rotation;

/// What stays in memory for each member: its traits, and first the hash of its code, then its parent.
const MEMBER_BYTES: usize = 14;
/// At least 1 in this many codes is in memory at a time. With fewer, the passes over their file would take
/// longer than the arithmetic.
const RESIDENT_SHARE_MIN: usize = 16;
/// A window has at least this many rows, which is enough for any one row's candidates.
const RESIDENT_ROWS_MIN: usize = 8192;
const THREAD_BYTES: std::ops::RangeInclusive<usize> = 2 << 20..=64 << 20;
/// A thread's tiles have at most about this many rows in all, at one byte for each dimension.
const TILE_ROWS: usize = 2048;
const BUCKET_BITS_MAX: u32 = 13;
/// About what a wave's sets of ids take, together, for each block of ids that they touch.
const BLOCK_BYTES: u64 = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct MemoryPlan {
    pub threads: usize,
    /// The size of each thread's buffer for a sorter.
    pub buffer_bytes: usize,
    /// A bucket of candidates has 2 to this power of rows.
    pub bucket_bits: u32,
    pub resident_rows: usize,
    /// The bytes of runs that one sorter may keep in memory. Two sorters exist at a time.
    pub sorter_bytes: usize,
    pub total_bytes: usize,
    /// About the most that the temporary files take.
    pub spill_bytes: usize,
}

/// The most members that a wave can have in `available` bytes, if their ids are consecutive.
pub(crate) fn members_max(available: u64, rotation: &Rotation) -> u64 {
    let code_bytes = rotation.code_bytes();
    let available = available as usize;
    let fixed = (available / 4).max(*THREAD_BYTES.start() + TILE_ROWS * rotation.width());
    let left = available.saturating_sub(fixed + RESIDENT_ROWS_MIN * code_bytes);
    // A sorter's values keep two bits for tags.
    (left / (MEMBER_BYTES + code_bytes.div_ceil(RESIDENT_SHARE_MIN))).min(1 << 30) as u64
}

/// The most blocks of ids that the queued rows may touch, and likewise the linked ones. The sets of ids are made
/// before any memory is borrowed, so this keeps scattered ids to a small part of the `available` bytes.
pub(super) fn blocks_max(available: u64) -> usize {
    (available / 8 / BLOCK_BYTES) as usize
}

/// About how many pairs the sorters take for each new row. A candidate is proposed in both directions.
fn pairs_per_row(options: &IndexOptions) -> usize {
    2 * candidates_per_row(options) + 8
}

impl MemoryPlan {
    /// For `members` rows in `runs` of consecutive ids, of which `new` are to be linked. It returns `None`
    /// if they do not fit in `available` bytes.
    pub fn new(
        available: u64,
        options: &IndexOptions,
        threads: usize,
        counts: [usize; 3],
    ) -> Option<Self> {
        // With fewer threads, each has a larger buffer and larger buckets, so the sorters' tables shrink.
        let fit = |threads| Self::with_threads(available as usize, options, threads, counts);
        (1..=threads).rev().find_map(fit)
    }

    fn with_threads(
        available: usize,
        options: &IndexOptions,
        threads: usize,
        [members, runs, new]: [usize; 3],
    ) -> Option<Self> {
        let rotation = Rotation::new(options);
        let code_bytes = rotation.code_bytes();
        let tile_bytes = TILE_ROWS * rotation.width();
        let pair_bytes = new * pairs_per_row(options) * PAIR_BYTES;

        // The threads share a quarter. Each has a buffer, its sorted copy, and a bucket that it is reading.
        let threads = threads
            .min(available / 4 / (THREAD_BYTES.start() + tile_bytes))
            .max(1);
        let thread_bytes = (available / 4 / threads)
            .saturating_sub(tile_bytes)
            .min(pair_bytes / threads)
            .clamp(*THREAD_BYTES.start(), *THREAD_BYTES.end());
        let bucket_rows =
            thread_bytes / 2 / (pairs_per_row(options) * (PAIR_BYTES + size_of::<u32>()));
        let bucket_bits = bucket_rows.ilog2().min(BUCKET_BITS_MAX);
        let buffer_bytes = thread_bytes / 4;
        // Each run of a sorter has a table of where its buckets start. Two sorters exist at a time.
        let table_bytes =
            2 * (pair_bytes / buffer_bytes) * (members >> bucket_bits) * size_of::<u32>();
        if threads > 1 && table_bytes > available / 8 {
            return None;
        }
        let fixed = threads * (thread_bytes + tile_bytes)
            + table_bytes
            + members * MEMBER_BYTES
            + runs * Members::RUN_BYTES;

        let left = available.checked_sub(fixed)?;
        let resident_rows = members.min(left / code_bytes);
        if resident_rows
            < members
                .min(RESIDENT_ROWS_MIN)
                .max(members / RESIDENT_SHARE_MIN)
        {
            return None;
        }
        let left = left - resident_rows * code_bytes;
        let sorter_bytes = (left / 2).min(available / 8).min(pair_bytes);
        Some(Self {
            threads,
            buffer_bytes,
            bucket_bits,
            resident_rows,
            sorter_bytes,
            total_bytes: fixed + resident_rows * code_bytes + 2 * sorter_bytes,
            spill_bytes: pair_bytes - sorter_bytes
                + usize::from(resident_rows < members) * members * code_bytes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_threads_do_not_take_the_sorters_tables_past_the_memory() {
        let options = IndexOptions::new(256);
        let rows = 3_000_000;
        let plan = MemoryPlan::new(128 << 20, &options, 16, [rows, 1, rows]).unwrap();
        let runs = rows * pairs_per_row(&options) * PAIR_BYTES / plan.buffer_bytes;
        assert!(plan.threads > 1 && plan.total_bytes <= 128 << 20);
        assert!(runs * (rows >> plan.bucket_bits) * size_of::<u32>() <= 8 << 20);
    }
}
