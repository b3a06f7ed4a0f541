//! The bulk builder's inner loop: the inner products of 32 rows with many others, in small integers.
//!
//! The 32 rows are interleaved, four components at a time, so that each has one SIMD lane. Four
//! components of another row are broadcast to every lane. The sums then need no horizontal addition.
//!
//! 1. A component has 7 bits, so AVX2's sums of two products cannot saturate.
//! 2. A row's norm is at most [`NORM_MAX`], so an inner product fits in 16 bits. AVX2 can therefore keep all
//!    its sums in 16 bits, and let them wrap. Every form gives the same integers.

#![allow(unsafe_code)]

pub(super) const LANES: usize = 32;
/// The other rows come singly, or in multiples of this.
pub(super) const ROWS: usize = 8;
/// The greatest magnitude of a component.
pub(super) const COMPONENT_MAX: i8 = 63;
pub(super) const NORM_MAX: f32 = 181.0;
/// What is added to each component of a lane, since one operand must be unsigned.
pub(super) const LANE_BIAS: i8 = 64;

/// Four consecutive components of a row.
pub(super) type Quad = [i8; 4];

/// One value for each lane.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Line<T>(pub [T; LANES]);

/// Rows laid end to end, each a multiple of 8 quads long.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a> {
    pub quads: &'a [Quad],
    /// For each row, what [`LANE_BIAS`] adds to a product with it.
    pub biases: &'a [i32],
}

