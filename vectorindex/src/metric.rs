//! Exact comparison of vectors.

use multiversion::multiversion;

/// How vectors are compared, and what a score means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Metric {
    /// The cosine of the angle, from -1 to 1; highest is best. A zero vector scores 0.
    #[default]
    Cosine,
    /// The inner product; highest is best.
    DotProduct,
    /// The distance, not squared; lowest is best.
    Euclidean,
}

impl Metric {
    /// The score of two vectors, as a search reports it, or `None` if their lengths differ.
    pub fn score(self, query: &[f32], vector: &[f32]) -> Option<f32> {
        (query.len() == vector.len()).then(|| Scorer::new(self, query).score(vector))
    }

    /// Converts a score to a rank, for which lower is always better. The conversion is its own
    /// inverse, so it also converts a rank to a score.
    #[doc(hidden)]
    pub fn rank(self, score: f32) -> f32 {
        match self {
            Self::Cosine | Self::DotProduct => 0.0 - score,
            Self::Euclidean => score,
        }
    }
}

/// The Euclidean norm of `vector`. It is computed in `f64`, so it neither overflows nor underflows.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub(crate) fn norm(vector: &[f32]) -> f64 {
    let square = |value: f32| f64::from(value) * f64::from(value);
    let (groups, rest) = vector.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for group in groups {
        for (sum, &value) in sums.iter_mut().zip(group) {
            *sum += square(value);
        }
    }
    sums.into_iter()
        .chain(rest.iter().copied().map(square))
        .sum::<f64>()
        .sqrt()
}

/// Scales `vector` to length 1, unless it is zero, and returns the length that it had.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub(crate) fn normalize(vector: &mut [f32]) -> f64 {
    let norm = norm(vector);
    if norm > 0.0 {
        let scale = norm.recip();
        for value in vector {
            *value = (f64::from(*value) * scale) as f32;
        }
    }
    norm
}

pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    sum_over::<false>(a, b)
}

/// The distance between `a` and `b`, even if its square is too small for an `f32`.
pub(crate) fn distance(a: &[f32], b: &[f32]) -> f64 {
    /// Below this, some of the squares that were summed may have underflowed.
    const SQUARE_MIN: f32 = 1e-30;
    match squared_distance(a, b) {
        square if square >= SQUARE_MIN => square.sqrt().into(),
        _ => norm(&Vec::from_iter(a.iter().zip(b).map(|(a, b)| a - b))),
    }
}

pub(crate) fn squared_distance(a: &[f32], b: &[f32]) -> f32 {
    sum_over::<true>(a, b)
}

/// The squared distance if `DISTANCE` is set, and otherwise the inner product. The order of the
/// additions is fixed, so a score is the same on every processor.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn sum_over<const DISTANCE: bool>(a: &[f32], b: &[f32]) -> f32 {
    const LANES: usize = 32;
    let summand = |a: f32, b: f32| if DISTANCE { (a - b) * (a - b) } else { a * b };
    let ((a_groups, a_rest), (b_groups, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a_groups.iter().zip(b_groups) {
        for lane in 0..LANES {
            sums[lane] += summand(a[lane], b[lane]);
        }
    }
    let mut total = total_of(&sums);
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        total += summand(a, b);
    }
    total
}

/// Adds up the lanes of `sums`. If this were inlined, the compiler would vectorize the caller's
/// loop at the narrower width of these additions.
#[inline(never)]
pub(crate) fn total_of(sums: &[f32; 32]) -> f32 {
    let eight: [f32; 8] =
        std::array::from_fn(|at| (sums[at] + sums[at + 8]) + (sums[at + 16] + sums[at + 24]));
    let four: [f32; 4] = std::array::from_fn(|at| eight[at] + eight[at + 4]);
    (four[0] + four[2]) + (four[1] + four[3])
}

/// Scores many vectors against one query.
pub(crate) struct Scorer {
    metric: Metric,
    query: Vec<f32>,
}

impl Scorer {
    pub fn new(metric: Metric, query: &[f32]) -> Self {
        let mut query = query.to_vec();
        if metric == Metric::Cosine {
            normalize(&mut query);
        }
        Self { metric, query }
    }

    pub fn score(&self, vector: &[f32]) -> f32 {
        /// If a vector's squared norm is below this, the squares of its components have lost
        /// precision to underflow.
        const SQUARE_MIN: f32 = 1e-24;
        let query = &self.query;
        match self.metric {
            Metric::DotProduct => dot(query, vector),
            Metric::Euclidean => distance(query, vector) as f32,
            Metric::Cosine => match dot(vector, vector) {
                square if square >= SQUARE_MIN => dot(query, vector) / square.sqrt(),
                _ => {
                    let mut unit = vector.to_vec();
                    normalize(&mut unit);
                    dot(query, &unit)
                }
            }
            .clamp(-1.0, 1.0),
        }
    }
}
