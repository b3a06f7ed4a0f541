//! A checksum by which an index is compared with its documents, in constant memory.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

/// It does not depend on the order of its items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Digest {
    pub items: u64,
    sum: u64,
}

impl Digest {
    pub fn add(&mut self, item: impl Hash) {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(item);
        self.items += 1;
        self.sum = self.sum.wrapping_add(hash);
    }
}
