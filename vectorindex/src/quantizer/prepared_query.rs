//! Estimates the distance from one query to many codes.
//!
//! Let `q` be the query and `m` the codebook's centre. A point is `c + r`, where `c` is its
//! centroid, and its code approximates the residual `r` as `scale * u`. Then:
//!
//! - `|q - c - r|² = |q - c|² + (|r|² + 2 scale (c - m)·u) - 2 scale (q - m)·u`
//! - `-q·(c + r) = -q·c - w (m·r) - scale (q - w m)·u`, where `w m` is the projection of `q` on `m`
//!
//! Each estimate has three parts: a lookup in a table with an element for each centroid, a multiple
//! of the code's stored correction, and one inner product with `u`.

use super::centroids::Table;
use super::code::Code;
use super::codebook::Codebook;
use super::direction::Multiplier;
use crate::Metric;
use crate::metric::dot;

/// A query's precomputed values for one codebook.
struct Estimator {
    codebook: u8,
    direction_bytes: usize,
    by_centroid: Table,
    correction_weight: f32,
    multiplier: Multiplier,
}

impl Estimator {
    fn new(codebook: &Codebook, point: &[f32]) -> Self {
        let (by_centroid, correction_weight, along, factor) = match codebook.rotation.metric {
            Metric::DotProduct => {
                let along = codebook.share_of_centre(dot(point, &codebook.centre));
                (
                    codebook.centroids.dots(point).map(|dot| -dot),
                    -along,
                    along,
                    -1.0,
                )
            }
            _ => (codebook.centroids.squared_distances(point), 1.0, 1.0, -2.0),
        };
        let rest = point
            .iter()
            .zip(&codebook.centre)
            .map(|(value, centre)| factor * (value - along * centre));
        Self {
            codebook: codebook.number as u8,
            direction_bytes: codebook.rotation.direction_bytes(),
            by_centroid,
            correction_weight,
            multiplier: codebook.codec.multiplier(rest.collect()),
        }
    }
}

/// A query, prepared for comparison with the codes of each codebook that is in use.
pub(crate) struct PreparedQuery(Vec<Estimator>);

impl PreparedQuery {
    pub(super) fn new<'a>(codebooks: impl Iterator<Item = &'a Codebook>, point: &[f32]) -> Self {
        Self(
            codebooks
                .map(|codebook| Estimator::new(codebook, point))
                .collect(),
        )
    }

    /// Estimates the squared distance, or the negated inner product. Returns `None` if `code` is
    /// malformed or comes from none of the codebooks.
    #[inline(always)]
    pub fn distance(&self, code: &[u8]) -> Option<f32> {
        let code = Code::parse(code)?;
        let estimator = self
            .0
            .iter()
            .find(|estimator| estimator.codebook == code.codebook)?;
        if code.direction.len() != estimator.direction_bytes {
            return None;
        }
        let known = estimator.by_centroid[usize::from(code.centroid)]
            + estimator.correction_weight * code.correction;
        Some(known + code.scale * estimator.multiplier.dot(code.direction))
    }
}
