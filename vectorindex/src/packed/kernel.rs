//! FastScan: the inner products of a query with sixteen 1-bit codes at once.
//!
//! For every 4 dimensions, a table has the query's product with each of the 16 patterns of signs, rounded to a
//! byte. One shuffle instruction looks up a table for all 16 codes. Every form gives the same integers.

#![allow(unsafe_code)]

use super::record::GROUP_EDGES;

/// The tables of 32 dimensions: for each of 4 bytes of a code, those of its low and of its high 4 bits.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Tables {
    pub low: [[u8; 16]; 4],
    pub high: [[u8; 16]; 4],
}

/// The SIMD forms keep 16-bit sums of two entries for each block, which is enough for 4,096 dimensions.
const BLOCKS_MAX: usize = 128;

/// For each of a group's 16 codes, the sum of the table entries that it selects.
#[inline]
pub(super) fn scan(codes: &[[u8; 64]], tables: &[Tables]) -> [u32; GROUP_EDGES] {
    debug_assert!(codes.len() == tables.len() && codes.len() <= BLOCKS_MAX);
    #[cfg(target_arch = "x86_64")]
    if std::is_x86_feature_detected!("avx512bw") {
        // SAFETY: the processor has the feature that the function requires.
        return unsafe { x86::scan_avx512(codes, tables) };
    } else if std::is_x86_feature_detected!("avx2") {
        // SAFETY: likewise.
        return unsafe { x86::scan_avx2(codes, tables) };
    }
    scan_portable(codes, tables)
}

#[inline(never)]
fn scan_portable(codes: &[[u8; 64]], tables: &[Tables]) -> [u32; GROUP_EDGES] {
    let mut sums = [0; GROUP_EDGES];
    for (block, tables) in codes.iter().zip(tables) {
        for (at, bytes) in block.as_chunks::<GROUP_EDGES>().0.iter().enumerate() {
            for (sum, &byte) in sums.iter_mut().zip(bytes) {
                *sum += u32::from(tables.low[at][usize::from(byte & 15)])
                    + u32::from(tables.high[at][usize::from(byte >> 4)]);
            }
        }
    }
    sums
}

/// Both forms add the looked-up bytes as 16-bit words, and their odd bytes apart. Subtracting 256 times the
/// second sum from the first then leaves the sum of the even bytes.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{GROUP_EDGES, Tables};

    #[target_feature(enable = "avx512bw")]
    pub(super) fn scan_avx512(codes: &[[u8; 64]], tables: &[Tables]) -> [u32; GROUP_EDGES] {
        let mask = _mm512_set1_epi8(15);
        let (mut words, mut odd) = (_mm512_setzero_si512(), _mm512_setzero_si512());
        for (block, Tables { low, high }) in codes.iter().zip(tables) {
            // SAFETY: each is 64 bytes, and the loads need no alignment.
            let (block, low, high) = unsafe {
                (
                    _mm512_loadu_si512(block.as_ptr().cast()),
                    _mm512_loadu_si512(low.as_ptr().cast()),
                    _mm512_loadu_si512(high.as_ptr().cast()),
                )
            };
            let low = _mm512_shuffle_epi8(low, _mm512_and_si512(block, mask));
            let high_bits = _mm512_and_si512(_mm512_srli_epi16::<4>(block), mask);
            let high = _mm512_shuffle_epi8(high, high_bits);
            words = _mm512_add_epi16(words, _mm512_add_epi16(low, high));
            let odd_bytes =
                _mm512_add_epi16(_mm512_srli_epi16::<8>(low), _mm512_srli_epi16::<8>(high));
            odd = _mm512_add_epi16(odd, odd_bytes);
        }
        total(
            [
                _mm512_castsi512_si256(words),
                _mm512_extracti64x4_epi64::<1>(words),
            ],
            [
                _mm512_castsi512_si256(odd),
                _mm512_extracti64x4_epi64::<1>(odd),
            ],
        )
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn scan_avx2(codes: &[[u8; 64]], tables: &[Tables]) -> [u32; GROUP_EDGES] {
        let mask = _mm256_set1_epi8(15);
        let (mut words, mut odd) = ([_mm256_setzero_si256(); 2], [_mm256_setzero_si256(); 2]);
        for (block, Tables { low, high }) in codes.iter().zip(tables) {
            for half in 0..2 {
                // SAFETY: each has 32 bytes from that place on, and the loads need no alignment.
                let (block, low, high) = unsafe {
                    (
                        _mm256_loadu_si256(block[32 * half..].as_ptr().cast()),
                        _mm256_loadu_si256(low[2 * half..].as_ptr().cast()),
                        _mm256_loadu_si256(high[2 * half..].as_ptr().cast()),
                    )
                };
                let low = _mm256_shuffle_epi8(low, _mm256_and_si256(block, mask));
                let high_bits = _mm256_and_si256(_mm256_srli_epi16::<4>(block), mask);
                let high = _mm256_shuffle_epi8(high, high_bits);
                words[half] = _mm256_add_epi16(words[half], _mm256_add_epi16(low, high));
                let odd_bytes =
                    _mm256_add_epi16(_mm256_srli_epi16::<8>(low), _mm256_srli_epi16::<8>(high));
                odd[half] = _mm256_add_epi16(odd[half], odd_bytes);
            }
        }
        total(words, odd)
    }

    /// Adds up the four 128-bit lanes, each of which has a part of every code's sum.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn total(words: [__m256i; 2], odd: [__m256i; 2]) -> [u32; GROUP_EDGES] {
        let mut sums = [_mm256_setzero_si256(); 2];
        for (words, odd) in words.into_iter().zip(odd) {
            let even = _mm256_sub_epi16(words, _mm256_slli_epi16::<8>(odd));
            let in_order = [
                _mm256_unpacklo_epi16(even, odd),
                _mm256_unpackhi_epi16(even, odd),
            ];
            for (sum, lanes) in sums.iter_mut().zip(in_order) {
                let first = _mm256_cvtepu16_epi32(_mm256_castsi256_si128(lanes));
                let second = _mm256_cvtepu16_epi32(_mm256_extracti128_si256::<1>(lanes));
                *sum = _mm256_add_epi32(*sum, _mm256_add_epi32(first, second));
            }
        }
        // SAFETY: both types are 64 bytes of plain integers.
        unsafe { std::mem::transmute(sums) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_the_same_sums() {
        let mut random = fastrand::Rng::with_seed(1);
        for (blocks, least) in [(1, 0), (12, 0), (BLOCKS_MAX, 0), (BLOCKS_MAX, 255)] {
            let mut table = |_| [(); 16].map(|()| random.u8(least..));
            let tables = Vec::from_iter((0..blocks).map(|_| Tables {
                low: std::array::from_fn(&mut table),
                high: std::array::from_fn(&mut table),
            }));
            let codes = Vec::from_iter((0..blocks).map(|_| [(); 64].map(|()| random.u8(..))));
            let expected = scan_portable(&codes, &tables);
            assert_eq!(scan(&codes, &tables), expected);
            #[cfg(target_arch = "x86_64")]
            if std::is_x86_feature_detected!("avx2") {
                // SAFETY: the processor has AVX2.
                assert_eq!(unsafe { x86::scan_avx2(&codes, &tables) }, expected);
            }
        }
    }
}
