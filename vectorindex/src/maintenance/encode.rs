//! The encoding pass: after a training, encodes every row with the new codebook, in place, while
//! searches and writes continue.
//!
//! Writers use a codebook as soon as it becomes current. So if a row still has no code from the
//! current codebook, the row has not been written since the training, and any snapshot taken after
//! the training has its latest vector. That lets the pass compute codes without the write lock.

use super::{BACKLOG_MIN, Workers};
use crate::Result;
use crate::blocking::block_on;
use crate::records::meta::{self, Progress, ShardState};
use crate::records::{Key, Reader, link_queue};
use crate::store::Batch;

const STEP_BYTES: usize = 2 << 20;
const STEP_ROWS_MAX: usize = 1024;

/// Encodes the next group of rows, if a pass is under way. Returns whether it did any work.
pub(super) fn step(reader: &Reader, workers: &Workers, is_for_wave: bool) -> Result<bool> {
    let (data, progress) = (&reader.data, reader.summary.progress);
    let Some(from) = progress.encoding_from else {
        return Ok(false);
    };
    // The first pass adds its rows to the link queue, so it needs back-pressure too. Its limit is
    // twice the writers' limit, so that writers cannot starve it. A wave wants all the rows queued.
    if !is_for_wave && !progress.is_quantized() && reader.summary.backlog >= 2 * BACKLOG_MIN {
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

/// Encodes those of `keys` that have no code from the current codebook, adds the codes to `batch`,
/// and commits it. `keys` must be sorted.
pub(super) fn refresh(
    reader: &Reader,
    keys: &[Key],
    workers: &Workers,
    mut batch: Batch,
) -> Result<()> {
    let (data, codebook) = (&reader.data, &reader.codebooks()?.current);
    // For each key: whether its code is from the current codebook, or `None` if it has no code.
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
    let is_healing = reader.codebooks()?.is_healing();
    let mut to_link = Vec::new();
    for (((key, code), current), present) in keys
        .iter()
        .zip(codes)
        .zip(currency(&now, &keys)?)
        .zip(present)
    {
        if let Some(code) = code.filter(|_| present && current != Some(true)) {
            batch.put(&data.codes, key, code);
            to_link.extend((current.is_none() || is_healing).then_some(*key));
        }
    }
    for rows in to_link.chunk_by(|a, b| a.shard() == b.shard()) {
        if block_on(ShardState::read(data, &now.snapshot, rows[0].shard()))?.has_graph {
            link_queue::add(data, &mut batch, rows);
        }
    }
    batch.commit()
}
