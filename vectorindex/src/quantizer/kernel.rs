//! The inner loops of searching and pruning: SIMD inner products of integers.
//!
//! A spherical code holds one level, an integer of `BITS` bits, for each dimension. The levels are
//! packed in blocks of 32 bytes. Plane `p` of a block is bits `p * BITS..(p + 1) * BITS` of each of
//! its bytes, and holds the levels of 32 consecutive dimensions. So one shift and one mask turn a
//! block into a register of levels.

#![allow(unsafe_code)]

pub(super) const BLOCK_BYTES: usize = 32;

/// The most codes that [`dots`] takes.
pub(super) const BATCH_CODES: usize = 48;

pub(super) const WORDS: usize = 32;

/// 32 components of a pruning vector, which fill one cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(super) struct Words(pub [i16; WORDS]);

/// Rounds `value`, which must be within 2²² of zero, to the nearest integer. Unlike a cast, this
/// compiles to plain SIMD.
#[inline(always)]
pub(crate) fn nearest_whole(value: f32) -> i32 {
    // Consecutive floats of this magnitude differ by 1. So the addition rounds `value`, and leaves
    // the integer in the low bits.
    const SHIFT: f32 = (3 << 22) as f32;
    (value + SHIFT)
        .to_bits()
        .wrapping_sub(SHIFT.to_bits())
        .cast_signed()
}

/// The inner product of two vectors, each of which must have a norm of at most 2¹⁵.
#[inline]
pub(super) fn dot_words(a: &[Words], b: &[Words]) -> i32 {
    #[cfg(target_arch = "x86_64")]
    if avx512::is_present() {
        // SAFETY: the processor has the features that the function requires.
        return unsafe { avx512::dot_words(a, b) };
    } else if std::is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2, which is all that the function requires.
        return unsafe { avx2::dot_words(a, b) };
    }
    portable_dot_words(a, b)
}

#[inline(never)]
fn portable_dot_words(a: &[Words], b: &[Words]) -> i32 {
    let pairs = a.iter().zip(b).flat_map(|(a, b)| a.0.iter().zip(&b.0));
    pairs.fold(0, |sum, (&a, &b)| {
        sum.wrapping_add(i32::from(a) * i32::from(b))
    })
}

/// The inner product of the levels in `code` with `weights`, which has one weight for each level.
#[inline]
pub(super) fn dot<const BITS: usize>(code: &[u8], weights: &[i8]) -> i32 {
    #[cfg(target_arch = "x86_64")]
    if avx512::is_present() {
        // SAFETY: the processor has the features that the function requires.
        return unsafe { avx512::dot::<BITS>(code, weights) };
    } else if std::is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2, which is all that the function requires.
        return unsafe { avx2::dot::<BITS>(code, weights) };
    }
    portable_dot::<BITS>(code, weights)
}

/// Sets the first of `sums` to the [`dot`] of each of `codes`, which must all have one level for each weight.
#[inline]
pub(super) fn dots<const BITS: usize>(
    codes: &[&[u8]],
    weights: &[i8],
    sums: &mut [i32; BATCH_CODES],
) {
    #[cfg(target_arch = "x86_64")]
    if avx512::is_present() {
        // SAFETY: the processor has the features that the function requires.
        return unsafe { avx512::dots::<BITS>(codes, weights, sums) };
    } else if std::is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2, which is all that the function requires.
        return unsafe { avx2::dots::<BITS>(codes, weights, sums) };
    }
    for (sum, code) in sums.iter_mut().zip(codes) {
        *sum = portable_dot::<BITS>(code, weights);
    }
}

/// Pairs each block of `code` with its part of `dimensions`, which has one item for each level.
/// That part is split into planes.
#[inline]
fn blocks<'a, const BITS: usize, T>(
    code: &'a [u8],
    dimensions: &'a [T],
) -> impl Iterator<Item = (&'a [u8; BLOCK_BYTES], &'a [[T; BLOCK_BYTES]])> {
    let planes = dimensions.as_chunks().0.chunks_exact(8 / BITS);
    code.as_chunks().0.iter().zip(planes)
}

