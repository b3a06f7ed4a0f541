//! The `meta` keyspace: the records that describe a whole index or a whole shard.
//!
//! A key is a letter followed by a big-endian `u32`, which is the number of a codebook or a shard,
//! or else zero.

use std::sync::Arc;

use chainleaf_bwtree::{Counter, KeyspaceOptions};
use chainleaf_lss::codec::{Decoder, Encoder};

use super::{Id, IndexData, Key, Reader, Shard, decode_ids, encode_ids, keyspace_name};
use crate::quantizer::{Codebook, Codebooks};
use crate::store::{Batch, Keyspace, Snapshot, Store};
use crate::{Element, Error, IndexOptions, Result};

/// The latest format version of an index's records. It is the first byte of the stored options. An index
/// has version 1 until it is first given the packed layout.
const FORMAT_VERSION: u8 = 2;

const OPTIONS: u8 = b'o';
const PROGRESS: u8 = b'p';
const CODEBOOK: u8 = b'q';
const SHARD: u8 = b'n';
const ENTRY_POINTS: u8 = b's';
const PACKING: u8 = b'k';
const ORIGIN: u8 = b'g';
const ENTRY_RECORD: u8 = b'r';

fn key(letter: u8, number: u32) -> [u8; 5] {
    let [a, b, c, d] = number.to_be_bytes();
    [letter, a, b, c, d]
}

pub(super) fn open(store: &Store, index: &str, options: KeyspaceOptions) -> Result<Keyspace> {
    store.merging_keyspace(keyspace_name(index, "meta"), b'm', options, Counter)
}

/// The options of the index called `name`, if there is one.
pub(crate) fn read_options(store: &Store, name: &str) -> Result<Option<IndexOptions>> {
    if !store.has_keyspace(&keyspace_name(name, "meta")) {
        return Ok(None);
    }
    // Open the keyspace with its existing settings, so that nothing is written before the format
    // version has been checked.
    let meta = open(store, name, KeyspaceOptions::new())?;
    let Some(bytes) = store.snapshot().get(&meta, key(OPTIONS, 0))? else {
        return Ok(None);
    };
    let fields = &mut Decoder::new(&bytes);
    let options = match fields.u8() {
        Some(found @ (0 | 3..)) => Err(format!(
            "it has format version {found}, and this release reads up to version {FORMAT_VERSION}"
        )),
        version => version
            .and_then(|version| IndexOptions::decode(version, fields))
            .ok_or_else(|| "its options are malformed".to_owned()),
    };
    options.map(Some).map_err(|reason| Error::Unreadable {
        index: name.to_owned(),
        reason,
    })
}

pub(crate) fn write_options(data: &IndexData, options: &IndexOptions) -> Result<()> {
    let version = if data.may_be_packed() {
        FORMAT_VERSION
    } else {
        1
    };
    let mut bytes = vec![version];
    options.encode(version, &mut bytes);
    let mut batch = data.store.batch();
    batch.put(&data.meta, key(OPTIONS, 0), bytes);
    batch.commit()
}

/// A counter for the whole index. It is updated by blind merges, so an update needs no read.
#[derive(Clone, Copy, Debug)]
pub(crate) enum IndexCounter {
    Rows,
    /// The number of ids in the link queue.
    Backlog,
    /// The number of vectors ever put or deleted.
    Writes,
    /// The number of deletes ever applied to the graph.
    Removals,
    /// The number of ids in the pack queue.
    Unpacked,
}

impl IndexCounter {
    pub fn reset(self, data: &IndexData, batch: &mut Batch) {
        batch.delete(&data.meta, self.key());
    }

    fn key(self) -> [u8; 5] {
        match self {
            Self::Rows => key(b'a', 0),
            Self::Backlog => key(b'b', 0),
            Self::Writes => key(b'c', 0),
            Self::Removals => key(b'd', 0),
            Self::Unpacked => key(b'e', 0),
        }
    }

    pub fn add(self, data: &IndexData, batch: &mut Batch, amount: i64) {
        if amount != 0 {
            batch.merge(&data.meta, self.key(), amount.to_le_bytes());
        }
    }
}

fn count(value: Option<&[u8]>) -> u64 {
    value.map_or(0, Counter::decode).try_into().unwrap_or(0)
}

/// The stored state of one shard. Only a holder of the write lock changes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShardState {
    pub rows: u64,
    /// Whether the shard has a graph. In a DiskANN index it gets one when it first becomes too
    /// large to search exactly, and keeps it. Until then, its rows are not linked.
    pub has_graph: bool,
}

impl ShardState {
    pub async fn read(data: &IndexData, snapshot: &Snapshot, shard: Shard) -> Result<Self> {
        let Some(bytes) = snapshot.get_async(&data.meta, key(SHARD, shard.0)).await? else {
            return Ok(Self::default());
        };
        let mut fields = Decoder::new(&bytes);
        let state = fields.u64().zip(fields.u8()).map(|(rows, flag)| Self {
            rows,
            has_graph: flag != 0,
        });
        state.ok_or_else(|| data.malformed(format_args!("the record of shard {}", shard.0)))
    }

