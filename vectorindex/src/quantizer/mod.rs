//! Short codes from which distances can be estimated.
//!
//! A vector is rotated into the index's [`Frame`]. Its code names the nearest of a [`Schema`]'s
//! centroids, and gives the direction from there in a few bits a dimension. An estimate's error is
//! proportional to that residual, so data that is clustered, or far from the origin, loses nothing.

mod centroids;
mod code;
mod direction;
mod frame;
mod kernel;
mod outlines;
mod probe;
mod product;
mod schema;
mod spherical;

use std::sync::Arc;

pub(crate) use frame::Frame;
pub(crate) use outlines::{Outline, Outlines};
pub(crate) use probe::Probe;
pub(crate) use schema::Schema;

/// SplitMix64: a fixed, well-mixed function of `value`. Stored codes depend on it.
pub(crate) fn scramble(value: u64) -> u64 {
    let value = value.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ (value >> 31)
}

impl Frame {
    /// The length of a code.
    pub fn code_bytes(&self) -> usize {
        code::HEADER_BYTES + self.direction_bytes()
    }
}

/// The schemas whose codes a snapshot can hold.
#[derive(Clone)]
pub(crate) struct Schemas {
    pub current: Arc<Schema>,
    /// The one before, until every code has been made again.
    pub previous: Option<Arc<Schema>>,
}

impl Schemas {
    fn iter(&self) -> impl Iterator<Item = &Schema> {
        std::iter::once(&*self.current).chain(self.previous.as_deref())
    }

    pub fn probe(&self, vector: &[f32]) -> Probe {
        Probe::new(self.iter(), &self.current.frame.point(vector))
    }

    /// Whether `code` is a code of `vector`.
    pub fn describe(&self, code: &[u8], vector: &[f32]) -> bool {
        self.iter()
            .any(|schema| schema.describes(code, vector) == Some(true))
    }
}
