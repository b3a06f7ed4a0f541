//! Decides when the quantizer is trained, and trains it on a uniform sample.

use crate::Result;
use crate::blocking::block_on;
use crate::quantizer::{Codebook, splitmix64};
use crate::records::meta::{self, Progress, Summary};
use crate::records::{Key, Reader};
use crate::top_k::TopK;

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
    let train = match &reader.codebooks {
        None if rows >= TRAINING_ROWS => true,
        Some(_) if due(RETRAINING_ROWS) => true,
        Some(codebooks) if may_have_drifted => codebooks
            .current
            .has_drifted(&sample(reader, DRIFT_SAMPLE_ROWS)?),
        _ => return Ok(false),
    };

    let data = &reader.data;
    let (mut batch, mut progress) = (
        super::batch(data),
        Progress {
            checked_writes: writes,
            ..progress
        },
    );
    if train {
        let size = (SAMPLE_BYTES / size_of::<f32>() / data.rotation.width())
            .clamp(*SAMPLE_ROWS.start(), *SAMPLE_ROWS.end());
        progress = Progress {
            codebook: progress.codebook + 1,
            trained_rows: rows,
            encoding_from: Some(Key::default()),
            ..progress
        };
        let codebook = Codebook::train(
            progress.codebook,
            data.rotation.clone(),
            &sample(reader, size)?,
        );
        meta::write_codebook(data, &mut batch, &codebook);
    }
    progress.write(data, &mut batch);
    // No writer may commit a code of the old codebook behind the encoding pass.
    let _writers = data.write_lock.lock();
    batch.commit()?;
    Ok(true)
}

/// The points of up to `size` rows, and of at least one, in a random order.
fn sample(reader: &Reader, size: usize) -> Result<Vec<Vec<f32>>> {
    let (data, seed) = (&reader.data, splitmix64(reader.summary.writes));
    let smallest = if reader.summary.progress.is_quantized() {
        &data.codes
    } else {
        &data.vectors
    };
    let mut chosen = TopK::new(size);
    for (entry, position) in reader.snapshot.iter(smallest).zip(0..) {
        chosen.offer(
            splitmix64(seed ^ position) as f32,
            data.parse_key(entry?.key())?,
        );
    }
    let keys: Vec<Key> = chosen.into_sorted().map(|(_, key)| key).collect();
    let mut points = Vec::new();
    for keys in keys.chunks(DRIFT_SAMPLE_ROWS) {
        let vectors = block_on(reader.vectors(keys))?.into_iter().flatten();
        points.extend(vectors.map(|vector| data.rotation.rotate(&vector)));
    }
    if points.is_empty() {
        return Err(data.malformed("the count of rows"));
    }
    Ok(points)
}
