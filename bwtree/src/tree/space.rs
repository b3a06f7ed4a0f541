//! One keyspace's tree: its root, and the settings that its pages follow.
//!
//! Any thread may change the settings. Each is a relaxed atomic of its own, so a reader may see
//! some old and some new.

use std::sync::{Arc, OnceLock};

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::{AtomicU8, AtomicU32, Counter};

use super::clock::PROTECTED;
use super::features::Features;
use super::hints::Hints;
use super::ids::{PageId, SpaceId};
use crate::CachePriority;
use crate::MergeOperator;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    /// A leaf splits when it grows past this.
    pub page_bytes: u32,
    pub chain_length_max: u32,
    /// The heat that an access gives a leaf: how many passes of the eviction clock it then
    /// survives.
    pub heat: u8,
    /// Ids that differ only in this many low bits share a leaf hint. `None` keeps no hints.
    pub hint_bits: Option<u8>,
}

/// A keyspace, as the tree and the engine see it.
pub(crate) struct Space {
    pub id: SpaceId,
    /// An inner page, whose id stays the same as the tree grows and shrinks.
    pub root: PageId,
    page_bytes: AtomicU32,
    chain_length_max: AtomicU32,
    heat: AtomicU8,
    hint_bits: AtomicU8,
    /// The merge operator. It is absent until it is registered or the keyspace is opened, and until
    /// then merge operands are kept unapplied.
    pub operator: OnceLock<Arc<dyn MergeOperator>>,
    pub features: Features,
    pub hints: Hints,
    pub leaves: Counter,
    /// A moving average of the size of the rows in the leaves written since the open, or zero.
    row_bytes: Counter,
    /// Set once any leaf has been so large that a merge operand could take a value near its size
    /// limit.
    pub has_huge_leaf: OnceLock<()>,
    /// Set when the keyspace is dropped, to the name that it had.
    pub dropped: OnceLock<String>,
    /// The sequence number at which a bulk load committed the keyspace since the open, or zero. It is
    /// set before any handle to the keyspace exists.
    pub loaded_at: Counter,
}

const NO_HINTS: u8 = u8::MAX;

impl Space {
    pub(super) fn new(id: SpaceId, root: PageId, settings: Settings) -> Self {
        let space = Self {
            id,
            root,
            page_bytes: AtomicU32::default(),
            chain_length_max: AtomicU32::default(),
            heat: AtomicU8::default(),
            hint_bits: AtomicU8::default(),
            operator: OnceLock::new(),
            features: Features::default(),
            hints: Hints::default(),
            leaves: Counter::default(),
            row_bytes: Counter::default(),
            has_huge_leaf: OnceLock::new(),
            dropped: OnceLock::new(),
            loaded_at: Counter::default(),
        };
        space.configure(settings);
        space
    }

    pub fn configure(&self, settings: Settings) {
        self.page_bytes.store(settings.page_bytes, Relaxed);
        self.chain_length_max
            .store(settings.chain_length_max, Relaxed);
        let is_protected = settings.heat >= CachePriority::High.heat();
        self.heat.store(
            settings.heat | if is_protected { PROTECTED } else { 0 },
            Relaxed,
        );
        self.hint_bits
            .store(settings.hint_bits.unwrap_or(NO_HINTS), Relaxed);
    }

    #[inline]
    pub fn settings(&self) -> Settings {
        Settings {
            page_bytes: self.page_bytes.load(Relaxed),
            chain_length_max: self.chain_length_max.load(Relaxed),
            heat: self.heat() & !PROTECTED,
            hint_bits: Some(self.hint_bits.load(Relaxed)).filter(|&bits| bits != NO_HINTS),
        }
    }

    #[inline]
    pub fn page_bytes(&self) -> usize {
        self.page_bytes.load(Relaxed) as usize
    }

    #[inline]
    pub fn heat(&self) -> u8 {
        self.heat.load(Relaxed)
    }

    /// Whether the snapshot at `at` predates the keyspace's bulk load, and so sees none of its rows.
    #[inline]
    pub fn is_hidden_from(&self, at: SequenceNumber) -> bool {
        at.0 < self.loaded_at.get()
    }

    /// The size of a typical row, once a leaf has been written.
    pub fn row_bytes(&self) -> Option<usize> {
        Some(self.row_bytes.get() as usize).filter(|&bytes| bytes > 0)
    }

    /// Notes that a leaf of `rows` in `bytes` is being written.
    pub fn note_leaf(&self, rows: usize, bytes: usize) {
        if let Some(own) = bytes.checked_div(rows) {
            let mean = self.row_bytes().map_or(own, |mean| (7 * mean + own) / 8);
            self.row_bytes.set(mean as u64);
        }
    }

    pub fn operator(&self) -> Option<&dyn MergeOperator> {
        self.operator.get().map(|operator| &**operator)
    }
}

impl std::fmt::Debug for Space {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:?}", self.id)
    }
}
