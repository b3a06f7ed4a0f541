//! Spherical codes, in the style of multi-bit RaBitQ: a direction is stored as the point of a small
//! uniform grid whose own direction is closest to it.
//!
//! Each dimension gets a level of 2 or 4 bits. Level `v` stands for the coordinate `v - middle`,
//! and levels are packed in the layout that [`kernel`] reads.

use multiversion::multiversion;

use super::kernel::{self, BATCH_CODES, BLOCK_BYTES};
use crate::metric::total_of;

/// The grid step sizes that encoding tries, as multiples of the best step for a normal
/// distribution. The components of a rotated vector are nearly normal, and the error changes little
/// near the best step, so a few trials are enough.
const STEPS: [f32; 8] = [1.0, 0.92, 1.08, 0.82, 1.2, 0.7, 1.4, 2.0];

pub(super) struct Spherical {
    /// The bits for each dimension: 2 or 4.
    pub bits: usize,
}

const fn middle(bits: usize) -> f32 {
    ((1 << bits) - 1) as f32 / 2.0
}

#[inline(always)]
fn level_of(steps: f32, middle: f32) -> i32 {
    kernel::nearest_whole(steps.clamp(-middle, middle) + middle)
}

/// The cosine between `direction` and the grid point nearest to `scale * direction`.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn cosine_at(direction: &[f32], scale: f32, middle: f32) -> f32 {
    let (mut products, mut squares) = ([0.0; BLOCK_BYTES], [0.0; BLOCK_BYTES]);
    for values in direction.as_chunks::<BLOCK_BYTES>().0 {
        for lane in 0..BLOCK_BYTES {
            let grid = level_of(values[lane] * scale, middle) as f32 - middle;
            products[lane] += grid * values[lane];
            squares[lane] += grid * grid;
        }
    }
    total_of(&products) / total_of(&squares).sqrt()
}

impl Spherical {
    /// Quantizes `direction` into `code`. `direction` must be a unit vector or zero, with enough
    /// dimensions to fill whole blocks.
    pub fn encode(&self, direction: &[f32], code: &mut [u8]) {
        // The optimal steps of a uniform quantizer for a normal variable of variance 1, from J. Max
        // (IRE Transactions on Information Theory, 1960).
        let step = if self.bits == 2 { 0.9957 } else { 0.3352 } / (direction.len() as f32).sqrt();
        let (middle, mut best) = (middle(self.bits), (f32::MIN, 0.0));
        for scale in STEPS.map(|multiple| (multiple * step).recip()) {
            let cosine = cosine_at(direction, scale, middle);
            if cosine > best.0 {
                best = (cosine, scale);
            }
        }
        let planes = direction
            .as_chunks::<BLOCK_BYTES>()
            .0
            .chunks_exact(8 / self.bits);
        for (block, planes) in code.as_chunks_mut::<BLOCK_BYTES>().0.iter_mut().zip(planes) {
            block.fill(0);
            for (plane, values) in planes.iter().enumerate() {
                for (byte, value) in block.iter_mut().zip(values) {
                    *byte |= (level_of(value * best.1, middle) << (plane * self.bits)) as u8;
                }
            }
        }
    }

    /// Sets `point` to `base`, plus `scale` times the grid point.
    pub fn decode(&self, code: &[u8], scale: f32, base: &[f32], point: &mut [f32]) {
        match self.bits {
            2 => decode_levels::<2>(code, scale, base, point),
            _ => decode_levels::<4>(code, scale, base, point),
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

#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn decode_levels<const BITS: usize>(code: &[u8], scale: f32, base: &[f32], point: &mut [f32]) {
    let planes = point
        .as_chunks_mut::<BLOCK_BYTES>()
        .0
        .chunks_exact_mut(8 / BITS);
    let bases = base.as_chunks::<BLOCK_BYTES>().0.chunks_exact(8 / BITS);
    for ((block, planes), bases) in code
        .as_chunks::<BLOCK_BYTES>()
        .0
        .iter()
        .zip(planes)
        .zip(bases)
    {
        // A block is widened once for all its planes.
        let words = block.map(i32::from);
        for (plane, (values, base)) in planes.iter_mut().zip(bases).enumerate() {
            for lane in 0..BLOCK_BYTES {
                let level = words[lane] >> (plane * BITS) & ((1 << BITS) - 1);
                values[lane] = base[lane] + scale * (level as f32 - middle(BITS));
            }
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn round_to_bytes(values: &[f32], largest: f32) -> Vec<i8> {
    let mut bytes = vec![0; values.len()];
    for (byte, value) in bytes.iter_mut().zip(values) {
        *byte = kernel::nearest_whole(value / largest * 127.0) as i8;
    }
    bytes
}

/// A query, quantized to one signed byte for each dimension.
pub(super) struct Weights {
    bits: usize,
    bytes: Vec<i8>,
    offset: f32,
    step: f32,
}

impl Weights {
    pub fn width(&self) -> usize {
        self.bytes.len()
    }

    /// About the standard deviation that rounding the query adds to [`Self::dot`].
    pub fn deviation(&self) -> f32 {
        let typical_level = if self.bits == 2 { 1.0 } else { 3.0 };
        self.step * typical_level * (self.width() as f32 / 12.0).sqrt()
    }

    /// The query's inner product with the grid point that `code` stands for.
    #[inline(always)]
    pub fn dot(&self, code: &[u8]) -> f32 {
        let sum = match self.bits {
            2 => kernel::dot::<2>(code, &self.bytes),
            _ => kernel::dot::<4>(code, &self.bytes),
        };
        self.product(sum)
    }

    /// For each of `codes`, the integer that [`Self::product`] turns into its [`Self::dot`].
    #[inline(always)]
    pub fn sums(&self, codes: &[&[u8]], sums: &mut [i32; BATCH_CODES]) {
        match self.bits {
            2 => kernel::dots::<2>(codes, &self.bytes, sums),
            _ => kernel::dots::<4>(codes, &self.bytes, sums),
        }
    }

    #[inline(always)]
    pub fn product(&self, sum: i32) -> f32 {
        (sum as f32 - self.offset) * self.step
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric::{dot, normalize};

    /// Uniform grids of 4 and 16 levels lose 11.9% and 1.15% of a normal variable's variance at best.
    #[test]
    fn a_code_is_as_close_as_its_bits_allow() {
        let mut random = fastrand::Rng::with_seed(1);
        for (bits, loss_max) in [(2, 0.119), (4, 0.0116)] {
            let mut loss = 0.0;
            for _ in 0..100 {
                let mut direction: Vec<f32> = (0..256)
                    .map(|_| (0..24).map(|_| random.f32() - 0.5).sum())
                    .collect();
                normalize(&mut direction);
                let (mut code, mut decoded) = (vec![0xFF; 32 * bits], vec![0.0; 256]);
                Spherical { bits }.encode(&direction, &mut code);
                Spherical { bits }.decode(&code, 1.0, &[0.0; 256], &mut decoded);
                normalize(&mut decoded);
                loss += (1.0 - dot(&direction, &decoded).powi(2)) / 100.0;
            }
            assert!(loss < loss_max, "{bits} bits lose {loss}");
        }
    }
}
