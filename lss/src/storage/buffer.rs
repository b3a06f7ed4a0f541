//! Memory for reads and writes, aligned as direct I/O needs it.

use std::ops::{Deref, DerefMut, Range};

/// Bytes that start at an aligned address, and stay there when the buffer moves.
#[derive(Debug)]
pub struct Buffer {
    memory: Vec<u8>,
    window: Range<usize>,
}

impl Buffer {
    /// `len` zeros at an address that is a multiple of `alignment`.
    pub fn zeroed(len: usize, alignment: usize) -> Self {
        let memory = vec![0; len + alignment - 1];
        let address = memory.as_ptr().addr();
        let start = address.next_multiple_of(alignment) - address;
        Self {
            memory,
            window: start..start + len,
        }
    }

    /// A copy of `bytes`, with no alignment.
    pub fn copy_of(bytes: &[u8]) -> Self {
        Self {
            memory: bytes.to_vec(),
            window: 0..bytes.len(),
        }
    }

    /// The part of the buffer in `range`, or as much of it as there is.
    pub fn narrow(mut self, range: Range<usize>) -> Self {
        let position = |offset: usize| self.window.start + offset.min(self.window.len());
        self.window = position(range.start)..position(range.end);
        self
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.window.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.window.clone()]
    }
}
