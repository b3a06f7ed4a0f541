//! The cache of directory chunks, with clock eviction.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use chainleaf_lss::PageAddress;

use super::Chunk;

#[derive(Debug, Default)]
pub(super) struct Cache {
    /// Each chunk, and whether it has been used since the clock last passed it.
    chunks: HashMap<PageAddress, (Arc<Chunk>, bool)>,
    /// The order of the clock. It may still have addresses that were removed.
    clock: VecDeque<PageAddress>,
    bytes: u64,
}

impl Cache {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn get(&mut self, address: PageAddress) -> Option<Arc<Chunk>> {
        let (chunk, is_used) = self.chunks.get_mut(&address)?;
        *is_used = true;
        Some(chunk.clone())
    }

    pub fn insert(&mut self, address: PageAddress, chunk: Arc<Chunk>) {
        if !self.chunks.contains_key(&address) {
            self.bytes += chunk.memory_bytes();
            self.chunks.insert(address, (chunk, false));
            self.clock.push_back(address);
        }
    }

    pub fn remove(&mut self, address: PageAddress) {
        if let Some((chunk, _)) = self.chunks.remove(&address) {
            self.bytes -= chunk.memory_bytes();
        }
        if self.clock.len() > 2 * self.chunks.len() {
            self.clock
                .retain(|address| self.chunks.contains_key(address));
        }
    }

    pub fn shrink_to(&mut self, bytes_max: u64) {
        while self.bytes > bytes_max
            && let Some(address) = self.clock.pop_front()
        {
            match self.chunks.get_mut(&address) {
                Some((_, is_used @ true)) => {
                    *is_used = false;
                    self.clock.push_back(address);
                }
                _ => self.remove(address),
            }
        }
    }
}
