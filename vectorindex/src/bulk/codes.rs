//! The codes of a wave's members, in one flat array.
//!
//! If they do not all fit in memory they are kept in a temporary file. The builder then works in *windows*:
//! it names the rows that the next piece of work needs, and one pass over the file loads those.

use chainleaf_bwtree::Database;
use chainleaf_lss::SpillFile;

use super::kernel;
use super::members::Row;
use crate::Result;

/// The file is written and read in blocks of about this size.
const BLOCK_BYTES: usize = 256 << 10;

pub(super) struct Codes {
    code_bytes: usize,
    /// Every code, or those of the window, in order of row.
    resident: Vec<u8>,
    spilled: Option<Spilled>,
}

struct Spilled {
    file: SpillFile,
    /// A multiple of 64.
    block_rows: usize,
    /// The offset and the length of each block.
    blocks: Vec<(u64, usize)>,
    window_rows_max: usize,
    window_rows: usize,
    /// For each 64 rows: which of them are in the window, and how many earlier rows are.
    window: Vec<(u64, u32)>,
}

impl Codes {
    /// Space for the codes of this many `rows`, of which `resident_rows` fit in memory.
    pub fn new(
        database: &Database,
        code_bytes: usize,
        rows: usize,
        resident_rows: usize,
    ) -> Result<Self> {
        let spill = || -> Result<_> {
            Ok(Spilled {
                file: database.create_spill_file()?,
                block_rows: (BLOCK_BYTES / code_bytes).next_multiple_of(64),
                blocks: Vec::new(),
                window_rows_max: resident_rows,
                window_rows: 0,
                window: vec![(0, 0); rows.div_ceil(64)],
            })
        };
        Ok(Self {
            code_bytes,
            resident: Vec::with_capacity(rows.min(resident_rows) * code_bytes),
            spilled: (rows > resident_rows).then(spill).transpose()?,
        })
    }

    /// Adds the code of the next row. A deleted row has none.
    pub fn push(&mut self, code: Option<&[u8]>) -> Result<()> {
        match code {
            Some(code) => self.resident.extend_from_slice(code),
            None => self
                .resident
                .resize(self.resident.len() + self.code_bytes, 0),
        }
        match &self.spilled {
            Some(spilled) if self.resident.len() == spilled.block_rows * self.code_bytes => {
                self.finish()
            }
            _ => Ok(()),
        }
    }

    /// Call it after the last [`Self::push`].
    pub fn finish(&mut self) -> Result<()> {
        if let Some(spilled) = &mut self.spilled {
            spilled
                .blocks
                .push((spilled.file.append(&self.resident)?, self.resident.len()));
            self.resident.clear();
        }
        Ok(())
    }

    /// The most rows that a window can have.
    pub fn window_rows_max(&self) -> usize {
        self.spilled
            .as_ref()
            .map_or(usize::MAX, |spilled| spilled.window_rows_max)
    }

    /// Makes the codes of the first few of `sets` available, and returns how many sets that is. No set may
    /// have more rows than a window.
    pub fn load<S: ExactSizeIterator<Item = Row>>(
        &mut self,
        sets: impl ExactSizeIterator<Item = S>,
    ) -> Result<usize> {
        let Some(spilled) = &mut self.spilled else {
            return Ok(sets.len());
        };
        spilled.window.fill((0, 0));
        spilled.window_rows = 0;
        let loaded = sets
            .map(|set| spilled.include(set))
            .take_while(|&fits| fits)
            .count();
        assert!(loaded > 0, "a set is larger than a window");

        self.resident.clear();
        let mut block = Vec::new();
        let mut earlier = 0;
        for (words, &(offset, length)) in spilled
            .window
            .chunks_mut(spilled.block_rows / 64)
            .zip(&spilled.blocks)
        {
            if words.iter().all(|&(bits, _)| bits == 0) {
                continue;
            }
            block.resize(length, 0);
            spilled.file.read(offset, &mut block)?;
            for ((bits, rank), codes) in words.iter_mut().zip(block.chunks(64 * self.code_bytes)) {
                *rank = earlier;
                earlier += bits.count_ones();
                let mut left = *bits;
                while left != 0 {
                    let start = left.trailing_zeros() as usize * self.code_bytes;
                    self.resident
                        .extend_from_slice(&codes[start..][..self.code_bytes]);
                    left &= left - 1;
                }
            }
        }
        Ok(loaded)
    }

    /// The code of `row`, which must have been loaded.
    #[inline]
    pub fn get(&self, row: Row) -> &[u8] {
        let position = match &self.spilled {
            None => row,
            Some(spilled) => {
                let (bits, earlier) = spilled.window[row as usize / 64];
                debug_assert!(bits >> (row % 64) & 1 == 1);
                earlier + (bits & ((1 << (row % 64)) - 1)).count_ones()
            }
        };
        &self.resident[position as usize * self.code_bytes..][..self.code_bytes]
    }

    /// Calls `visit` with the code of each of `rows`. The next few are fetched meanwhile.
    #[inline]
    pub fn each(&self, rows: impl Iterator<Item = Row> + Clone, mut visit: impl FnMut(&[u8])) {
        const AHEAD: usize = 8;
        let mut ahead = rows.clone().map(|row| kernel::prefetch(self.get(row)));
        ahead.by_ref().take(AHEAD).for_each(drop);
        for row in rows {
            ahead.next();
            visit(self.get(row));
        }
    }
}

impl Spilled {
    /// Adds `rows` to the window, if they are sure to fit.
    fn include(&mut self, rows: impl ExactSizeIterator<Item = Row>) -> bool {
        if self.window_rows + rows.len() > self.window_rows_max {
            return false;
        }
        for row in rows {
            let bits = &mut self.window[row as usize / 64].0;
            self.window_rows += (!*bits >> (row % 64) & 1) as usize;
            *bits |= 1 << (row % 64);
        }
        true
    }
}
