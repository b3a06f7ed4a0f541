//! The bulk builder's inner loop: the inner products of 32 rows with many others, in 7-bit integers.
//!
//! The 32 rows are interleaved, four components at a time, so that each has one SIMD lane. Four
//! components of another row are broadcast to every lane. The sums then need no horizontal addition.
//!
//! With 7 bits, AVX2's 16-bit pair sums cannot saturate, so every form gives the same integers.

#![allow(unsafe_code)]

pub(super) const LANES: usize = 32;
/// The other rows come in multiples of this.
pub(super) const ROWS: usize = 8;
/// The greatest magnitude of a component.
pub(super) const COMPONENT_MAX: i8 = 63;
/// What is added to each component of a lane, since one operand must be unsigned.
pub(super) const LANE_BIAS: u8 = 64;

/// Four consecutive components of each lane's row.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Quads(pub [[u8; 4]; LANES]);

/// One inner product for each lane.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Products(pub [i32; LANES]);

/// Sets each of `out` to the products of `lanes` with one of `rows`, which are laid end to end.
pub(super) fn multiply(lanes: &[Quads], rows: &[[i8; 4]], out: &mut [Products]) {
    assert!(out.len().is_multiple_of(ROWS) && rows.len() == out.len() * lanes.len());
    #[cfg(target_arch = "x86_64")]
    if std::is_x86_feature_detected!("avx512vnni") && std::is_x86_feature_detected!("avx512f") {
        // SAFETY: the processor has the features that the function requires.
        return unsafe { x86::multiply_avx512(lanes, rows, out) };
    } else if std::is_x86_feature_detected!("avx2") {
        // SAFETY: likewise.
        return unsafe { x86::multiply_avx2(lanes, rows, out) };
    }
    multiply_portable(lanes, rows, out);
}

fn multiply_portable(lanes: &[Quads], rows: &[[i8; 4]], out: &mut [Products]) {
    for (row, out) in rows.chunks_exact(lanes.len()).zip(out) {
        let mut sums = [0; LANES];
        for (quads, theirs) in lanes.iter().zip(row) {
            for (sum, own) in sums.iter_mut().zip(&quads.0) {
                let product = |at: usize| i16::from(own[at]) * i16::from(theirs[at]);
                *sum += i32::from(product(0) + product(1) + product(2) + product(3));
            }
        }
        out.0 = sums;
    }
}

/// Starts to load `bytes` into the processor's cache.
#[inline]
pub(super) fn prefetch(bytes: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    for byte in bytes.iter().step_by(64).chain(bytes.last()) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 processor has SSE, and a prefetch has no effect on the program.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(byte).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(bytes.first().copied());
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{LANES, Products, Quads, ROWS};

    #[inline(always)]
    fn word(quad: [i8; 4]) -> i32 {
        i32::from_ne_bytes(quad.map(i8::cast_unsigned))
    }

    #[target_feature(enable = "avx512f,avx512vnni")]
    pub(super) fn multiply_avx512(lanes: &[Quads], rows: &[[i8; 4]], out: &mut [Products]) {
        let width = lanes.len();
        for (rows, out) in rows
            .chunks_exact(ROWS * width)
            .zip(out.as_chunks_mut::<ROWS>().0)
        {
            let rows: [&[[i8; 4]]; ROWS] = std::array::from_fn(|row| &rows[row * width..][..width]);
            let mut sums = [[_mm512_setzero_si512(); 2]; ROWS];
            for (at, quads) in lanes.iter().enumerate() {
                // SAFETY: both types are 128 plain bytes.
                let own = unsafe { transmute::<[[u8; 4]; LANES], [__m512i; 2]>(quads.0) };
                for (sums, row) in sums.iter_mut().zip(rows) {
                    let theirs = _mm512_set1_epi32(word(row[at]));
                    sums[0] = _mm512_dpbusd_epi32(sums[0], own[0], theirs);
                    sums[1] = _mm512_dpbusd_epi32(sums[1], own[1], theirs);
                }
            }
            for (out, sums) in out.iter_mut().zip(sums) {
                // SAFETY: likewise.
                out.0 = unsafe { transmute::<[__m512i; 2], [i32; LANES]>(sums) };
            }
        }
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn multiply_avx2(lanes: &[Quads], rows: &[[i8; 4]], out: &mut [Products]) {
        let width = lanes.len();
        assert!(width.is_multiple_of(2));
        let ones = _mm256_set1_epi16(1);
        for (rows, out) in rows.chunks_exact(2 * width).zip(out.as_chunks_mut::<2>().0) {
            let (first, second) = rows.split_at(width);
            let pairs = first
                .as_chunks::<2>()
                .0
                .iter()
                .zip(second.as_chunks::<2>().0);
            let mut sums = [[_mm256_setzero_si256(); 4]; 2];
            for (quads, (first, second)) in lanes.as_chunks::<2>().0.iter().zip(pairs) {
                // SAFETY: both types are 128 plain bytes.
                let own = quads
                    .map(|quads| unsafe { transmute::<[[u8; 4]; LANES], [__m256i; 4]>(quads.0) });
                for (sums, row) in sums.iter_mut().zip([first, second]) {
                    let theirs = [
                        _mm256_set1_epi32(word(row[0])),
                        _mm256_set1_epi32(word(row[1])),
                    ];
                    for (part, sum) in sums.iter_mut().enumerate() {
                        // Four products of at most 127 and 63 fit in 16 bits.
                        let four = _mm256_add_epi16(
                            _mm256_maddubs_epi16(own[0][part], theirs[0]),
                            _mm256_maddubs_epi16(own[1][part], theirs[1]),
                        );
                        *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(four, ones));
                    }
                }
            }
            for (out, sums) in out.iter_mut().zip(sums) {
                // SAFETY: likewise.
                out.0 = unsafe { transmute::<[__m256i; 4], [i32; LANES]>(sums) };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_forms_agree(width: usize, mut component: impl FnMut() -> i8) {
        let rows: Vec<[i8; 4]> = (0..2 * ROWS * width)
            .map(|_| [(); 4].map(|()| component()))
            .collect();
        let mut quad = || [(); 4].map(|()| LANE_BIAS.wrapping_add_signed(component()));
        let lanes: Vec<_> = (0..width)
            .map(|_| Quads([(); LANES].map(|()| quad())))
            .collect();
        let product = |row: usize, lane: usize| -> i32 {
            let term = |at: usize| {
                i32::from(lanes[at / 4].0[lane][at % 4])
                    * i32::from(rows[row * width + at / 4][at % 4])
            };
            (0..4 * width).map(term).sum()
        };
        let check = |form: &dyn Fn(&mut [Products])| {
            let mut out = [Products([0; LANES]); 2 * ROWS];
            form(&mut out);
            for (row, found) in out.iter().enumerate() {
                assert_eq!(found.0, std::array::from_fn(|lane| product(row, lane)));
            }
        };
        check(&|out| multiply(&lanes, &rows, out));
        check(&|out| multiply_portable(&lanes, &rows, out));
        #[cfg(target_arch = "x86_64")]
        if std::is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2.
            check(&|out| unsafe { x86::multiply_avx2(&lanes, &rows, out) });
        }
    }

    #[test]
    fn every_form_gives_the_plain_sums() {
        let mut random = fastrand::Rng::with_seed(1);
        for width in [8, 24, 1024] {
            assert_forms_agree(width, || random.i8(-COMPONENT_MAX..=COMPONENT_MAX));
            assert_forms_agree(width, || COMPONENT_MAX);
            assert_forms_agree(width, || -COMPONENT_MAX);
        }
    }
}
