//! Sorted runs of entries in a temporary file, and their merge.
//!
//! A run is a series of blocks. A block is a series of length-prefixed keys and payloads, whose
//! checksum is kept in memory.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use chainleaf_bwtree::Error as TreeError;
use chainleaf_lss::SpillFile;
use chainleaf_lss::codec::{Decoder, Encoder};

use super::{Entry, malformed};
use crate::Result;

/// A block ends with the entry that takes it past this size.
const BLOCK_BYTES: usize = 32 << 10;

struct Block {
    offset: u64,
    bytes: usize,
    checksum: u32,
}

#[derive(Default)]
pub(super) struct Run {
    blocks: VecDeque<Block>,
    /// The block that is being written, or the one that is being read.
    buffer: Vec<u8>,
    read_bytes: usize,
}

impl Run {
    /// Adds an entry, whose key must not be less than the last.
    pub fn push(&mut self, file: &SpillFile, key: &[u8], payload: &[u8]) -> Result<()> {
        self.buffer.put_sized(key);
        self.buffer.put_sized(payload);
        match self.buffer.len() < BLOCK_BYTES {
            true => Ok(()),
            false => self.end_block(file),
        }
    }

    /// Writes the buffered entries. It must be called before the run is read.
    pub fn end_block(&mut self, file: &SpillFile) -> Result<()> {
        let bytes = std::mem::take(&mut self.buffer);
        if !bytes.is_empty() {
            self.blocks.push_back(Block {
                offset: file.append(&bytes).map_err(TreeError::from)?,
                bytes: bytes.len(),
                checksum: crc32fast::hash(&bytes),
            });
        }
        Ok(())
    }

    /// The memory that reading it takes.
    pub fn reading_bytes(&self) -> usize {
        self.blocks
            .iter()
            .map(|block| block.bytes)
            .max()
            .unwrap_or(0)
    }

    fn pop(&mut self, file: &SpillFile) -> Result<Option<Entry>> {
        if self.buffer.is_empty() {
            let Some(block) = self.blocks.pop_front() else {
                return Ok(None);
            };
            (self.buffer, self.read_bytes) = (vec![0; block.bytes], 0);
            file.read(block.offset, &mut self.buffer)
                .map_err(TreeError::from)?;
            if crc32fast::hash(&self.buffer) != block.checksum {
                return Err(malformed());
            }
        }
        let mut fields = Decoder::new(&self.buffer[self.read_bytes..]);
        let (key, payload) = fields.sized().zip(fields.sized()).ok_or_else(malformed)?;
        let entry = (key.to_vec(), payload.to_vec());
        self.read_bytes = self.buffer.len() - fields.rest().len();
        if self.read_bytes == self.buffer.len() {
            self.buffer = Vec::new();
        }
        Ok(Some(entry))
    }
}

/// The next entry of a run: its key, the run's position, and its payload.
type Head = (Vec<u8>, usize, Vec<u8>);

/// Reads some runs as one. Of entries with equal keys, that of the earlier run comes first.
pub(super) struct Merge {
    runs: Vec<Run>,
    heads: BinaryHeap<Reverse<Head>>,
}

impl Merge {
    pub fn new(runs: Vec<Run>, file: &SpillFile) -> Result<Self> {
        let mut merge = Self {
            runs,
            heads: BinaryHeap::new(),
        };
        (0..merge.runs.len()).try_for_each(|at| merge.refill(at, file))?;
        Ok(merge)
    }

    fn refill(&mut self, at: usize, file: &SpillFile) -> Result<()> {
        let next = self.runs[at].pop(file)?;
        self.heads
            .extend(next.map(|(key, payload)| Reverse((key, at, payload))));
        Ok(())
    }

    pub fn next_key(&self) -> Option<&[u8]> {
        self.heads.peek().map(|Reverse((key, ..))| &key[..])
    }

    pub fn pop(&mut self, file: &SpillFile) -> Result<Option<Entry>> {
        let Some(Reverse((key, at, payload))) = self.heads.pop() else {
            return Ok(None);
        };
        self.refill(at, file).map(|()| Some((key, payload)))
    }
}
