//! Gives every row a code of the current codebook, in place, while searches and writes go on.
//!
//! From the moment a codebook is current, writers use it. So a row that still has no code of it has
//! not been written since, and a vector read from any later snapshot is the row's present one.

use super::{BACKLOG_MAX, Workers};
use crate::Result;
use crate::blocking::block_on;
use crate::records::meta::{self, Progress, ShardState};
use crate::records::{Key, Reader, link_queue};
use crate::store::Batch;

const STEP_BYTES: usize = 2 << 20;
const STEP_ROWS_MAX: usize = 1024;

/// Takes the pass a step further, if one is under way.
pub(super) fn step(reader: &Reader, workers: &Workers) -> Result<bool> {
    let (data, progress) = (&reader.data, reader.summary.progress);
    let Some(from) = progress.encoding_from else {
        return Ok(false);
    };
    // The first pass hands its rows to the linker. It waits later than writers do, to outrun them.
    if !progress.is_quantized() && reader.summary.backlog >= 2 * BACKLOG_MAX {
        return Ok(false);
    }
    let count = (STEP_BYTES / data.options.vector_bytes()).min(STEP_ROWS_MAX);
    let entries = reader.snapshot.range(&data.vectors, from..).take(count + 1);
    let mut keys = entries
        .map(|entry| data.parse_key(entry?.key()))
        .collect::<Result<Vec<_>>>()?;
    let encoding_from = keys.get(count).copied();
    keys.truncate(count);

    let mut batch = super::batch(data);
    Progress {
        encoding_from,
        ..progress
    }
    .write(data, &mut batch);
    if encoding_from.is_none() {
        meta::remove_codebook(data, &mut batch, progress.codebook - 1);
    }
    refresh(reader, &keys, workers, batch)?;
    Ok(true)
}

/// Commits `batch` with new codes for those of `keys`, which are in order, that need one.
pub(super) fn refresh(
    reader: &Reader,
    keys: &[Key],
    workers: &Workers,
    mut batch: Batch,
) -> Result<()> {
    let (data, codebook) = (&reader.data, &reader.codebooks()?.current);
    // For each key: whether its code is current, if it has one.
    let currency = |reader: &Reader, keys: &[Key]| {
        block_on(reader.map(&data.codes, keys, |_, code| Some(codebook.made(code))))
    };
    let stale = keys
        .iter()
        .zip(currency(reader, keys)?)
        .filter(|&(_, current)| current != Some(true));
    let keys: Vec<Key> = stale.map(|(key, _)| *key).collect();
    let codes = workers.share(&data.meter, &keys, |keys| {
        let vectors = block_on(reader.vectors(keys))?;
        Ok(vectors
            .iter()
            .map(|vector| vector.as_deref().map(|vector| codebook.encode(vector)))
            .collect())
    })?;

    let _writers = data.write_lock.lock();
    let now = block_on(Reader::latest(data))?;
    let present = block_on(now.has(&data.vectors, &keys))?;
    let mut first_coded = Vec::new();
    for (((key, code), current), present) in keys
        .iter()
        .zip(codes)
        .zip(currency(&now, &keys)?)
        .zip(present)
    {
        if let Some(code) = code.filter(|_| present && current != Some(true)) {
            batch.put(&data.codes, key, code);
            first_coded.extend(current.is_none().then_some(*key));
        }
    }
    for rows in first_coded.chunk_by(|a, b| a.shard() == b.shard()) {
        if block_on(ShardState::read(data, &now.snapshot, rows[0].shard()))?.has_graph {
            link_queue::add(data, &mut batch, rows);
        }
    }
    batch.commit()
}