    pub fn write(self, data: &IndexData, batch: &mut Batch, shard: Shard) {
        if self == Self::default() {
            return batch.delete(&data.meta, key(SHARD, shard.0));
        }
        let mut bytes = Vec::new();
        bytes.put_u64(self.rows);
        bytes.push(self.has_graph.into());
        batch.put(&data.meta, key(SHARD, shard.0), bytes);
    }
}

/// How far the background work has got. Only the linker writes it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    /// The number of the current codebook, counting from 1.
    pub codebook: u32,
    /// The number of rows when the current codebook was trained.
    pub trained_rows: u64,
    /// [`IndexCounter::Writes`] at the last training or check for drift.
    pub checked_writes: u64,
    /// [`IndexCounter::Removals`] when the last edge sweep began.
    pub swept_removals: u64,
    /// The key at which the encoding pass resumes, if one is under way. Rows from this key on may
    /// lack a code from the current codebook.
    pub encoding_from: Option<Key>,
    /// The key at which the edge sweep resumes, if one is under way.
    pub sweeping_from: Option<Key>,
}

impl Progress {
    /// Whether every row has a code.
    pub fn is_quantized(&self) -> bool {
        self.codebook > u32::from(self.encoding_from.is_some())
    }

    pub fn write(&self, data: &IndexData, batch: &mut Batch) {
        let mut bytes = Vec::new();
        bytes.put_u32(self.codebook);
        for number in [self.trained_rows, self.checked_writes, self.swept_removals] {
            bytes.put_u64(number);
        }
        for cursor in [&self.encoding_from, &self.sweeping_from] {
            bytes.put_sized(cursor.as_ref().map_or(&[], Key::as_ref));
        }
        batch.put(&data.meta, key(PROGRESS, 0), bytes);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        Some(Self {
            codebook: fields.u32()?,
            trained_rows: fields.u64()?,
            checked_writes: fields.u64()?,
            swept_removals: fields.u64()?,
            encoding_from: Key::parse(fields.sized()?),
            sweeping_from: Key::parse(fields.sized()?),
        })
    }
}

/// The state of the packed layout. It exists while the index keeps packed records, and only the linker
/// writes it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packing {
    /// The latest codebook whose centre has been compared with the records' origin.
    pub codebook: u32,
    /// The rows from this key on have yet to be put in the pack queue for the first time.
    pub listing_from: Option<Key>,
}

impl Packing {
    pub fn write(&self, data: &IndexData, batch: &mut Batch) {
        let mut bytes = Vec::new();
        bytes.put_u32(self.codebook);
        bytes.put_sized(self.listing_from.as_ref().map_or(&[], Key::as_ref));
        batch.put(&data.meta, key(PACKING, 0), bytes);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        Some(Self {
            codebook: fields.u32()?,
            listing_from: Key::parse(fields.sized()?),
        })
    }

    /// Deletes the state, with every packed record and the pack queue.
    pub fn remove_all(data: &IndexData, batch: &mut Batch) {
        for key in [key(PACKING, 0), key(ORIGIN, 0)] {
            batch.delete(&data.meta, key);
        }
        batch.delete_prefix(&data.meta, &[ENTRY_RECORD]);
        batch.delete_prefix(&data.packed().records, &[]);
        super::pack_queue::clear(data, batch);
    }
}

/// The point that the packed records are relative to.
pub(crate) async fn read_origin(data: &IndexData, snapshot: &Snapshot) -> Result<Vec<f32>> {
    let bytes = snapshot.get_async(&data.meta, key(ORIGIN, 0)).await?;
    let mut origin = vec![0.0; data.rotation.width()];
    let decoded = bytes.and_then(|bytes| Element::F32.decode(&bytes, &mut origin));
    decoded
        .map(|()| origin)
        .ok_or_else(|| data.malformed("the origin of the packed records"))
}

pub(crate) fn write_origin(data: &IndexData, batch: &mut Batch, origin: &[f32]) {
    batch.put(&data.meta, key(ORIGIN, 0), Element::F32.encode(origin));
}

/// The counters and the progress of an index, as of one snapshot.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary {
    pub rows: u64,
    pub backlog: u64,
    pub writes: u64,
    pub removals: u64,
    pub unpacked: u64,
    pub progress: Progress,
    pub packing: Option<Packing>,
}

