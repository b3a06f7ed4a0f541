//! Spherical codes: the point of a small grid whose direction is closest to a vector's.
//!
//! The library finds the point. We pack it for [`kernel`], and own its meaning: level `v` stands for
//! `v - MIDDLE`. So stored codes do not depend on the library's version.

use diskann_quantization::CompressIntoWith;
use diskann_quantization::algorithms::TransformKind;
use diskann_quantization::alloc::{GlobalAllocator, Poly, ScopedAllocator};
use diskann_quantization::spherical::{Data, SphericalQuantizer, SupportedMetric};
use diskann_utils::ReborrowMut;
use multiversion::multiversion;
use rand::SeedableRng;

use super::kernel::{self, BLOCK_BYTES};

pub(super) struct Spherical {
    bits: usize,
    library: SphericalQuantizer,
}

const fn middle(bits: usize) -> f32 {
    ((1 << bits) - 1) as f32 / 2.0
}

impl Spherical {
    /// `bits` is 2 or 4, and `width` fills whole blocks.
    pub fn new(bits: usize, width: usize) -> Self {
        // Directions come centred and rotated, so the library is told to do neither.
        let origin = Poly::broadcast(0.0, width, GlobalAllocator).expect("a vector is small");
        let unused = &mut rand::rngs::StdRng::seed_from_u64(0);
        let (kind, metric) = (TransformKind::Null, SupportedMetric::SquaredL2);
        let library =
            SphericalQuantizer::generate(origin, 1.0, kind, metric, None, unused, GlobalAllocator)
                .expect("the width and the norm are positive");
        Self { bits, library }
    }

    /// `direction` has length 1 or 0.
    pub fn encode(&self, direction: &[f32], code: &mut [u8]) {
        macro_rules! levels {
            ($bits:literal) => {{
                let mut data = Data::<$bits, _>::new_boxed(direction.len());
                self.library
                    .compress_into_with(direction, data.reborrow_mut(), ScopedAllocator::global())
                    .expect("a unit vector of the right width can be encoded");
                let levels = data.vector();
                pack::<$bits>(code, |at| levels.get(at).map_or(0, |level| level as u8));
            }};
        }
        match self.bits {
            2 => levels!(2),
            _ => levels!(4),
        }
    }

    /// Adds `scale` times the grid point to `vector`.
    pub fn add_to(&self, code: &[u8], scale: f32, vector: &mut [f32]) {
        match self.bits {
            2 => add_levels::<2>(code, scale, vector),
            _ => add_levels::<4>(code, scale, vector),
        }
    }

    pub fn weights(&self, query: &[f32]) -> Weights {
        let largest = query
            .iter()
            .fold(f32::MIN_POSITIVE, |most, value| most.max(value.abs()));
        let bytes = round_to_bytes(query, largest);
        let sum: i32 = bytes.iter().copied().map(i32::from).sum();
        Weights {
            bits: self.bits,
            offset: middle(self.bits) * sum as f32,
            step: largest / 127.0,
            bytes,
        }
    }
}

fn pack<const BITS: usize>(code: &mut [u8], level: impl Fn(usize) -> u8) {
    let planes = 8 / BITS;
    for (at, byte) in code.iter_mut().enumerate() {
        let first = at / BLOCK_BYTES * BLOCK_BYTES * planes + at % BLOCK_BYTES;
        *byte = (0..planes)
            .map(|plane| level(first + plane * BLOCK_BYTES) << (plane * BITS))
            .sum();
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn add_levels<const BITS: usize>(code: &[u8], scale: f32, vector: &mut [f32]) {
    let planes = vector
        .as_chunks_mut::<BLOCK_BYTES>()
        .0
        .chunks_exact_mut(8 / BITS);
    for (block, planes) in code.as_chunks::<BLOCK_BYTES>().0.iter().zip(planes) {
        for (plane, values) in planes.iter_mut().enumerate() {
            for (value, &byte) in values.iter_mut().zip(block) {
                *value += scale * (f32::from(kernel::level::<BITS>(byte, plane)) - middle(BITS));
            }
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn round_to_bytes(values: &[f32], largest: f32) -> Vec<i8> {
    let mut bytes = vec![0; values.len()];
    for (byte, value) in bytes.iter_mut().zip(values) {
        *byte = (value / largest * 127.0).round_ties_even() as i8;
    }
    bytes
}

/// A query, rounded to bytes.
pub(super) struct Weights {
    bits: usize,
    bytes: Vec<i8>,
    offset: f32,
    step: f32,
}

impl Weights {
    /// The query's product with the grid point.
    #[inline]
    pub fn dot(&self, code: &[u8]) -> f32 {
        let sum = match self.bits {
            2 => kernel::dot::<2>(code, &self.bytes),
            _ => kernel::dot::<4>(code, &self.bytes),
        };
        (sum as f32 - self.offset) * self.step
    }
}
