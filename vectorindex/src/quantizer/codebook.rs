//! What training learns, and how it turns a point into a code and back.

use std::sync::Arc;

use chainleaf_lss::codec::{Decoder, Encoder};

use super::centroids::{CENTROIDS_MAX, Centroids, decode_floats};
use super::code::Code;
use super::direction::Codec;
use super::rotation::Rotation;
use crate::Metric;
use crate::metric::{dot, norm, normalize, squared_distance};

const CENTROIDS_FEW: usize = 64;
const TRAINING_ROUNDS: usize = 6;
/// More centroids slow every query a little, so they must shorten the residuals by this much.
const WORTH_MORE_CENTROIDS: f32 = 0.75;
/// The data has drifted when its residuals are this much longer than they were, or could be.
const DRIFT: f32 = 1.15;
/// A code that says less than this of its direction is not scaled up to make it unbiased.
const COSINE_MIN: f32 = 0.2;

pub(crate) struct Codebook {
    pub(super) number: u32,
    pub(super) rotation: Arc<Rotation>,
    /// The mean of the sample. Queries are taken relative to it, which keeps their precision.
    pub(super) centre: Vec<f32>,
    pub(super) centroids: Centroids,
    /// The mean length of the residuals of rows that were held out of training.
    mean_residual: f32,
    pub(super) codec: Codec,
}

/// Most of `sample` to train on, and the rest to test on.
fn split(sample: &[Vec<f32>]) -> (Vec<&[f32]>, Vec<&[f32]>) {
    let mut training: Vec<&[f32]> = sample.iter().map(Vec::as_slice).collect();
    let held_out = training.split_off(sample.len() - sample.len() / 8);
    (training, held_out)
}

fn difference(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

/// The centroid nearest to `point`, the direction from it to the point, and the distance.
fn residual<'a>(centroids: &'a Centroids, point: &[f32]) -> (u8, &'a [f32], Vec<f32>, f32) {
    let index = centroids.nearest(point).0;
    let centroid = centroids
        .get(index)
        .expect("the nearest centroid is one of them");
    let mut direction = difference(point, centroid);
    let length = normalize(&mut direction) as f32;
    (index, centroid, direction, length)
}

impl Codebook {
    /// `sample` holds points in a random order, and at least one.
    pub fn train(number: u32, rotation: Arc<Rotation>, sample: &[Vec<f32>]) -> Self {
        let (training, held_out) = split(sample);
        let fit = |count| {
            let centroids =
                Centroids::kmeans_plus_plus(&training, count).refined(&training, TRAINING_ROUNDS);
            (centroids.mean_residual(&held_out), centroids)
        };
        let few = fit(CENTROIDS_FEW);
        let (mean_residual, centroids) = (training.len() >= 4 * CENTROIDS_MAX)
            .then(|| fit(CENTROIDS_MAX))
            .filter(|many| many.0 < WORTH_MORE_CENTROIDS * few.0)
            .unwrap_or(few);

        let mut sums = vec![0.0; rotation.width()];
        for point in sample {
            sums.iter_mut()
                .zip(point)
                .for_each(|(sum, &value)| *sum += f64::from(value));
        }
        let centre = sums
            .iter()
            .map(|sum| (sum / sample.len() as f64) as f32)
            .collect();
        let codec = Codec::train(
            &rotation,
            sample.iter().map(|point| residual(&centroids, point).2),
        );
        Self {
            number,
            rotation,
            centre,
            centroids,
            mean_residual,
            codec,
        }
    }

    /// Whether training again would give the points of `sample` much better codes.
    pub fn has_drifted(&self, sample: &[Vec<f32>]) -> bool {
        let (training, held_out) = split(sample);
        // The second test sees data that has gathered in a corner of one centroid's cell.
        let fresh = || Centroids::kmeans_plus_plus(&training, CENTROIDS_FEW).refined(&training, 2);
        self.centroids.mean_residual(&training) > DRIFT * self.mean_residual
            || self.centroids.mean_residual(&held_out) > DRIFT * fresh().mean_residual(&held_out)
    }