impl Summary {
    pub async fn read(data: &IndexData, snapshot: &Snapshot) -> Result<Self> {
        let keys = [
            IndexCounter::Rows.key(),
            IndexCounter::Backlog.key(),
            IndexCounter::Writes.key(),
            IndexCounter::Removals.key(),
            key(PROGRESS, 0),
            IndexCounter::Unpacked.key(),
            key(PACKING, 0),
        ];
        let keys = &keys[..if data.may_be_packed() { 7 } else { 5 }];
        let mut counts = [0; 6];
        let (mut progress, mut packing) = (None, Some(None));
        let visit = |index: usize, value: Option<&[u8]>| match keys[index][0] {
            PROGRESS => progress = value.map_or(Some(Progress::default()), Progress::decode),
            PACKING => packing = value.map_or(Some(None), |bytes| Packing::decode(bytes).map(Some)),
            _ => counts[index] = count(value),
        };
        snapshot.multi_get(&data.meta, keys, false, visit).await?;
        let [rows, backlog, writes, removals, _, unpacked] = counts;
        let malformed = || data.malformed("the record of background work");
        Ok(Self {
            rows,
            backlog,
            writes,
            removals,
            unpacked,
            progress: progress.ok_or_else(malformed)?,
            packing: packing.ok_or_else(malformed)?,
        })
    }
}

/// The codebooks in use, if one has been trained.
pub(crate) async fn read_codebooks(
    data: &IndexData,
    snapshot: &Snapshot,
    progress: &Progress,
) -> Result<Option<Codebooks>> {
    if progress.codebook == 0 {
        return Ok(None);
    }
    let previous = match progress.encoding_from {
        Some(_) if progress.codebook > 1 => {
            Some(read_codebook(data, snapshot, progress.codebook - 1).await?)
        }
        _ => None,
    };
    Ok(Some(Codebooks {
        current: read_codebook(data, snapshot, progress.codebook).await?,
        previous,
    }))
}

async fn read_codebook(
    data: &IndexData,
    snapshot: &Snapshot,
    number: u32,
) -> Result<Arc<Codebook>> {
    if let Some(known) = data
        .codebooks
        .lock()
        .iter()
        .find(|codebook| codebook.number() == number)
    {
        return Ok(known.clone());
    }
    let bytes = snapshot
        .get_async(&data.meta, key(CODEBOOK, number))
        .await?;
    let codebook =
        bytes.and_then(|bytes| Codebook::from_bytes(number, data.rotation.clone(), &bytes));
    let codebook =
        Arc::new(codebook.ok_or_else(|| data.malformed(format_args!("codebook {number}")))?);
    let mut known = data.codebooks.lock();
    known.retain(|other| other.number().abs_diff(number) == 1);
    known.push(codebook.clone());
    Ok(codebook)
}

pub(crate) fn write_codebook(data: &IndexData, batch: &mut Batch, codebook: &Codebook) {
    batch.put(
        &data.meta,
        key(CODEBOOK, codebook.number()),
        codebook.to_bytes(),
    );
}

pub(crate) fn remove_codebook(data: &IndexData, batch: &mut Batch, number: u32) {
    batch.delete(&data.meta, key(CODEBOOK, number));
}

/// The entry points of `shard`: the rows from which its beam searches begin.
pub(crate) async fn read_entry_points(
    data: &IndexData,
    snapshot: &Snapshot,
    shard: Shard,
) -> Result<Vec<Id>> {
    let bytes = snapshot
        .get_async(&data.meta, key(ENTRY_POINTS, shard.0))
        .await?
        .unwrap_or_default();
    decode_ids(&bytes).ok_or_else(|| data.malformed("a list of entry points"))
}

pub(crate) fn write_entry_points(
    data: &IndexData,
    batch: &mut Batch,
    shard: Shard,
    entry_points: &[Id],
) {
    if data.may_be_packed() {
        batch.delete(&data.meta, key(ENTRY_RECORD, shard.0));
    }
    match entry_points {
        [] => batch.delete(&data.meta, key(ENTRY_POINTS, shard.0)),
        _ => batch.put(
            &data.meta,
            key(ENTRY_POINTS, shard.0),
            encode_ids(entry_points.iter().copied()),
        ),
    }
}

/// Calls `visit` with the packed record of the entry points of `shard`, and says whether there is one. `visit`
/// returns `None` if it is malformed.
pub(crate) async fn visit_entry_record(
    reader: &Reader,
    shard: Shard,
    mut visit: impl FnMut(&[u8]) -> Option<()>,
) -> Result<bool> {
    let mut outcome = None;
    let visit = |_, bytes: Option<&[u8]>| outcome = bytes.map(&mut visit);
    let (data, keys) = (&reader.data, [key(ENTRY_RECORD, shard.0)]);
    reader
        .snapshot
        .multi_get(&data.meta, &keys, reader.may_block, visit)
        .await?;
    match outcome {
        Some(None) => Err(data.malformed("the packed record of some entry points")),
        outcome => Ok(outcome.is_some()),
    }
}

pub(crate) fn write_entry_record(data: &IndexData, batch: &mut Batch, shard: Shard, record: &[u8]) {
    batch.put(&data.meta, key(ENTRY_RECORD, shard.0), record);
}
