//! Pruning vectors: the candidates of one RobustPrune call, as 16-bit vectors that are fast to
//! compare pairwise.
//!
//! Each candidate is decoded from its code, has the first row (the row being pruned) subtracted,
//! and is rounded to 16-bit integers. All candidates are near the first row, so they keep their
//! precision however far they are from the origin.
//!
//! Let `o` be the first row, and `a` and `b` two rows relative to it. Either distance is then a
//! precomputed correction for each row, plus a multiple of `a·b`:
//!
//! - `|a - b|² = |a|² + |b|² - 2 a·b`. The codes' squared errors are subtracted from this.
//!   Quantization errors are nearly orthogonal to everything, so their squares simply add to the
//!   distance.
//! - `-(o + a)·(o + b) = -(o·a + o·o / 2) - (o·b + o·o / 2) - a·b`

use multiversion::multiversion;

use super::kernel::{self, Words};
use super::{Codebooks, Rotation};
use crate::Metric;
use crate::metric::{dot, norm};

/// The norm to which a row is scaled before rounding. No component then overflows 16 bits, and no
/// inner product overflows 32 bits.
const LENGTH: f64 = 32_000.0;

/// Estimates the squared distance between two rows from that between their codes, whose squared `errors` sum to this.
///
/// The errors of distant rows are independent, and simply add to the distance. Rows that are nearer than their
/// errors get much the same errors. The estimate then falls smoothly to 0, so that such rows keep their order.
#[inline(always)]
pub(crate) fn without_code_errors(between_codes: f32, errors: f32) -> f32 {
    let between_codes = if between_codes > 0.0 {
        between_codes
    } else {
        0.0
    };
    match between_codes < 2.0 * errors {
        true => between_codes * (between_codes / (4.0 * errors)),
        false => between_codes - errors,
    }
}

pub(crate) struct PruningVectors {
    metric: Metric,
    first: Vec<f32>,
    point: Vec<f32>,
    words: Vec<Words>,
    words_each: usize,
    /// Each row's scale and correction.
    numbers: Vec<(f32, f32)>,
}

#[derive(Clone, Copy)]
pub(crate) struct PruningVector<'a> {
    words: &'a [Words],
    scale: f32,
    correction: f32,
}

impl PruningVector<'_> {
    /// Estimates the squared distance, or the negated inner product.
    #[inline]
    pub fn distance(self, other: Self, metric: Metric) -> f32 {
        let product = kernel::dot_words(self.words, other.words) as f32 * self.scale * other.scale;
        match metric {
            Metric::DotProduct => self.correction + other.correction - product,
            _ => (self.correction + other.correction - 2.0 * product).max(0.0),
        }
    }
}

impl PruningVectors {
    pub fn new(rotation: &Rotation) -> Self {
        Self {
            metric: rotation.metric,
            first: Vec::new(),
            point: vec![0.0; rotation.width()],
            words: Vec::new(),
            words_each: rotation.width().div_ceil(kernel::WORDS),
            numbers: Vec::new(),
        }
    }

    pub fn clear(&mut self) {
        self.numbers.clear();
    }

    /// Adds the row that has `code`, and returns its position. Returns `None` if none of
    /// `codebooks` made the code.
    pub fn push(&mut self, codebooks: &Codebooks, code: &[u8]) -> Option<usize> {
        let error = codebooks
            .iter()
            .find_map(|codebook| codebook.decode_for_pruning(code, &mut self.point))?;
        let (at, point) = (self.numbers.len(), &mut self.point);
        if at == 0 {
            self.first.clone_from(point);
        }
        subtract(point, &self.first);
        let square = dot(point, point);
        let length = if square.is_normal() {
            f64::from(square).sqrt()
        } else {
            norm(point)
        };
        let factor = ((LENGTH / length) as f32).min(f32::MAX);
        let correction = match self.metric {
            Metric::DotProduct => -dot(point, &self.first) - dot(&self.first, &self.first) / 2.0,
            _ => square - error,
        };
        self.words.resize(
            self.words.len().max((at + 1) * self.words_each),
            Words::default(),
        );
        round(point, factor, &mut self.words[at * self.words_each..]);
        self.numbers.push(((length / LENGTH) as f32, correction));
        Some(at)
    }

    #[inline]
    pub fn get(&self, at: usize) -> PruningVector<'_> {
        let (scale, correction) = self.numbers[at];
        PruningVector {
            words: &self.words[at * self.words_each..][..self.words_each],
            scale,
            correction,
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn subtract(values: &mut [f32], others: &[f32]) {
    values
        .iter_mut()
        .zip(others)
        .for_each(|(value, other)| *value -= other);
}

#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn round(values: &[f32], factor: f32, words: &mut [Words]) {
    let whole = |value: f32| kernel::nearest_whole(value * factor) as i16;
    let (groups, rest) = values.as_chunks::<{ kernel::WORDS }>();
    for (words, values) in words.iter_mut().zip(groups) {
        for (word, &value) in words.0.iter_mut().zip(values) {
            *word = whole(value);
        }
    }
    if let Some(last) = words.get_mut(groups.len()) {
        for (word, &value) in last.0.iter_mut().zip(rest) {
            *word = whole(value);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::IndexOptions;
    use crate::quantizer::Codebook;

    /// With so few dimensions a code is lossless, so any error comes from the pruning vector.
    #[test]
    fn pruning_vectors_keep_distances_at_any_scale_and_far_from_the_origin() {
        let mut random = fastrand::Rng::with_seed(1);
        for metric in [Metric::Euclidean, Metric::DotProduct] {
            for (offset, spread) in [(0.0, 1.0), (1000.0, 1.0), (0.0, 1e-12), (0.0, 1e15)] {
                let rotation = Arc::new(Rotation::new(&IndexOptions::new(20).metric(metric)));
                let mut vector = |_| (0..20).map(|_| offset + spread * random.f32()).collect();
                let vectors: Vec<Vec<f32>> = (0..64).map(&mut vector).collect();
                let points: Vec<_> = vectors
                    .iter()
                    .map(|vector| rotation.rotate(vector))
                    .collect();
                let current = Arc::new(Codebook::train(1, rotation.clone(), &points[8..]));
                let (codebooks, mut pruning_vectors) = (
                    Codebooks {
                        current,
                        previous: None,
                    },
                    PruningVectors::new(&rotation),
                );
                for vector in &vectors[..8] {
                    pruning_vectors
                        .push(&codebooks, &codebooks.current.encode(vector))
                        .unwrap();
                }
                for (a, b) in [(0, 1), (2, 3), (7, 4)] {
                    let score = metric.score(&vectors[a], &vectors[b]).unwrap();
                    let exact = if metric == Metric::Euclidean {
                        score * score
                    } else {
                        -score
                    };
                    let estimate = pruning_vectors
                        .get(a)
                        .distance(pruning_vectors.get(b), metric);
                    assert!(
                        (estimate / exact - 1.0).abs() < 0.005,
                        "{metric} {offset} {spread}: {estimate} for {exact}"
                    );
                }
            }
        }
    }
}