    pub fn encode(&self, vector: &[f32]) -> Vec<u8> {
        let point = self.rotation.rotate(vector);
        let (index, centroid, direction, length) = residual(&self.centroids, &point);
        let (mut packed, mut decoded) = (
            vec![0; self.rotation.direction_bytes()],
            vec![0.0; point.len()],
        );
        self.codec.encode(&direction, &mut packed);
        self.codec.add_to(&packed, 1.0, &mut decoded);

        // With this scale the code's error is orthogonal to the residual, so estimates are unbiased.
        let along = dot(&direction, &decoded).max(COSINE_MIN * norm(&decoded) as f32);
        let scale = if along > 0.0 { length / along } else { 0.0 };
        let miss = |(decoded, direction): (&f32, &f32)| scale * decoded - length * direction;
        let misses: Vec<f32> = decoded.iter().zip(&direction).map(miss).collect();
        let correction = match self.rotation.metric {
            Metric::DotProduct => length * dot(&direction, &self.centre),
            _ => {
                let offset = dot(&difference(centroid, &self.centre), &decoded);
                length * length + 2.0 * scale * offset
            }
        };
        let bias = self.bias(&point);
        Code {
            codebook: self.number as u8,
            centroid: index,
            scale,
            correction: correction + bias,
            error: dot(&misses, &misses) - bias,
            direction: &packed,
        }
        .to_bytes()
    }

    /// A zero vector has cosine 0 with everything, so it must seem as far as an orthogonal one.
    fn bias(&self, point: &[f32]) -> f32 {
        f32::from(self.rotation.metric == Metric::Cosine && point.iter().all(|&value| value == 0.0))
    }

    /// Whether this codebook made `code`.
    pub fn made(&self, code: &[u8]) -> bool {
        self.parse(code).is_some()
    }

    #[inline]
    pub(super) fn parse<'a>(&self, code: &'a [u8]) -> Option<Code<'a>> {
        Code::parse(code).filter(|code| {
            code.codebook == self.number as u8
                && code.direction.len() == self.rotation.direction_bytes()
        })
    }

    /// Sets `point` to what `code` gives back.
    fn decode(&self, code: Code<'_>, point: &mut [f32]) -> Option<()> {
        point.copy_from_slice(self.centroids.get(code.centroid)?);
        self.codec.add_to(code.direction, code.scale, point);
        Some(())
    }

    /// Sets `point` to the best guess at the row that has `code`, and returns its squared error.
    pub(super) fn decode_for_pruning(&self, code: &[u8], point: &mut [f32]) -> Option<f32> {
        let code = self.parse(code)?;
        self.decode(code, point)?;
        if self.rotation.metric == Metric::DotProduct {
            // Far from the origin, the error along the centre would swamp the rest. It is known.
            let known = code.correction + dot(self.centroids.get(code.centroid)?, &self.centre);
            let shift = self.share_of_centre(known - dot(point, &self.centre));
            point
                .iter_mut()
                .zip(&self.centre)
                .for_each(|(value, centre)| *value += shift * centre);
        }
        Some(code.error)
    }

    /// The multiple of the centre that has this `product` with the centre.
    pub(super) fn share_of_centre(&self, product: f32) -> f32 {
        let share = product / dot(&self.centre, &self.centre);
        if share.is_finite() { share } else { 0.0 }
    }

    /// Whether `code` is as near to `vector` as it claims. Processors round differently, so
    /// encoding again need not give the same bytes.
    pub(super) fn describes(&self, code: &[u8], vector: &[f32]) -> Option<bool> {
        let (code, point) = (self.parse(code)?, self.rotation.rotate(vector));
        let mut decoded = vec![0.0; point.len()];
        self.decode(code, &mut decoded)?;
        let error = squared_distance(&decoded, &point);
        let claimed = (code.error + self.bias(&point)).max(0.0).sqrt();
        let rounding = 1e-3 * (norm(&point) + norm(self.centroids.get(code.centroid)?)) as f32;
        Some((error.sqrt() - claimed).abs() <= 0.01 * claimed + rounding + self.bias(&point) * 1e-3)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u32(self.mean_residual.to_bits());
        out.extend(self.centre.iter().flat_map(|value| value.to_le_bytes()));
        self.centroids.encode(&mut out);
        self.codec.store(&mut out);
        out
    }

    pub fn from_bytes(number: u32, rotation: Arc<Rotation>, bytes: &[u8]) -> Option<Self> {
        let fields = &mut Decoder::new(bytes);
        let codebook = Self {
            number,
            mean_residual: f32::from_bits(fields.u32()?),
            centre: decode_floats(fields, rotation.width())?,
            centroids: Centroids::decode(fields, rotation.width())?,
            codec: Codec::load(&rotation, fields)?,
            rotation,
        };
        fields.is_empty().then_some(codebook)
    }

    pub fn number(&self) -> u32 {
        self.number
    }
}
