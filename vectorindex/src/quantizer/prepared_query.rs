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
use super::kernel::BATCH_CODES;
use crate::Metric;
use crate::metric::{dot, norm};

/// An estimated distance, and the standard deviation of its error. That is infinite if it is unknown.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    pub distance: f32,
    pub deviation: f32,
}

/// A query's precomputed values for one codebook.
struct Estimator {
    codebook: u8,
    direction_bytes: usize,
    by_centroid: Table,
    correction_weight: f32,
    multiplier: Multiplier,
    /// For inner products, the norm of `q - w m`.
    rest_norm: Option<f32>,
}

impl Estimator {
    /// `product` is that of the query with the code's direction.
    #[inline(always)]
    fn distance(&self, code: Code<'_>, product: f32) -> f32 {
        let known =
            self.by_centroid[usize::from(code.centroid)] + self.correction_weight * code.correction;
        known + code.scale * product
    }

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
        let rest = Vec::from_iter(rest);
        let is_product = codebook.rotation.metric == Metric::DotProduct;
        Self {
            rest_norm: is_product.then(|| norm(&rest) as f32),
            codebook: codebook.number as u8,
            direction_bytes: codebook.rotation.direction_bytes(),
            by_centroid,
            correction_weight,
            multiplier: codebook.codec.multiplier(rest),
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

    /// Calls `visit` with the label and the [distance](Self::distance) of each of `codes`, or returns the label of
    /// one that is malformed. Spherical codes of one codebook are multiplied several at a time.
    #[inline(always)]
    pub fn distances(
        &self,
        codes: &[(usize, &[u8])],
        mut visit: impl FnMut(usize, f32),
    ) -> Result<(), usize> {
        let [
            estimator @ Estimator {
                multiplier: Multiplier::Spherical(weights),
                ..
            },
        ] = &self.0[..]
        else {
            return self.distances_singly(codes, &mut visit);
        };
        for codes in codes.chunks(BATCH_CODES) {
            let mut directions = [&[][..]; BATCH_CODES];
            for (direction, &(label, code)) in directions.iter_mut().zip(codes) {
                let is_ours = |code: &Code<'_>| {
                    code.codebook == estimator.codebook
                        && code.direction.len() == estimator.direction_bytes
                };
                *direction = Code::parse(code).filter(is_ours).ok_or(label)?.direction;
            }
            let mut sums = [0; BATCH_CODES];
            weights.sums(&directions[..codes.len()], &mut sums);
            for (&(label, code), sum) in codes.iter().zip(sums) {
                let code = Code::parse(code).ok_or(label)?;
                visit(label, estimator.distance(code, weights.product(sum)));
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn distances_singly(
        &self,
        codes: &[(usize, &[u8])],
        visit: &mut dyn FnMut(usize, f32),
    ) -> Result<(), usize> {
        for &(label, code) in codes {
            visit(label, self.distance(code).ok_or(label)?);
        }
        Ok(())
    }

    /// [`Self::distance`], with its error.
    ///
    /// As in RaBitQ, a spherical code's error `e` has a random direction. So its product with a vector `v` has
    /// the deviation `|e| |v| / √width`. For a distance, `v` is at most twice the step from the point to the query.
    pub fn estimate(&self, code: &[u8]) -> Option<Estimate> {
        let distance = self.distance(code)?;
        let code = Code::parse(code)?;
        let estimator = self
            .0
            .iter()
            .find(|estimator| estimator.codebook == code.codebook)?;
        let mut deviation = f32::INFINITY;
        // A negative error marks a zero vector under the cosine metric.
        if let Multiplier::Spherical(weights) = &estimator.multiplier
            && code.error >= 0.0
        {
            let spread = (code.error / weights.width() as f32).sqrt();
            let of_distance = || 2.0 * distance.max(0.0).sqrt() + 8.0 * spread;
            let rounding = 1e-6 * estimator.by_centroid[usize::from(code.centroid)].abs();
            deviation = spread * estimator.rest_norm.unwrap_or_else(of_distance)
                + code.scale * weights.deviation()
                + rounding;
        }
        Some(Estimate {
            distance,
            deviation,
        })
    }

    /// Estimates the squared distance, or the negated inner product. Returns `None` if `code` is
    /// malformed or comes from none of the codebooks.
    fn distance(&self, code: &[u8]) -> Option<f32> {
        let code = Code::parse(code)?;
        let estimator = self
            .0
            .iter()
            .find(|estimator| estimator.codebook == code.codebook)?;
        if code.direction.len() != estimator.direction_bytes {
            return None;
        }
        Some(estimator.distance(code, estimator.multiplier.dot(code.direction)))
    }
}
