//! Rounds a point, relative to a tile's origin, to the integers that the [kernel](super::kernel) multiplies.

#![allow(unsafe_code)]

use multiversion::multiversion;

use super::kernel::{COMPONENT_MAX, NORM_MAX};
use crate::metric::total_of;
use crate::quantizer::nearest_whole;

/// Points are padded with zeros to a multiple of this many components.
pub(super) const PADDING: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rounded {
    /// The point is about this times its integers.
    pub scale: f32,
    /// The point's squared norm.
    pub square: f32,
    /// The sum of the integers.
    pub sum: i32,
}

/// Subtracts `origin` from `point`, and rounds the result into `integers`. Every form gives the same result.
#[inline]
pub(super) fn round(point: &mut [f32], origin: &[f32], integers: &mut [i8]) -> Rounded {
    // The compiler narrows integers well with AVX-512, and badly with AVX2.
    #[cfg(target_arch = "x86_64")]
    if std::is_x86_feature_detected!("avx2") && !std::is_x86_feature_detected!("avx512bw") {
        // SAFETY: the processor has the feature that the function requires.
        return unsafe { round_avx2(point, origin, integers) };
    }
    round_by_loops(point, origin, integers)
}

/// The least scale at which a point's integers keep the kernel's bounds on a component and on the norm.
#[inline(always)]
fn scale_for(largest: f32, square: f32, width: usize) -> f32 {
    // Rounding moves each component by up to 0.5.
    let root = (width as f32).sqrt();
    let norm_max = NORM_MAX - 0.5 * root;
    // A square that has overflowed or underflowed says nothing of the norm.
    let norm = if (1e-30..f32::INFINITY).contains(&square) {
        square.sqrt()
    } else {
        largest * root
    };
    (largest / f32::from(COMPONENT_MAX))
        .max(norm / norm_max)
        .max(1e-32)
}

#[multiversion(targets("x86_64+avx512f+avx512bw"))]
fn round_by_loops(point: &mut [f32], origin: &[f32], integers: &mut [i8]) -> Rounded {
    let mut squares = [0.0; PADDING];
    let origin = origin.as_chunks::<PADDING>().0;
    for (values, origin) in point.as_chunks_mut::<PADDING>().0.iter_mut().zip(origin) {
        for lane in 0..PADDING {
            values[lane] -= origin[lane];
            squares[lane] += values[lane] * values[lane];
        }
    }
    // The magnitudes of floats are in the same order as their bit patterns.
    let largest = point
        .iter()
        .fold(0, |most: u32, value| most.max(value.abs().to_bits()));
    let square = total_of(&squares);
    let scale = scale_for(f32::from_bits(largest), square, point.len());
    let factor = scale.recip();
    let mut sum = 0;
    for (integer, value) in integers.iter_mut().zip(&*point) {
        *integer = nearest_whole(value * factor) as i8;
        sum += i32::from(*integer);
    }
    Rounded { scale, square, sum }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn round_avx2(point: &mut [f32], origin: &[f32], integers: &mut [i8]) -> Rounded {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    // SAFETY: both types are 32 floats.
    let load =
        |values: &[f32; PADDING]| unsafe { transmute::<[f32; PADDING], [__m256; 4]>(*values) };
    let width = point.len();
    let blocks = point.as_chunks_mut::<PADDING>().0;
    let mut squares = [_mm256_setzero_ps(); 4];
    let mut largest = _mm256_setzero_si256();
    for (block, origin) in blocks.iter_mut().zip(origin.as_chunks().0) {
        let mut values = load(block);
        for ((value, origin), square) in values.iter_mut().zip(load(origin)).zip(&mut squares) {
            *value = _mm256_sub_ps(*value, origin);
            *square = _mm256_add_ps(*square, _mm256_mul_ps(*value, *value));
            let magnitude =
                _mm256_and_si256(_mm256_castps_si256(*value), _mm256_set1_epi32(i32::MAX));
            largest = _mm256_max_epi32(largest, magnitude);
        }
        // SAFETY: likewise.
        *block = unsafe { transmute::<[__m256; 4], [f32; PADDING]>(values) };
    }
    // SAFETY: each pair of types is as many plain numbers.
    let (squares, largest) = unsafe {
        (
            transmute::<[__m256; 4], [f32; PADDING]>(squares),
            transmute::<__m256i, [u32; 8]>(largest),
        )
    };
    let square = total_of(&squares);
    let scale = scale_for(
        f32::from_bits(largest.into_iter().fold(0, u32::max)),
        square,
        width,
    );

    let factor = _mm256_set1_ps(scale.recip());
    let whole = |value| _mm256_cvtps_epi32(_mm256_mul_ps(value, factor));
    let mut sums = _mm256_setzero_si256();
    for (block, integers) in blocks.iter().zip(integers.as_chunks_mut::<PADDING>().0) {
        let [a, b, c, d] = load(block);
        let halves = [
            _mm256_packs_epi32(whole(a), whole(b)),
            _mm256_packs_epi32(whole(c), whole(d)),
        ];
        let pairs = _mm256_add_epi16(halves[0], halves[1]);
        sums = _mm256_add_epi32(sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
        // Packing interleaves the two halves of each register.
        let order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
        let bytes = _mm256_permutevar8x32_epi32(_mm256_packs_epi16(halves[0], halves[1]), order);
        // SAFETY: both types are 32 plain bytes.
        *integers = unsafe { transmute::<__m256i, [i8; PADDING]>(bytes) };
    }
    // SAFETY: both types are 8 plain integers.
    let sum = unsafe { transmute::<__m256i, [i32; 8]>(sums) }
        .into_iter()
        .sum();
    Rounded { scale, square, sum }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_keeps_the_kernels_bounds_at_any_scale() {
        let mut random = fastrand::Rng::with_seed(1);
        for (width, used) in [(32, 1), (32, 32), (384, 384), (4096, 4096)] {
            for size in [0.0, 1e-25, 1e-10, 1.0, 1e18, 1e25] {
                let mut value = |at| {
                    if at < used {
                        size * (random.f32() - 0.5)
                    } else {
                        0.0
                    }
                };
                let [point, origin] = [(); 2].map(|()| Vec::from_iter((0..width).map(&mut value)));
                let [(rounded, integers), by_loops] = [round, round_by_loops].map(|form| {
                    let mut integers = vec![0; width];
                    (form(&mut point.clone(), &origin, &mut integers), integers)
                });
                assert_eq!((rounded, &integers), (by_loops.0, &by_loops.1));
                let square: i32 = integers.iter().map(|&value| i32::from(value).pow(2)).sum();
                assert!(square <= i16::MAX.into(), "{width} {size}: {square}");
                for ((integer, value), origin) in integers.into_iter().zip(point).zip(origin) {
                    assert!(integer.abs() <= COMPONENT_MAX);
                    assert!(((value - origin) / rounded.scale - f32::from(integer)).abs() <= 0.501);
                }
            }
        }
    }
}
