//! Gives every row a code of the current schema, in place, while searches and writes go on.
//!
//! From the moment a schema is current, writers use it. So a row that still has no code of it has
//! not been written since, and a vector read from any later snapshot is the row's present one.

use super::{BACKLOG_MAX, Workers};
use crate::Result;
use crate::blocking::block_on;
use crate::store::Batch;
use crate::terms::meta::{self, Progress, ShardState};
use crate::terms::{Key, Reader, pending};

const STEP_BYTES: usize = 2 << 20;
const STEP_ROWS_MAX: usize = 1024;

/// Takes the pass a step further, if one is under way.
pub(super) fn step(reader: &Reader, workers: &Workers) -> Result<bool> {
    let (terms, progress) = (&reader.terms, reader.summary.progress);
    let Some(from) = progress.encoding_from else {
        return Ok(false);
    };
    // The first pass hands its rows to the linker. It waits later than writers do, to outrun them.
    if !progress.is_quantized() && reader.summary.backlog >= 2 * BACKLOG_MAX {
        return Ok(false);
    }
    let count = (STEP_BYTES / terms.options.vector_bytes()).min(STEP_ROWS_MAX);
    let entries = reader
        .snapshot
        .range(&terms.vectors, from..)
        .take(count + 1);
    let mut keys = entries
        .map(|entry| terms.parse_key(entry?.key()))
        .collect::<Result<Vec<_>>>()?;
    let encoding_from = keys.get(count).copied();
    keys.truncate(count);

    let mut batch = super::batch(terms);
    Progress {
        encoding_from,
        ..progress
    }
    .write(terms, &mut batch);
    if encoding_from.is_none() {
        meta::remove_schema(terms, &mut batch, progress.schema - 1);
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
    let (terms, schema) = (&reader.terms, &reader.schemas()?.current);
    // For each key: whether its code is current, if it has one.
    let currency = |reader: &Reader, keys: &[Key]| {
        block_on(reader.map(&terms.codes, keys, |_, code| Some(schema.made(code))))
    };
    let stale = keys
        .iter()
        .zip(currency(reader, keys)?)
        .filter(|&(_, current)| current != Some(true));
    let keys: Vec<Key> = stale.map(|(key, _)| *key).collect();
    let codes = workers.share(&terms.meter, &keys, |keys| {
        let vectors = block_on(reader.vectors(keys))?;
        Ok(vectors
            .iter()
            .map(|vector| vector.as_deref().map(|vector| schema.encode(vector)))
            .collect())
    })?;

    let _writers = terms.write_lock.lock();
    let now = block_on(Reader::latest(terms))?;
    let present = block_on(now.has(&terms.vectors, &keys))?;
    let mut first_coded = Vec::new();
    for (((key, code), current), present) in keys
        .iter()
        .zip(codes)
        .zip(currency(&now, &keys)?)
        .zip(present)
    {
        if let Some(code) = code.filter(|_| present && current != Some(true)) {
            batch.put(&terms.codes, key, code);
            first_coded.extend(current.is_none().then_some(*key));
        }
    }
    for rows in first_coded.chunk_by(|a, b| a.shard() == b.shard()) {
        if block_on(ShardState::read(terms, &now.snapshot, rows[0].shard()))?.has_graph {
            pending::add(terms, &mut batch, rows);
        }
    }
    batch.commit()
}
