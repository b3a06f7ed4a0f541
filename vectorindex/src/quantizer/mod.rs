//! Compresses vectors into short codes, from which distances can be estimated.
//!
//! The index's [`Rotation`] turns a vector into a *point*. The point's code names the nearest of a
//! [`Codebook`]'s centroids, and gives the direction of the *residual*, from that centroid to the
//! point, in a few bits for each dimension. An estimate's error is proportional to the length of
//! the residual, so data that is clustered, or far from the origin, loses no accuracy.

mod centre;
mod centroids;
mod code;
mod codebook;
mod direction;
mod kernel;
mod prepared_query;
mod product;
mod pruning_vectors;
mod rotation;
mod spherical;

use std::sync::{Arc, OnceLock};

pub(crate) use codebook::Codebook;
pub(crate) use kernel::nearest_whole;
pub(crate) use prepared_query::{Estimate, PreparedQuery};
pub(crate) use pruning_vectors::{PruningVector, PruningVectors, without_code_errors};
pub(crate) use rotation::Rotation;

/// SplitMix64: a fixed, well-mixed function of `value`. Stored codes depend on it.
pub(crate) fn splitmix64(value: u64) -> u64 {
    let value = value.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ (value >> 31)
}

impl Rotation {
    /// The size of a code in bytes, including its header.
    pub fn code_bytes(&self) -> usize {
        code::HEADER_BYTES + self.direction_bytes()
    }
}

/// The codebooks that the codes in one snapshot can come from.
#[derive(Clone)]
pub(crate) struct Codebooks {
    pub current: Arc<Codebook>,
    /// The previous codebook, until the encoding pass has re-encoded every row.
    pub previous: Option<Arc<Codebook>>,
}

impl Codebooks {
    fn iter(&self) -> impl Iterator<Item = &Codebook> {
        std::iter::once(&*self.current).chain(self.previous.as_deref())
    }

    /// Whether the codebook that is being replaced gave useless estimates. The edges that were chosen by those
    /// must be chosen again.
    pub fn is_healing(&self) -> bool {
        self.previous
            .as_ref()
            .is_some_and(|previous| previous.is_off_centre())
    }

    pub fn prepare_query(&self, vector: &[f32]) -> PreparedQuery {
        PreparedQuery::new(self.iter(), &self.current.rotation.rotate(vector))
    }

    /// A query that is prepared when it is first compared with a code. A search over packed records may read none.
    pub fn lazy_query(&self, vector: &[f32]) -> LazyQuery {
        LazyQuery {
            point: self.current.rotation.rotate(vector),
            codebooks: self.clone(),
            prepared: OnceLock::new(),
        }
    }

    /// Whether `code` is a code of `vector`.
    pub fn describe(&self, code: &[u8], vector: &[f32]) -> bool {
        self.iter()
            .any(|codebook| codebook.describes(code, vector) == Some(true))
    }
}

pub(crate) struct LazyQuery {
    /// The rotated vector.
    pub point: Vec<f32>,
    codebooks: Codebooks,
    prepared: OnceLock<PreparedQuery>,
}

impl LazyQuery {
    pub fn get(&self) -> &PreparedQuery {
        self.prepared
            .get_or_init(|| PreparedQuery::new(self.codebooks.iter(), &self.point))
    }
}
