//! The randomized Hadamard rotation that is applied to vectors before they are quantized, and the
//! format of their codes.
//!
//! Both depend only on the index's options. So all codebooks of an index share them, and points
//! decoded with different codebooks can be compared. The rotation is not stored, so every constant
//! here is part of the file format.

use multiversion::multiversion;

use super::splitmix64;
use crate::metric::normalize;
use crate::{IndexOptions, Metric, Quantizer};

/// How the direction from a centroid to a point is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    /// As `f32` components. With so few dimensions, that is no larger than a spherical code.
    Plain,
    Spherical {
        bits: usize,
    },
    Product {
        bytes: usize,
    },
}

#[derive(Debug)]
pub(crate) struct Rotation {
    pub(super) metric: Metric,
    pub(super) format: Format,
    /// The signs to apply before each of the rotation's two Hadamard transforms.
    signs: [Vec<f32>; 2],
}

impl Rotation {
    pub fn new(options: &IndexOptions) -> Self {
        let dimensions = options.dimensions;
        let (format, width) = match (options.quantizer, dimensions) {
            (Quantizer::Product, _) => (
                Format::Product {
                    bytes: options.code_bytes,
                },
                dimensions,
            ),
            (_, ..=24) => (Format::Plain, dimensions),
            (_, ..=192) => (
                Format::Spherical { bits: 4 },
                dimensions.next_multiple_of(64).max(128),
            ),
            _ => (
                Format::Spherical { bits: 2 },
                dimensions.next_multiple_of(128),
            ),
        };
        let sign = |at: usize| {
            if splitmix64(at as u64) & 1 == 0 {
                1.0
            } else {
                -1.0
            }
        };
        Self {
            metric: options.metric,
            format,
            signs: [0, width].map(|first| (first..first + width).map(sign).collect()),
        }
    }

    /// The dimensions of a point: those of a vector, plus any padding.
    pub fn width(&self) -> usize {
        self.signs[0].len()
    }

    pub(super) fn direction_bytes(&self) -> usize {
        match self.format {
            Format::Plain => self.width() * size_of::<f32>(),
            Format::Spherical { bits } => self.width() * bits / 8,
            Format::Product { bytes } => bytes,
        }
    }

    /// Turns `vector` into a point: normalizes it under the cosine metric, pads it, and rotates it.
    /// The rotation preserves distances, and spreads the vector's norm evenly over the dimensions,
    /// which the codes rely on.
    pub fn rotate(&self, vector: &[f32]) -> Vec<f32> {
        let width = self.width();
        let mut point = Vec::with_capacity(width);
        point.extend_from_slice(vector);
        if self.metric == Metric::Cosine {
            normalize(&mut point);
        }
        point.resize(width, 0.0);
        let span = 1 << width.ilog2();
        for (signs, first) in self.signs.iter().zip([0, width - span]) {
            point
                .iter_mut()
                .zip(signs)
                .for_each(|(value, sign)| *value *= sign);
            hadamard(&mut point[first..first + span]);
        }
        point
    }
}

/// The Walsh-Hadamard transform, scaled to preserve norms. The length of `values` must be a power
/// of two.
#[multiversion(targets("x86_64+avx2"))]
fn hadamard(values: &mut [f32]) {
    #[inline(always)]
    fn butterflies<T>(items: &mut [T], mix: impl Fn(&mut T, &mut T)) {
        for half in (0..items.len().checked_ilog2().unwrap_or(0)).map(|level| 1 << level) {
            for pair in items.chunks_exact_mut(2 * half) {
                let (low, high) = pair.split_at_mut(half);
                low.iter_mut().zip(high).for_each(|(a, b)| mix(a, b));
            }
        }
    }
    let mix = |a: &mut f32, b: &mut f32| (*a, *b) = (*a + *b, *a - *b);
    let scale = (values.len() as f32).sqrt().recip();
    values.iter_mut().for_each(|value| *value *= scale);
    let (groups, few) = values.as_chunks_mut::<8>();
    butterflies(few, mix);
    for group in &mut *groups {
        for half in [1, 2, 4] {
            *group = std::array::from_fn(|at| {
                group[at ^ half]
                    + if at & half == 0 {
                        group[at]
                    } else {
                        -group[at]
                    }
            });
        }
    }
    butterflies(groups, |a, b| {
        (0..8).for_each(|at| mix(&mut a[at], &mut b[at]))
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_transform_is_the_product_with_sylvesters_matrix() {
        for length in [1_usize, 2, 4, 8, 16, 256] {
            let input: Vec<f32> = (0..length)
                .map(|at| (splitmix64(at as u64) % 100) as f32)
                .collect();
            let mut output = input.clone();
            hadamard(&mut output);
            for (row, found) in output.into_iter().enumerate() {
                let summand = |column: usize| {
                    input[column] * [1.0, -1.0][(row & column).count_ones() as usize % 2]
                };
                let expected = (0..length).map(summand).sum::<f32>() / (length as f32).sqrt();
                assert!((found - expected).abs() < 1e-3);
            }
        }
    }
}
