//! How a wave divides its working memory.

use super::members::Members;
use super::sorter::PAIR_BYTES;
use crate::quantizer::Rotation;

/// What stays in memory for each member: its traits, and first the hash of its code, then its parent.
const MEMBER_BYTES: usize = 14;
/// At least 1 in this many codes is in memory at a time. With fewer, the passes over their file would take
/// longer than the arithmetic.
const RESIDENT_SHARE_MIN: usize = 16;
/// A window has at least this many rows, which is enough for any one row's candidates.
const RESIDENT_ROWS_MIN: usize = 8192;
/// About how many pairs the sorters take for each new row.
const PAIRS_PER_ROW: usize = 128;
const THREAD_BYTES: std::ops::RangeInclusive<usize> = 2 << 20..=64 << 20;
/// A thread's tiles have at most about this many rows in all, at one byte for each dimension.
const TILE_ROWS: usize = 2048;
const BUCKET_BITS_MAX: u32 = 13;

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

impl MemoryPlan {
    /// For `members` rows in `runs` of consecutive ids, of which `new` are to be linked. It returns `None`
    /// if they do not fit in `available` bytes.
    pub fn new(
        available: u64,
        rotation: &Rotation,
        threads: usize,
        [members, runs, new]: [usize; 3],
    ) -> Option<Self> {
        let available = available as usize;
        let code_bytes = rotation.code_bytes();
        let tile_bytes = TILE_ROWS * rotation.width();
        let pair_bytes = new * PAIRS_PER_ROW * PAIR_BYTES;

        // The threads share a quarter. Each has a buffer, its sorted copy, and a bucket that it is reading.
        let threads = threads
            .min(available / 4 / (THREAD_BYTES.start() + tile_bytes))
            .max(1);
        let thread_bytes = (available / 4 / threads)
            .saturating_sub(tile_bytes)
            .min(pair_bytes / threads)
            .clamp(*THREAD_BYTES.start(), *THREAD_BYTES.end());
        let bucket_rows = thread_bytes / 2 / (PAIRS_PER_ROW * (PAIR_BYTES + size_of::<u32>()));
        let fixed = threads * (thread_bytes + tile_bytes)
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
            buffer_bytes: thread_bytes / 4,
            bucket_bits: bucket_rows.ilog2().min(BUCKET_BITS_MAX),
            resident_rows,
            sorter_bytes,
            total_bytes: fixed + resident_rows * code_bytes + 2 * sorter_bytes,
            spill_bytes: pair_bytes - sorter_bytes
                + usize::from(resident_rows < members) * members * code_bytes,
        })
    }
}