/// Sets each of `out` to the inner products of `lanes`, without their bias, with one of `rows`.
pub(super) fn multiply(lanes: &[Line<Quad>], rows: Rows<'_>, out: &mut [Line<i32>]) {
    assert!(out.len() == 1 || out.len().is_multiple_of(ROWS));
    assert!(rows.biases.len() == out.len() && rows.quads.len() == out.len() * lanes.len());
    assert!(lanes.len().is_multiple_of(8));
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

fn multiply_portable(lanes: &[Line<Quad>], rows: Rows<'_>, out: &mut [Line<i32>]) {
    let rows = rows.quads.chunks_exact(lanes.len()).zip(rows.biases);
    for ((row, bias), out) in rows.zip(out) {
        let mut sums = [-bias; LANES];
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

    use super::{LANES, Line, Quad, ROWS, Rows};

    #[inline(always)]
    fn word(quad: Quad) -> i32 {
        i32::from_ne_bytes(quad.map(i8::cast_unsigned))
    }

    #[target_feature(enable = "avx512f,avx512vnni")]
    pub(super) fn multiply_avx512(lanes: &[Line<Quad>], rows: Rows<'_>, out: &mut [Line<i32>]) {
        match out.len() {
            1 => groups_avx512::<1, 4>(lanes, rows, out),
            _ => groups_avx512::<ROWS, 1>(lanes, rows, out),
        }
    }

    /// Multiplies `GROUP` rows at a time. Each row has `CHAINS` sums, so that an instruction need not wait for
    /// the result of the one before.
    #[inline]
    #[target_feature(enable = "avx512f,avx512vnni")]
    fn groups_avx512<const GROUP: usize, const CHAINS: usize>(
        lanes: &[Line<Quad>],
        rows: Rows<'_>,
        out: &mut [Line<i32>],
    ) {
        let width = lanes.len();
        let groups = rows
            .quads
            .chunks_exact(GROUP * width)
            .zip(rows.biases.as_chunks::<GROUP>().0);
        for ((quads, biases), out) in groups.zip(out.as_chunks_mut::<GROUP>().0) {
            let rows: [&[Quad]; GROUP] = std::array::from_fn(|row| &quads[row * width..][..width]);
            let mut sums = [[[_mm512_setzero_si512(); 2]; GROUP]; CHAINS];
            for (step, lines) in lanes.as_chunks::<CHAINS>().0.iter().enumerate() {
                for (chain, (line, sums)) in lines.iter().zip(&mut sums).enumerate() {
                    // SAFETY: both types are 128 plain bytes.
                    let own = unsafe { transmute::<[Quad; LANES], [__m512i; 2]>(line.0) };
                    for (sums, row) in sums.iter_mut().zip(rows) {
                        let theirs = _mm512_set1_epi32(word(row[step * CHAINS + chain]));
                        sums[0] = _mm512_dpbusd_epi32(sums[0], own[0], theirs);
                        sums[1] = _mm512_dpbusd_epi32(sums[1], own[1], theirs);
                    }
                }
            }
            for (row, (out, bias)) in out.iter_mut().zip(biases).enumerate() {
                let mut totals = [_mm512_set1_epi32(-bias); 2];
                for sums in &sums {
                    totals[0] = _mm512_add_epi32(totals[0], sums[row][0]);
                    totals[1] = _mm512_add_epi32(totals[1], sums[row][1]);
                }
                // SAFETY: likewise.
                out.0 = unsafe { transmute::<[__m512i; 2], [i32; LANES]>(totals) };
            }
        }
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn multiply_avx2(lanes: &[Line<Quad>], rows: Rows<'_>, out: &mut [Line<i32>]) {
        match out.len() {
            1 => groups_avx2::<1>(lanes, rows, out),
            _ => groups_avx2::<2>(lanes, rows, out),
        }
    }

    /// Multiplies `GROUP` rows at a time. Each lane has two 16-bit sums.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn groups_avx2<const GROUP: usize>(
        lanes: &[Line<Quad>],
        rows: Rows<'_>,
        out: &mut [Line<i32>],
    ) {
        let width = lanes.len();
        let groups = rows
            .quads
            .chunks_exact(GROUP * width)
            .zip(rows.biases.as_chunks::<GROUP>().0);
        for ((quads, biases), out) in groups.zip(out.as_chunks_mut::<GROUP>().0) {
            let rows: [&[Quad]; GROUP] = std::array::from_fn(|row| &quads[row * width..][..width]);
            let mut sums = [[_mm256_setzero_si256(); 4]; GROUP];
            for at in 0..width {
                // SAFETY: both types are 128 plain bytes.
                let own = unsafe { transmute::<[Quad; LANES], [__m256i; 4]>(lanes[at].0) };
                for (sums, row) in sums.iter_mut().zip(rows) {
                    let theirs = _mm256_set1_epi32(word(row[at]));
                    for (sum, own) in sums.iter_mut().zip(own) {
                        *sum = _mm256_add_epi16(*sum, _mm256_maddubs_epi16(own, theirs));
                    }
                }
            }
            for ((out, mut sums), &bias) in out.iter_mut().zip(sums).zip(biases) {
                for sum in &mut sums {
                    // Only the upper half of each lane counts, and the last shift extends its sign.
                    let both = _mm256_add_epi16(*sum, _mm256_slli_epi32::<16>(*sum));
                    let unbiased = _mm256_sub_epi16(both, _mm256_set1_epi16(bias as i16));
                    *sum = _mm256_srai_epi32::<16>(unbiased);
                }
                // SAFETY: likewise.
                out.0 = unsafe { transmute::<[__m256i; 4], [i32; LANES]>(sums) };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Form<'a> = &'a dyn Fn(&[Line<Quad>], Rows<'_>, &mut [Line<i32>]);

    /// Each row takes components until its norm would be too large.
    fn assert_forms_agree(width: usize, count: usize, mut component: impl FnMut() -> i8) {
        let mut row = |_| {
            let mut left = (NORM_MAX * NORM_MAX) as i32;
            let mut next = || {
                let value = component();
                left -= i32::from(value).pow(2);
                if left >= 0 { value } else { 0 }
            };
            Vec::from_iter((0..width).map(|_| [(); 4].map(|()| next())))
        };
        let rows = Vec::from_iter((0..count).map(&mut row));
        let own: [_; LANES] = std::array::from_fn(row);
        let biased = |at| {
            Line(
                own.each_ref()
                    .map(|row: &Vec<Quad>| Quad::map(row[at], |value| value + LANE_BIAS)),
            )
        };
        let lanes = Vec::from_iter((0..width).map(biased));
        let dot = |a: &[Quad], b: &[Quad]| -> i32 {
            let pairs = a.as_flattened().iter().zip(b.as_flattened());
            pairs.map(|(&a, &b)| i32::from(a) * i32::from(b)).sum()
        };
        let biases = Vec::from_iter(
            rows.iter()
                .map(|row| dot(row, &vec![[LANE_BIAS; 4]; width])),
        );
        let check = |form: Form<'_>| {
            let mut out = vec![Line([0; LANES]); count];
            form(
                &lanes,
                Rows {
                    quads: &rows.concat(),
                    biases: &biases,
                },
                &mut out,
            );
            for (row, found) in rows.iter().zip(out) {
                assert_eq!(found.0, own.each_ref().map(|own| dot(own, row)));
            }
        };
        check(&multiply);
        check(&multiply_portable);
        #[cfg(target_arch = "x86_64")]
        if std::is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2.
            check(&|lanes, rows, out| unsafe { x86::multiply_avx2(lanes, rows, out) });
        }
    }

    #[test]
    fn every_form_gives_the_plain_sums() {
        let mut random = fastrand::Rng::with_seed(1);
        for (width, count) in [(8, 1), (8, ROWS), (24, 2 * ROWS), (1024, 1), (1024, ROWS)] {
            assert_forms_agree(width, count, || random.i8(-COMPONENT_MAX..=COMPONENT_MAX));
            assert_forms_agree(width, count, || random.i8(-4..=4));
            for extreme in [COMPONENT_MAX, -COMPONENT_MAX, 3, -3] {
                assert_forms_agree(width, count, || extreme);
            }
        }
    }
}
