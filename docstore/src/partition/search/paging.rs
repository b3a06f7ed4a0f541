//! What lets a collection merge its partitions' hits, and page through them.

use std::borrow::Cow;

use roaring::RoaringTreemap;

use crate::Hit;

/// A hit, and where it sorts among those of all partitions.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Placed {
    /// The lower, the better.
    pub rank: f32,
    pub ordinal: u64,
    pub hit: Hit,
}

/// The rows that a paged search has given out, and among how many partitions they were found.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Delivered<'a> {
    pub ordinals: Cow<'a, RoaringTreemap>,
    pub partitions: usize,
}
