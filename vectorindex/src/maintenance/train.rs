//! Decides when the quantizer is trained, and trains it on a uniform sample.

use crate::Result;
use crate::blocking::block_on;
use crate::quantizer::{Codebook, splitmix64};
use crate::records::meta::{self, Progress, Summary};
use crate::records::{Key, Reader};
use crate::top_k::TopK;

/// The quantizer is first trained when the index has this many rows. A shard with fewer rows is
/// searched exactly.
pub(crate) const TRAINING_ROWS: u64 = 1000;
const RETRAINING_ROWS: u64 = 25_000;
const SAMPLE_BYTES: usize = 8 << 20;
const SAMPLE_ROWS: std::ops::RangeInclusive<usize> = 1024..=8192;
const DRIFT_SAMPLE_ROWS: usize = 512;
/// The data is checked for drift once the writes since the last check reach both this number and
/// 1/8 of the rows. That bounds the cost per write of scanning for a sample and of re-encoding
/// every row.
const DRIFT_WRITES_MIN: u64 = 256;

/// Trains the quantizer or checks for drift, if either is due. Returns whether it did any work.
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
        Some(codebooks) if rows >= DRIFT_WRITES_MIN && codebooks.current.is_off_centre() => true,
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
    // Switch codebooks under the write lock. Otherwise a writer could commit a code from the old
    // codebook for a row that the encoding pass has already passed.
    let _writers = data.write_lock.lock();
    batch.commit()?;
    Ok(true)
}

/// The rotated vectors of a uniform sample of 1 to `size` rows, in a random order.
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
