//! Starts and stops the keeping of packed records, to follow the layout that the index has been given.

use super::TRAINING_ROWS;
use crate::blocking::block_on;
use crate::records::meta::{self, Packing};
use crate::records::{Key, Reader, pack_queue};
use crate::{Layout, Result};

const LISTING_STEP_ROWS: usize = 1 << 15;
/// A row is queued again at each change to its list. Once the queue has this many ids for each row, it is emptied,
/// and every row is listed once.
const QUEUE_IDS_PER_ROW_MAX: u64 = 4;

/// Takes one step towards `layout`, apart from making records. Returns whether there was one to take.
pub(super) fn follow_layout(reader: &Reader, layout: Layout) -> Result<bool> {
    let (data, packing) = (&reader.data, reader.summary.packing);
    let codebooks = reader
        .codebooks
        .as_ref()
        .filter(|_| layout == Layout::Packed);
    let mut batch = super::batch(data);
    let rows = reader.summary.rows + reader.summary.backlog;
    let has_long_queue = reader.summary.unpacked > QUEUE_IDS_PER_ROW_MAX * rows.max(TRAINING_ROWS);
    match (packing, codebooks.map(|codebooks| &codebooks.current)) {
        (None, None) => return Ok(false),
        (Some(_), None) => Packing::remove_all(data, &mut batch),
        (Some(packing), Some(_)) if has_long_queue => {
            pack_queue::clear(data, &mut batch);
            let listing_from = Some(Key::default());
            Packing {
                listing_from,
                ..packing
            }
            .write(data, &mut batch);
        }
        (Some(packing), Some(codebook)) if packing.codebook == codebook.number() => {
            let Some(from) = packing.listing_from else {
                return Ok(false);
            };
            let entries = reader.snapshot.range(&data.edges, from..);
            let keys = entries.map(|entry| data.parse_key(entry?.key()));
            let mut keys = keys
                .take(LISTING_STEP_ROWS + 1)
                .collect::<Result<Vec<_>>>()?;
            let listing_from = keys.get(LISTING_STEP_ROWS).copied();
            keys.truncate(LISTING_STEP_ROWS);
            pack_queue::add(reader, &mut batch, &keys);
            Packing {
                listing_from,
                ..packing
            }
            .write(data, &mut batch);
        }
        // The records outlive a training, unless the rows have moved away from their origin.
        (Some(packing), Some(codebook)) => {
            match codebook.surrounds(&block_on(meta::read_origin(data, &reader.snapshot))?) {
                true => Packing {
                    codebook: codebook.number(),
                    ..packing
                }
                .write(data, &mut batch),
                false => Packing::remove_all(data, &mut batch),
            }
        }
        (None, Some(codebook)) => {
            meta::write_origin(data, &mut batch, codebook.centre());
            let packing = Packing {
                codebook: codebook.number(),
                listing_from: Some(Key::default()),
            };
            packing.write(data, &mut batch);
        }
    }
    batch.commit().map(|()| true)
}
