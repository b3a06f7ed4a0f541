//! Estimates the distance from one query to many codes.
//!
//! With query `q`, centre `m`, and a point `c + r` whose code gives `r` as about `scale * u`:
//!
//! - `|q - c - r|² = |q - c|² + (|r|² + 2 scale (c - m)·u) - 2 scale (q - m)·u`
//! - `-q·(c + r) = -q·c - w (m·r) - scale (q - w m)·u`, where `w m` is the part of `q` along `m`
//!
//! Each is an entry of a table, plus a multiple of the code's term, plus one product with `u`.

use super::centroids::Table;
use super::code::Code;
use super::direction::Multiplier;
use super::schema::Schema;
use crate::Metric;
use crate::metric::dot;

struct Estimator {
    schema: u8,
    direction_bytes: usize,
    by_centroid: Table,
    term_weight: f32,
    multiplier: Multiplier,
}

impl Estimator {
    fn new(schema: &Schema, point: &[f32]) -> Self {
        let (by_centroid, term_weight, along, factor) = match schema.frame.metric {
            Metric::DotProduct => {
                let along = schema.share_of_centre(dot(point, &schema.centre));
                (
                    schema.centroids.dots(point).map(|dot| -dot),
                    -along,
                    along,
                    -1.0,
                )
            }
            _ => (schema.centroids.squared_distances(point), 1.0, 1.0, -2.0),
        };
        let rest = point
            .iter()
            .zip(&schema.centre)
            .map(|(value, centre)| factor * (value - along * centre));
        Self {
            schema: schema.number as u8,
            direction_bytes: schema.frame.direction_bytes(),
            by_centroid,
            term_weight,
            multiplier: schema.codec.multiplier(rest.collect()),
        }
    }
}

/// A query, made ready for the codes of each schema that is in use.
pub(crate) struct Probe(Vec<Estimator>);

impl Probe {
    pub(super) fn new<'a>(schemas: impl Iterator<Item = &'a Schema>, point: &[f32]) -> Self {
        Self(
            schemas
                .map(|schema| Estimator::new(schema, point))
                .collect(),
        )
    }

    /// The squared distance, or the negated inner product. `None` if no schema made the code.
    #[inline(always)]
    pub fn distance(&self, code: &[u8]) -> Option<f32> {
        let code = Code::parse(code)?;
        let estimator = self
            .0
            .iter()
            .find(|estimator| estimator.schema == code.schema)?;
        if code.direction.len() != estimator.direction_bytes {
            return None;
        }
        let known =
            estimator.by_centroid[usize::from(code.centroid)] + estimator.term_weight * code.term;
        Some(known + code.scale * estimator.multiplier.dot(code.direction))
    }
}
