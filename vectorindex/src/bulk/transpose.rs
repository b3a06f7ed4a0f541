//! Turns 32 rows of 4-byte values into lines that have one value from each row.

#![allow(unsafe_code)]

use super::kernel::{LANES, Line, Quad};

/// A type of 4 bytes, any of whose bit patterns is valid.
pub(super) trait Word: Copy {}

impl Word for i32 {}
impl Word for Quad {}

/// Sets `out[at].0[lane]` to `rows[lane][at]`. Each row must be as long as `out`, which is a multiple of 8.
pub(super) fn transpose<T: Word>(rows: &[&[T]; LANES], out: &mut [Line<T>]) {
    assert!(out.len().is_multiple_of(8) && rows.iter().all(|row| row.len() == out.len()));
    // With AVX-512 this is a small part of a build, and the AVX2 form serves.
    #[cfg(target_arch = "x86_64")]
    if std::is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature that the function requires.
        return unsafe { transpose_avx2(rows, out) };
    }
    transpose_portable(rows, out);
}

fn transpose_portable<T: Word>(rows: &[&[T]; LANES], out: &mut [Line<T>]) {
    for (lane, row) in rows.iter().enumerate() {
        for (line, &value) in out.iter_mut().zip(*row) {
            line.0[lane] = value;
        }
    }
}

/// Takes 4 values from each of 8 rows at a time.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn transpose_avx2<T: Word>(rows: &[&[T]; LANES], out: &mut [Line<T>]) {
    use std::arch::x86_64::*;

    for (part, rows) in rows.as_chunks::<8>().0.iter().enumerate() {
        for (at, lines) in out.as_chunks_mut::<4>().0.iter_mut().enumerate() {
            let mut halves = [_mm256_setzero_si256(); 4];
            for (row, both) in halves.iter_mut().enumerate() {
                let low = &rows[row].as_chunks::<4>().0[at];
                let high = &rows[row + 4].as_chunks::<4>().0[at];
                // SAFETY: four words are 16 bytes, and the loads need no alignment.
                *both = unsafe { _mm256_loadu2_m128i(high.as_ptr().cast(), low.as_ptr().cast()) };
            }
            let [a, b, c, d] = halves;
            let (ab_first, ab_last) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
            let (cd_first, cd_last) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
            let columns = [
                _mm256_unpacklo_epi64(ab_first, cd_first),
                _mm256_unpackhi_epi64(ab_first, cd_first),
                _mm256_unpacklo_epi64(ab_last, cd_last),
                _mm256_unpackhi_epi64(ab_last, cd_last),
            ];
            for (line, column) in lines.iter_mut().zip(columns) {
                let place = &mut line.0.as_chunks_mut::<8>().0[part];
                // SAFETY: eight words are 32 bytes that can take any bits, and the store needs no alignment.
                unsafe { _mm256_storeu_si256(place.as_mut_ptr().cast(), column) };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_swaps_rows_and_columns() {
        let value = |lane: usize, at: usize| (100 * lane + at) as i32;
        let rows: [[i32; 24]; LANES] =
            std::array::from_fn(|lane| std::array::from_fn(|at| value(lane, at)));
        for form in [transpose, transpose_portable] {
            let mut out = [Line([0; LANES]); 24];
            form(&rows.each_ref().map(|row| &row[..]), &mut out);
            for (at, line) in out.iter().enumerate() {
                assert_eq!(line.0, std::array::from_fn(|lane| value(lane, at)));
            }
        }
    }
}