#[inline]
fn level<const BITS: usize>(byte: u8, plane: usize) -> u8 {
    (byte >> (plane * BITS)) & ((1 << BITS) - 1)
}

#[inline(never)]
fn portable_dot<const BITS: usize>(code: &[u8], weights: &[i8]) -> i32 {
    let mut total = 0;
    for (block, planes) in blocks::<BITS, _>(code, weights) {
        let mut sums = [0; BLOCK_BYTES];
        for (plane, weights) in planes.iter().enumerate() {
            for ((sum, &byte), &weight) in sums.iter_mut().zip(block).zip(weights) {
                *sum += i16::from(level::<BITS>(byte, plane)) * i16::from(weight);
            }
        }
        total += sums.into_iter().map(i32::from).sum::<i32>();
    }
    total
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    /// Four codes share the final additions.
    #[target_feature(enable = "avx2")]
    pub(super) fn dots<const BITS: usize>(
        codes: &[&[u8]],
        weights: &[i8],
        sums: &mut [i32; super::BATCH_CODES],
    ) {
        for (codes, sums) in codes.chunks(4).zip(sums.as_chunks_mut::<4>().0) {
            let mut parts = [_mm256_setzero_si256(); 4];
            for (parts, code) in parts.iter_mut().zip(codes) {
                *parts = partial_sums::<BITS>(code, weights);
            }
            let [a, b, c, d] = parts;
            let all = _mm256_hadd_epi32(_mm256_hadd_epi32(a, b), _mm256_hadd_epi32(c, d));
            let four = _mm_add_epi32(
                _mm256_castsi256_si128(all),
                _mm256_extracti128_si256::<1>(all),
            );
            // SAFETY: four sums are 16 bytes, and the store needs no alignment.
            unsafe { _mm_storeu_si128(sums.as_mut_ptr().cast(), four) };
        }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    pub(super) fn dot<const BITS: usize>(code: &[u8], weights: &[i8]) -> i32 {
        sum(partial_sums::<BITS>(code, weights))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn partial_sums<const BITS: usize>(code: &[u8], weights: &[i8]) -> __m256i {
        let (mask, shift) = (
            _mm256_set1_epi8((1 << BITS) - 1),
            _mm_cvtsi32_si128(BITS as i32),
        );
        let mut total = _mm256_setzero_si256();
        for (block, planes) in super::blocks::<BITS, _>(code, weights) {
            // SAFETY: a block is 32 bytes, and the load needs no alignment.
            let mut block = unsafe { _mm256_loadu_si256(block.as_ptr().cast()) };
            // A block's sums fit in 16 bits: each is at most 4 products of 15 and 128, or 8
            // products of 3 and 128.
            let mut sums = _mm256_setzero_si256();
            for weights in planes {
                // SAFETY: likewise, a plane has 32 weights of one byte.
                let weights = unsafe { _mm256_loadu_si256(weights.as_ptr().cast()) };
                let levels = _mm256_and_si256(block, mask);
                sums = _mm256_add_epi16(sums, _mm256_maddubs_epi16(levels, weights));
                block = _mm256_srl_epi16(block, shift);
            }
            total = _mm256_add_epi32(total, _mm256_madd_epi16(sums, _mm256_set1_epi16(1)));
        }
        total
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn dot_words(a: &[super::Words], b: &[super::Words]) -> i32 {
        let mut totals = [_mm256_setzero_si256(); 2];
        for (a, b) in a.iter().zip(b) {
            for (half, total) in totals.iter_mut().enumerate() {
                // SAFETY: half of a group of words is 32 bytes, and the load needs no alignment.
                let [a, b] = unsafe {
                    [
                        _mm256_loadu_si256(a.0[16 * half..].as_ptr().cast()),
                        _mm256_loadu_si256(b.0[16 * half..].as_ptr().cast()),
                    ]
                };
                *total = _mm256_add_epi32(*total, _mm256_madd_epi16(a, b));
            }
        }
        sum(_mm256_add_epi32(totals[0], totals[1]))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn sum(total: __m256i) -> i32 {
        let halves = (
            _mm256_castsi256_si128(total),
            _mm256_extracti128_si256::<1>(total),
        );
        let four = _mm_add_epi32(halves.0, halves.1);
        let two = _mm_add_epi32(four, _mm_shuffle_epi32::<0b01_00_11_10>(four));
        _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<0b10_11_00_01>(two)))
    }
}

#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::*;

    #[inline]
    pub(super) fn is_present() -> bool {
        std::is_x86_feature_detected!("avx512vnni") && std::is_x86_feature_detected!("avx512f")
    }

    /// A register holds two copies of a block, shifted so that they give two consecutive planes.
    #[target_feature(enable = "avx512f,avx512vnni")]
    pub(super) fn dot<const BITS: usize>(code: &[u8], weights: &[i8]) -> i32 {
        let (mask, bits) = (_mm512_set1_epi8((1 << BITS) - 1), BITS as i64);
        let shifts = _mm512_set_epi64(bits, bits, bits, bits, 0, 0, 0, 0);
        let mut totals = [_mm512_setzero_si512(); 2];
        for (block, planes) in super::blocks::<BITS, _>(code, weights) {
            // SAFETY: a block is 32 bytes, and the load needs no alignment.
            let block = unsafe { _mm256_loadu_si256(block.as_ptr().cast()) };
            let mut block = _mm512_srlv_epi64(_mm512_broadcast_i64x4(block), shifts);
            for (pair, total) in planes.as_chunks::<2>().0.iter().zip(&mut totals) {
                // SAFETY: likewise, two planes have 64 weights of one byte.
                let weights = unsafe { _mm512_loadu_si512(pair.as_ptr().cast()) };
                *total = _mm512_dpbusd_epi32(*total, _mm512_and_si512(block, mask), weights);
                // Only 2-bit codes have a second pair of planes.
                block = _mm512_srli_epi64::<4>(block);
            }
        }
        _mm512_reduce_add_epi32(_mm512_add_epi32(totals[0], totals[1]))
    }

    /// Four codes share each load of weights, and the final additions. A plane is masked where it lies in its
    /// bytes, so its sums are multiples of a power of two, and are shifted once at the end.
    #[target_feature(enable = "avx512f,avx512vnni")]
    pub(super) fn dots<const BITS: usize>(
        codes: &[&[u8]],
        weights: &[i8],
        sums: &mut [i32; super::BATCH_CODES],
    ) {
        let halves =
            |low, high| _mm512_inserti64x4::<1>(_mm512_set1_epi32(low), _mm256_set1_epi32(high));
        let bits = BITS as i32;
        let shifts = [halves(0, bits), halves(4, 4 + bits)];
        let masks = shifts.map(|shift| _mm512_sllv_epi32(_mm512_set1_epi8((1 << BITS) - 1), shift));
        let weights = weights.as_chunks::<64>().0.chunks_exact(4 / BITS);
        for (codes, sums) in codes.chunks(4).zip(sums.as_chunks_mut::<4>().0) {
            let mut four = [codes[0].as_chunks::<32>().0; 4];
            for (blocks, code) in four.iter_mut().zip(codes) {
                *blocks = code.as_chunks().0;
            }
            let mut totals = [[_mm512_setzero_si512(); 2]; 4];
            for (at, pairs) in weights.clone().enumerate() {
                for (code, totals) in four.iter().zip(&mut totals) {
                    // SAFETY: a block is 32 bytes, and the load needs no alignment.
                    let block = _mm512_broadcast_i64x4(unsafe {
                        _mm256_loadu_si256(code[at].as_ptr().cast())
                    });
                    for pair in 0..4 / BITS {
                        // SAFETY: likewise, two planes have 64 weights of one byte.
                        let weights = unsafe { _mm512_loadu_si512(pairs[pair].as_ptr().cast()) };
                        totals[pair] = _mm512_dpbusd_epi32(
                            totals[pair],
                            _mm512_and_si512(block, masks[pair]),
                            weights,
                        );
                    }
                }
            }
            for [first, second] in &mut totals {
                *first = _mm512_add_epi32(
                    _mm512_srav_epi32(*first, shifts[0]),
                    _mm512_srav_epi32(*second, shifts[1]),
                );
            }
            let [[a, _], [b, _], [c, _], [d, _]] = totals;
            let ab = _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
            let cd = _mm512_add_epi32(_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
            let all =
                _mm512_add_epi32(_mm512_unpacklo_epi64(ab, cd), _mm512_unpackhi_epi64(ab, cd));
            let half = _mm256_add_epi32(
                _mm512_castsi512_si256(all),
                _mm512_extracti64x4_epi64::<1>(all),
            );
            let four = _mm_add_epi32(
                _mm256_castsi256_si128(half),
                _mm256_extracti128_si256::<1>(half),
            );
            // SAFETY: four sums are 16 bytes, and the store needs no alignment.
            unsafe { _mm_storeu_si128(sums.as_mut_ptr().cast(), four) };
        }
    }

    #[target_feature(enable = "avx512f,avx512vnni")]
    pub(super) fn dot_words(a: &[super::Words], b: &[super::Words]) -> i32 {
        // Two accumulators alternate, so that an instruction need not wait for the result of the
        // previous one.
        let (mut total, mut other) = (_mm512_setzero_si512(), _mm512_setzero_si512());
        for (a, b) in a.iter().zip(b) {
            // SAFETY: a group of words is 64 bytes, and the load needs no alignment.
            let [a, b] = unsafe {
                [
                    _mm512_loadu_si512(a.0.as_ptr().cast()),
                    _mm512_loadu_si512(b.0.as_ptr().cast()),
                ]
            };
            (total, other) = (other, _mm512_dpwssd_epi32(total, a, b));
        }
        _mm512_reduce_add_epi32(_mm512_add_epi32(total, other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agree<const BITS: usize>(code: &[u8], mut weight: impl FnMut() -> i8) {
        let weights: Vec<i8> = (0..code.len() * 8 / BITS).map(|_| weight()).collect();
        let product = |(dimension, &weight): (usize, &i8)| {
            let (block, within) = (dimension / (256 / BITS), dimension % (256 / BITS));
            i32::from(level::<BITS>(code[block * 32 + within % 32], within / 32))
                * i32::from(weight)
        };
        let expected: i32 = weights.iter().enumerate().map(product).sum();
        assert_eq!(portable_dot::<BITS>(code, &weights), expected);
        assert_eq!(dot::<BITS>(code, &weights), expected);
        let (zeros, mut sums) = (vec![0; code.len()], [0; BATCH_CODES]);
        dots::<BITS>(
            &[code, &zeros, &zeros, code, &zeros, code],
            &weights,
            &mut sums,
        );
        assert_eq!(sums[..6], [expected, 0, 0, expected, 0, expected]);
        #[cfg(target_arch = "x86_64")]
        if std::is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2.
            assert_eq!(unsafe { avx2::dot::<BITS>(code, &weights) }, expected);
            // SAFETY: likewise.
            unsafe { avx2::dots::<BITS>(&[&zeros, code, code, &zeros, code], &weights, &mut sums) };
            assert_eq!(sums[..5], [0, expected, expected, 0, expected]);
        }
    }

    #[test]
    fn every_kernel_gives_the_plain_sum() {
        let mut random = fastrand::Rng::with_seed(1);
        for blocks in [1, 2, 3, 32] {
            let code: Vec<u8> = (0..blocks * BLOCK_BYTES).map(|_| random.u8(..)).collect();
            agree::<2>(&code, || random.i8(..));
            agree::<4>(&code, || random.i8(..));
            let [a, b] = [(); 2]
                .map(|()| vec![Words(std::array::from_fn(|_| random.i16(-1000..1000))); blocks]);
            assert_eq!(dot_words(&a, &b), portable_dot_words(&a, &b));
            #[cfg(target_arch = "x86_64")]
            if std::is_x86_feature_detected!("avx2") {
                // SAFETY: the processor has AVX2.
                assert_eq!(unsafe { avx2::dot_words(&a, &b) }, dot_words(&a, &b));
            }
            for extreme in [i8::MIN, i8::MAX] {
                agree::<2>(&vec![0xFF; code.len()], || extreme);
                agree::<4>(&vec![0xFF; code.len()], || extreme);
            }
        }
    }
}
