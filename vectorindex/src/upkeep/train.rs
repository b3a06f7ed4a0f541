//! Decides when the quantizer is trained, and trains it on a uniform sample.

use crate::Result;
use crate::best::Best;
use crate::blocking::block_on;
use crate::quantizer::{Schema, scramble};
use crate::terms::meta::{self, Progress, Summary};
use crate::terms::{Key, Reader};

/// With fewer rows than this there is no quantizer, and a shard is searched exactly.
pub(crate) const TRAINING_ROWS: u64 = 1000;
const RETRAINING_ROWS: u64 = 25_000;
const SAMPLE_BYTES: usize = 8 << 20;
const SAMPLE_ROWS: std::ops::RangeInclusive<usize> = 1024..=8192;
const DRIFT_SAMPLE_ROWS: usize = 512;
/// Drift is looked for when this many writes, and an eighth of the rows, have gone by. So the scan
/// for a sample, and encoding every row again, cost each write a bounded share.
const DRIFT_WRITES_MIN: u64 = 256;

pub(super) fn step(reader: &Reader) -> Result<bool> {
    let Summary {
        rows,
        writes,
        progress,
        ..
    } = reader.summary;
    if progress.encoding_from.is_some() {
        return Ok(false);
    }
    let due = |threshold| rows >= threshold && progress.trained_rows < threshold;
    let may_have_drifted = rows >= DRIFT_WRITES_MIN
        && writes.saturating_sub(progress.checked_writes) >= DRIFT_WRITES_MIN.max(rows / 8);
    let train = match &reader.schemas {
        None if rows >= TRAINING_ROWS => true,
        Some(_) if due(RETRAINING_ROWS) => true,
        Some(schemas) if may_have_drifted => schemas
            .current
            .has_drifted(&sample(reader, DRIFT_SAMPLE_ROWS)?),
        _ => return Ok(false),
    };

    let terms = &reader.terms;
    let (mut batch, mut progress) = (
        super::batch(terms),
        Progress {
            checked_writes: writes,
            ..progress
        },
    );
    if train {
        let size = (SAMPLE_BYTES / size_of::<f32>() / terms.frame.width())
            .clamp(*SAMPLE_ROWS.start(), *SAMPLE_ROWS.end());
        progress = Progress {
            schema: progress.schema + 1,
            trained_rows: rows,
            encoding_from: Some(Key::default()),
            ..progress
        };
        let schema = Schema::train(progress.schema, terms.frame.clone(), &sample(reader, size)?);
        meta::write_schema(terms, &mut batch, &schema);
    }
    progress.write(terms, &mut batch);
    // No writer may commit a code of the old schema behind the encoding pass.
    let _writers = terms.write_lock.lock();
    batch.commit()?;
    Ok(true)
}

/// The points of up to `size` rows, and of at least one, in a random order.
fn sample(reader: &Reader, size: usize) -> Result<Vec<Vec<f32>>> {
    let (terms, seed) = (&reader.terms, scramble(reader.summary.writes));
    let smallest = if reader.summary.progress.is_quantized() {
        &terms.codes
    } else {
        &terms.vectors
    };
    let mut chosen = Best::new(size);
    for (entry, position) in reader.snapshot.iter(smallest).zip(0..) {
        chosen.offer(
            scramble(seed ^ position) as f32,
            terms.parse_key(entry?.key())?,
        );
    }
    let keys: Vec<Key> = chosen.into_sorted().map(|(_, key)| key).collect();
    let mut points = Vec::new();
    for keys in keys.chunks(DRIFT_SAMPLE_ROWS) {
        let vectors = block_on(reader.vectors(keys))?.into_iter().flatten();
        points.extend(vectors.map(|vector| terms.frame.point(&vector)));
    }
    if points.is_empty() {
        return Err(terms.malformed("the count of rows"));
    }
    Ok(points)
}
