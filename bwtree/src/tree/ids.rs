//! The numbers that name pages and keyspaces.

use std::num::NonZeroU32;

/// A keyspace's number. It is never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SpaceId(pub u32);

/// A page's slot in the mapping table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PageId(NonZeroU32);

impl PageId {
    #[inline]
    pub fn from_index(index: u32) -> Option<Self> {
        NonZeroU32::new(index).map(Self)
    }

    #[inline]
    pub fn index(self) -> u32 {
        self.0.get()
    }
}
