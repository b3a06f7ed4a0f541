//! What a keyspace can opt in to: compression, expiry and a compaction filter.
//!
//! As with its other settings, each is a relaxed atomic of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use bumpalo::Bump;
use parking_lot::RwLock;

use crate::VALUE_BYTES_MAX;
use crate::expiry::{self, ReadTime};
use crate::page::{Compression, Row, expanded_bytes_max};

/// The compression ratio is kept as a multiple of this.
const RATIO_UNIT: usize = 64;

/// What a [compaction filter](crate::KeyspaceOptions::compaction_filter) does with an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// Leave it as it is.
    Keep,
    /// Delete it.
    Remove,
    /// Give it this value. It keeps its time of expiry.
    Replace(Vec<u8>),
}

pub(crate) type Filter = Arc<dyn Fn(&[u8], &[u8]) -> Decision + Send + Sync>;

/// The part of the features that a keyspace's definition stores. The default is all that format 1 has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StoredFeatures {
    /// The codec for new pages.
    pub compression: Compression,
    /// The [bits](Compression::bit) of all the codecs that the keyspace has ever had.
    pub codecs: u8,
    /// The default time to live, if keys can expire. It is never zero.
    pub time_to_live_ms: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Features {
    compression: AtomicU8,
    may_be_compressed: AtomicBool,
    /// A moving average over the fragments that have been written or expanded, or zero.
    ratio: AtomicU32,
    /// Zero if keys cannot expire.
    time_to_live_ms: AtomicU64,
    /// The time from which a sweep for expired keys may find some. It is zero until the first sweep.
    pub next_expiry_ms: AtomicU64,
    /// Spares consolidations the lock of `filter`.
    has_filter: AtomicBool,
    filter: RwLock<Option<Filter>>,
}

impl Features {
    pub fn configure(&self, stored: StoredFeatures) {
        self.may_be_compressed.store(stored.codecs != 0, Relaxed);
        self.compression.store(stored.compression as u8, Relaxed);
        self.time_to_live_ms
            .store(stored.time_to_live_ms.unwrap_or(0), Relaxed);
    }

    pub fn set_filter(&self, filter: Filter) {
        *self.filter.write() = Some(filter);
        self.has_filter.store(true, Relaxed);
    }

    pub fn may_be_compressed(&self) -> bool {
        self.may_be_compressed.load(Relaxed)
    }

    /// The bytes to store for `fragment`, which may be left scrambled.
    pub fn compress<'a>(&self, fragment: &'a mut [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
        let codec = Compression::from_code(self.compression.load(Relaxed)).unwrap_or_default();
        let plain_bytes = fragment.len();
        let stored = codec.compress(fragment, buffer);
        self.note_compression(plain_bytes, stored.len());
        stored
    }

    pub fn note_compression(&self, plain_bytes: usize, stored_bytes: usize) {
        let own = RATIO_UNIT * plain_bytes / stored_bytes.max(1);
        let mean = match self.ratio.load(Relaxed) as usize {
            0 => own,
            mean => (7 * mean + own) / 8,
        };
        self.ratio.store(mean as u32, Relaxed);
    }

    /// What fragments of `stored_bytes` are likely to expand to.
    pub fn likely_expanded_bytes(&self, stored_bytes: usize) -> usize {
        match self.ratio.load(Relaxed) as usize {
            _ if !self.may_be_compressed() => stored_bytes,
            0 => 2 * stored_bytes,
            ratio => ratio * stored_bytes / RATIO_UNIT,
        }
    }

    /// Whether a leaf of `bytes`, in memory or on disk, may have a value that is near the limit.
    #[inline]
    pub fn is_huge(&self, bytes: usize) -> bool {
        const HUGE_BYTES: usize = VALUE_BYTES_MAX / 4;
        expanded_bytes_max(bytes) > HUGE_BYTES && (bytes > HUGE_BYTES || self.may_be_compressed())
    }

    /// The default time to live, if keys can expire.
    #[inline]
    pub fn time_to_live_ms(&self) -> Option<u64> {
        Some(self.time_to_live_ms.load(Relaxed)).filter(|&time| time > 0)
    }

    #[inline]
    pub fn expires(&self) -> bool {
        self.time_to_live_ms().is_some()
    }

    #[inline]
    pub fn read_time(&self) -> ReadTime {
        ReadTime(self.expires().then(expiry::now_ms))
    }

    pub fn note_deadline(&self, deadline_ms: u64) {
        if deadline_ms < self.next_expiry_ms.load(Relaxed) {
            self.next_expiry_ms.fetch_min(deadline_ms, Relaxed);
        }
    }

    /// Whether [`Self::filter_rows`] can change anything.
    pub fn filters(&self) -> bool {
        self.expires() || self.has_filter.load(Relaxed)
    }

    /// Removes the expired `rows`, and applies the compaction filter to the others. Returns whether that
    /// changed any.
    pub fn filter_rows<'a>(&self, rows: &mut Vec<Row<'a>>, arena: &'a Bump) -> bool {
        let (time, count) = (self.read_time(), rows.len());
        let filter = self
            .has_filter
            .load(Relaxed)
            .then(|| self.filter.read().clone())
            .flatten();
        let mut has_replaced = false;
        rows.retain_mut(|row| {
            let Some(value) = time.value_in(row.value) else {
                return false;
            };
            let Some(filter) = &filter else {
                return true;
            };
            let decide = AssertUnwindSafe(|| filter(&row.key.to_vec(), value));
            match catch_unwind(decide).unwrap_or(Decision::Keep) {
                Decision::Remove => return false,
                Decision::Replace(mut new) if new != value => {
                    new.extend(&row.value[value.len()..]);
                    if new.len() <= VALUE_BYTES_MAX {
                        (row.value, has_replaced) = (arena.alloc_slice_copy(&new), true);
                    }
                }
                Decision::Keep | Decision::Replace(_) => {}
            }
            true
        });
        has_replaced || rows.len() < count
    }
}
