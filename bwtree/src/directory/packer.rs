//! Packs sorted directory entries into chunks.

use super::Entry;
use crate::page::shared_len;

/// The fewest entries in a full chunk. It keeps the directory's height logarithmic however long the
/// fences are.
const ENTRIES_MIN: usize = 4;
/// Expanding a range stub copies a chunk's fences without prefix compression, so their full length
/// is bounded too.
const FENCE_BYTES_PER_CHUNK_MAX: usize = 256 << 10;
/// What a table adds to each entry.
const SLOT_BYTES: usize = 10;

/// How many entries from the front of `entries` make a chunk of about `bytes_max`.
pub(super) fn fitting_len(entries: &[Entry], bytes_max: usize) -> usize {
    let (mut fence_bytes, mut other_bytes) = (0, 0);
    // The first fence is not stored, and the prefix of the others is not counted.
    for (stored_fences, entry) in (1..).zip(entries.iter().skip(1)) {
        fence_bytes += entry.low.len();
        other_bytes += SLOT_BYTES + entry.location.len();
        let prefix = shared_len(&entries[1].low, &entry.low);
        let bytes = fence_bytes - prefix * stored_fences + other_bytes;
        if stored_fences >= ENTRIES_MIN
            && (bytes > bytes_max || fence_bytes > FENCE_BYTES_PER_CHUNK_MAX)
        {
            return stored_fences;
        }
    }
    entries.len()
}

/// The entries that wait to be written as chunks of one level.
pub(super) struct Packer {
    entries: Vec<Entry>,
    bytes_max: usize,
}

impl Packer {
    pub fn new(bytes_max: usize) -> Self {
        Self {
            entries: Vec::new(),
            bytes_max,
        }
    }

    /// Adds `entries`, and gives `write` the chunks that are full. Unless `is_last` is set, two
    /// chunks' worth is held back, so that a chunk which has grown a little splits evenly instead
    /// of leaving a tiny one.
    pub fn pack<E>(
        &mut self,
        entries: Vec<Entry>,
        is_last: bool,
        mut write: impl FnMut(&[Entry]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.entries.extend(entries);
        let mut rest = &self.entries[..];
        while !rest.is_empty() {
            let mut len = fitting_len(rest, self.bytes_max);
            let after = &rest[len..];
            if fitting_len(after, self.bytes_max) == after.len() {
                if !is_last {
                    break;
                }
                if !after.is_empty() {
                    len = len.min(rest.len().div_ceil(2));
                }
            }
            write(&rest[..len])?;
            rest = &rest[len..];
        }
        let written = self.entries.len() - rest.len();
        self.entries.drain(..written);
        Ok(())
    }
}
