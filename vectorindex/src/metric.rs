//! Exact comparison of vectors.

use diskann_vector::distance::{self, Distance, DistanceProvider};

/// How vectors are compared, and what a score means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

impl std::fmt::Display for Metric {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(match self {
            Self::Cosine => "cosine",
            Self::DotProduct => "dotproduct",
            Self::Euclidean => "euclidean",
        })
    }
}

impl Metric {
    /// The score of two vectors, as a search reports it, or `None` if their lengths differ.
    pub fn score(self, query: &[f32], vector: &[f32]) -> Option<f32> {
        (query.len() == vector.len()).then(|| Scorer::new(self, query).score(vector))
    }

    /// A number that is lower the better `score` is. Applied to that number, it gives the score back.
    pub fn rank(self, score: f32) -> f32 {
        match self {
            Self::Cosine | Self::DotProduct => 0.0 - score,
            Self::Euclidean => score,
        }
    }
}

/// The length of `vector`, with neither overflow nor underflow.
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

/// The processor's best routines for vectors of one length.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arithmetic {
    negated_dot: Distance<f32, f32>,
    squared_distance: Distance<f32, f32>,
}

impl Arithmetic {
    pub fn new(dimensions: usize) -> Self {
        let choose = |metric| f32::distance_comparer(metric, Some(dimensions));
        Self {
            negated_dot: choose(distance::Metric::InnerProduct),
            squared_distance: choose(distance::Metric::L2),
        }
    }

    #[inline]
    pub fn dot(&self, a: &[f32], b: &[f32]) -> f32 {
        0.0 - self.negated_dot.call(a, b)
    }

    #[inline]
    pub fn squared_distance(&self, a: &[f32], b: &[f32]) -> f32 {
        self.squared_distance.call(a, b)
    }
}

/// Scores many vectors against one query.
pub(crate) struct Scorer {
    metric: Metric,
    query: Vec<f32>,
    arithmetic: Arithmetic,
}

impl Scorer {
    pub fn new(metric: Metric, query: &[f32]) -> Self {
        let mut query = query.to_vec();
        if metric == Metric::Cosine {
            normalize(&mut query);
        }
        Self {
            metric,
            arithmetic: Arithmetic::new(query.len()),
            query,
        }
    }

    pub fn score(&self, vector: &[f32]) -> f32 {
        /// Below this, the squares of a vector's components have lost precision to underflow.
        const SQUARE_MIN: f32 = 1e-24;
        let Self {
            query, arithmetic, ..
        } = self;
        match self.metric {
            Metric::DotProduct => arithmetic.dot(query, vector),
            Metric::Euclidean => arithmetic.squared_distance(query, vector).sqrt(),
            Metric::Cosine => match arithmetic.dot(vector, vector) {
                square if square >= SQUARE_MIN => arithmetic.dot(query, vector) / square.sqrt(),
                _ => {
                    let mut unit = vector.to_vec();
                    normalize(&mut unit);
                    arithmetic.dot(query, &unit)
                }
            }
            .clamp(-1.0, 1.0),
        }
    }
}
