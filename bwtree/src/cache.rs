//! A cache of decoded pages by address, with clock eviction. It holds the directory's chunks, and
//! the blocks of delta runs. Leaves are cached in the tree instead.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;

use chainleaf_lss::PageAddress;

/// What a [`Cache`] can hold.
pub(crate) trait Cached {
    fn memory_bytes(&self) -> u64;
}

/// The store chooses the addresses, so their hash need not resist an adversary.
#[derive(Default)]
struct AddressHasher(u64);

impl Hasher for AddressHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, word: u32) {
        self.0 = (self.0 ^ u64::from(word)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }

    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}

#[derive(Debug)]
pub(crate) struct Cache<T> {
    /// Each page, and whether it has been used since the clock last passed it.
    pages: HashMap<PageAddress, (Arc<T>, bool), BuildHasherDefault<AddressHasher>>,
    /// The order of the clock. It may still have addresses that were removed.
    clock: VecDeque<PageAddress>,
    bytes: u64,
}

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self {
            pages: HashMap::default(),
            clock: VecDeque::new(),
            bytes: 0,
        }
    }
}

impl<T: Cached> Cache<T> {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn get(&mut self, address: PageAddress) -> Option<Arc<T>> {
        let (page, is_used) = self.pages.get_mut(&address)?;
        *is_used = true;
        Some(page.clone())
    }

    /// Adds a page, and evicts others to keep the cache within `bytes_max`.
    pub fn insert(&mut self, address: PageAddress, page: Arc<T>, bytes_max: u64) {
        if !self.pages.contains_key(&address) {
            self.bytes += page.memory_bytes();
            self.pages.insert(address, (page, false));
            self.clock.push_back(address);
        }
        while self.bytes > bytes_max
            && let Some(address) = self.clock.pop_front()
        {
            match self.pages.get_mut(&address) {
                Some((_, is_used @ true)) => {
                    *is_used = false;
                    self.clock.push_back(address);
                }
                _ => self.remove(address),
            }
        }
    }

    pub fn remove(&mut self, address: PageAddress) {
        if let Some((page, _)) = self.pages.remove(&address) {
            self.bytes -= page.memory_bytes();
        }
        if self.clock.len() > 2 * self.pages.len() {
            self.clock
                .retain(|address| self.pages.contains_key(address));
        }
    }
}
