//! The size of an index, and the state of its background work.

use std::time::Duration;

use crate::blocking::block_on;
use crate::maintenance::Maintenance;
use crate::packed::{self, Record};
use crate::records::meta::Summary;
use crate::store::Snapshot;
use crate::{BuildProgress, IndexKind, Layout, Result};

/// What a cached leaf takes for each row beside its value: the key, the slot, and a share of the page's header
/// and of the index above it, which is 1 byte for this many of the value's.
const ROW_OVERHEAD_BYTES: u64 = 6;
const VALUE_BYTES_PER_OVERHEAD_BYTE: u64 = 16;

/// The size of an index, and the state of its background work.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct IndexStats {
    /// The number of vectors in the index.
    pub rows: u64,
    /// The length of the link queue: the number of row writes that the graph does not reflect yet.
    /// Searches see those writes anyway.
    pub backlog: u64,
    /// The size of one stored code in bytes, including its header.
    pub stored_code_bytes: usize,
    /// How many times the quantizer has been trained.
    pub trainings: u32,
    /// Whether background work is encoding the rows with the latest codebook.
    pub encoding: bool,
    /// Whether background work is removing the edges to deleted rows.
    pub sweeping: bool,
    /// How many changes to the graph the packed records do not reflect yet. Searches read those rows as
    /// they do in the compact layout.
    #[cfg_attr(feature = "serde", serde(default))]
    pub pack_backlog: u64,
    /// How much memory would hold each part of the index.
    #[cfg_attr(feature = "serde", serde(default))]
    pub memory: IndexMemory,
    /// The progress of the bulk build that is under way, if there is one.
    pub build: Option<BuildProgress>,
    /// The CPU time that the index's background work has used since the index was opened.
    pub background_time: Duration,
}

/// Estimates of the memory that would cache each part of an index whole, in bytes.
///
/// A compact search reads many codes, fewer adjacency lists and a few vectors. A packed one reads packed
/// records and a few vectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct IndexMemory {
    /// The quantized codes.
    pub codes_bytes: u64,
    /// The adjacency lists.
    pub graph_bytes: u64,
    /// The packed records. It is 0 in the compact layout.
    pub packed_bytes: u64,
    /// The full vectors.
    pub vectors_bytes: u64,
}

impl IndexStats {
    pub(crate) fn read(index: &Maintenance, snapshot: &Snapshot) -> Result<Self> {
        let data = &index.data;
        let summary = block_on(Summary::read(data, snapshot))?;
        let Summary { rows, progress, .. } = summary;
        let (options, is_packed) = (&data.options, index.layout() == Layout::Packed);
        let part = |is_kept: bool, value_bytes: usize| {
            let value_bytes = value_bytes as u64;
            let overhead = ROW_OVERHEAD_BYTES + value_bytes / VALUE_BYTES_PER_OVERHEAD_BYTE;
            u64::from(is_kept) * rows * (value_bytes + overhead)
        };
        let edges = options.degree * 5 / 4;
        let id_bytes = rows.max(1).ilog2() as usize / 8 + 1;
        let is_listed = summary
            .packing
            .is_some_and(|packing| packing.listing_from.is_none());
        Ok(Self {
            rows,
            backlog: summary.backlog,
            stored_code_bytes: data.rotation.code_bytes(),
            trainings: progress.codebook,
            encoding: progress.encoding_from.is_some(),
            sweeping: progress.sweeping_from.is_some(),
            pack_backlog: match is_packed && progress.codebook > 0 {
                true if is_listed => summary.unpacked,
                true => rows.max(summary.unpacked),
                false => 0,
            },
            memory: IndexMemory {
                codes_bytes: part(options.index != IndexKind::Flat, data.rotation.code_bytes()),
                graph_bytes: part(options.index == IndexKind::DiskAnn, (edges + 2) * id_bytes),
                packed_bytes: part(
                    is_packed,
                    Record::bytes_for(packed::width(&data.rotation), edges),
                ),
                vectors_bytes: part(true, options.vector_bytes()),
            },
            build: index.wave_progress(),
            background_time: data.meter.total(),
        })
    }
}
