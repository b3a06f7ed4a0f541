//! The codebook: the result of training the quantizer. It encodes a point (a rotated vector) as a
//! code, and decodes a code to an approximate point.

use std::sync::{Arc, OnceLock};

use chainleaf_lss::codec::{Decoder, Encoder};

use super::centre::Bulk;
use super::centroids::{CENTROIDS_MAX, Centroids, decode_floats};
use super::code::Code;
use super::direction::Codec;
use super::rotation::Rotation;
use crate::metric::{distance, dot, norm, normalize, squared_distance};
use crate::{DIMENSIONS_MAX, Metric};

static ZEROS: [f32; DIMENSIONS_MAX] = [0.0; DIMENSIONS_MAX];
const CENTROIDS_FEW: usize = 64;
const TRAINING_ROUNDS: usize = 6;
/// More centroids slow every query a little. So 256 are used instead of 64 only if they shrink the
/// mean residual to less than this fraction.
const WORTH_MORE_CENTROIDS: f32 = 0.75;
/// The data has drifted when its mean residual is this many times what it was at training, or what
/// new centroids would achieve.
const DRIFT: f32 = 1.15;
/// A floor on the cosine between a direction and its quantized form. A code's scale is divided by
/// that cosine to make estimates unbiased, so the floor keeps a poor code from being scaled up
/// without limit.
const COSINE_MIN: f32 = 0.2;

pub(crate) struct Codebook {
    pub(super) number: u32,
    pub(super) rotation: Arc<Rotation>,
    /// The mean of the training sample, without outliers. It is subtracted from queries, so that they keep their
    /// precision when the data is far from the origin.
    pub(super) centre: Vec<f32>,
    pub(super) centroids: Centroids,
    /// The mean length of the residuals of rows that were held out of training.
    mean_residual: f32,
    pub(super) codec: Codec,
    is_off_centre: OnceLock<bool>,
    is_too_small: OnceLock<bool>,
}

/// Splits `sample` into 7/8 to train on and 1/8 to hold out for testing.
fn split(sample: &[Vec<f32>]) -> (Vec<&[f32]>, Vec<&[f32]>) {
    let mut training: Vec<&[f32]> = sample.iter().map(Vec::as_slice).collect();
    let held_out = training.split_off(sample.len() - sample.len() / 8);
    (training, held_out)
}

fn difference(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

/// The index of the centroid nearest to `point`, that centroid, the unit direction from it to
/// `point`, and the distance between them.
fn residual<'a>(centroids: &'a Centroids, point: &[f32]) -> (u8, &'a [f32], Vec<f32>, f32) {
    let index = centroids.nearest(point).0;
    let centroid = centroids
        .get(index)
        .expect("the nearest centroid is one of them");
    let mut direction = difference(point, centroid);
    let length = normalize(&mut direction) as f32;
    (index, centroid, direction, length)
}

fn is_off_centre(centroids: &Centroids, centre: &[f32]) -> bool {
    let centroids = Vec::from_iter(centroids.iter());
    !Bulk::of(&centroids).contains(centre) && !centroids.contains(&centre)
}

impl Codebook {
    /// Trains a codebook. `sample` must hold at least one point, and be in a random order.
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

        let points: Vec<&[f32]> = sample.iter().map(Vec::as_slice).collect();
        let mut centre = Bulk::of(&points).mean(&points);
        // A new codebook must never seem off centre, or it would be trained again and again.
        if is_off_centre(&centroids, &centre) {
            let nearest = centroids
                .iter()
                .min_by(|a, b| distance(a, &centre).total_cmp(&distance(b, &centre)));
            centre = nearest.expect("there are centroids").to_vec();
        }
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
            is_off_centre: OnceLock::new(),
            is_too_small: OnceLock::new(),
        }
    }

    /// Whether its centre is far from its centroids. Release 0.1.0 trained such a codebook if the sample had a
    /// far row.
    pub fn is_off_centre(&self) -> bool {
        *self
            .is_off_centre
            .get_or_init(|| is_off_centre(&self.centroids, &self.centre))
    }

    pub fn centre(&self) -> &[f32] {
        &self.centre
    }

    /// Whether `point` is no farther from the centre than a typical row is.
    pub fn surrounds(&self, point: &[f32]) -> bool {
        let spans = self
            .centroids
            .iter()
            .map(|centroid| distance(centroid, &self.centre));
        let mut spans = Vec::from_iter(spans);
        spans.sort_unstable_by(f64::total_cmp);
        distance(point, &self.centre) <= spans[spans.len() / 2] + f64::from(self.mean_residual)
    }

    /// Whether the rows are so near zero that their squares underflow, which leaves codes no distances to tell.
    pub fn is_too_small(&self) -> bool {
        const COMPONENT_MIN: f32 = 1e-17;
        let test = || {
            self.centroids
                .iter()
                .flatten()
                .all(|value| value.abs() < COMPONENT_MIN)
        };
        *self.is_too_small.get_or_init(test)
    }

    /// Whether training again would give the points of `sample` much better codes.
    pub fn has_drifted(&self, sample: &[Vec<f32>]) -> bool {
        let (training, held_out) = split(sample);
        // The first test detects data that has moved away from the centroids. The second detects
        // data that has concentrated in a small part of one centroid's cell.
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
        self.codec
            .decode(&packed, 1.0, &ZEROS[..point.len()], &mut decoded);

        // As in RaBitQ, this scale makes the quantization error orthogonal to the residual, so that
        // distance estimates are unbiased.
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

    /// What to add to the squared distances of `point`: 1 for a zero vector under the cosine
    /// metric, and otherwise 0. A zero vector has cosine 0 with everything, so it must seem as far
    /// away as an orthogonal unit vector.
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

    /// Decodes `code` into `point`.
    fn decode(&self, code: Code<'_>, point: &mut [f32]) -> Option<()> {
        let centroid = self.centroids.get(code.centroid)?;
        self.codec
            .decode(code.direction, code.scale, centroid, point);
        Some(())
    }

    /// Sets `point` to the best estimate of the row that has `code`, and returns the code's squared
    /// error. Returns `None` if this codebook did not make `code`.
    pub fn decode_for_pruning(&self, code: &[u8], point: &mut [f32]) -> Option<f32> {
        let code = self.parse(code)?;
        self.decode(code, point)?;
        if self.rotation.metric == Metric::DotProduct {
            // Far from the origin, the error in the direction of the centre would dominate inner
            // products. The correction gives the true product with the centre, so that part of the
            // error can be removed.
            let known = code.correction + dot(self.centroids.get(code.centroid)?, &self.centre);
            let shift = self.share_of_centre(known - dot(point, &self.centre));
            point
                .iter_mut()
                .zip(&self.centre)
                .for_each(|(value, centre)| *value += shift * centre);
        }
        Some(code.error)
    }

    /// [`Self::decode_for_pruning`], into a space in which near rows make good neighbours under any metric.
    ///
    /// The best inner products of all rows are with the same few long ones, so those would be the only
    /// candidates, and the graph would fall apart. So a point `p` becomes `p / |p|²`, as in "Möbius Transformation
    /// for Fast Inner Product Search on Graph" (Zhou and others, NeurIPS 2019). The long rows, which searches
    /// want, are then in the middle, and near each other.
    #[inline]
    pub fn decode_for_building(&self, code: &[u8], point: &mut [f32]) -> Option<f32> {
        /// A shorter row is put as far out as one of this squared length.
        const SQUARE_MIN: f32 = 1e-30;
        let error = self.decode_for_pruning(code, point)?;
        if self.rotation.metric != Metric::DotProduct {
            return Some(error);
        }
        let square = dot(point, point);
        if square < SQUARE_MIN {
            point[0] = SQUARE_MIN.sqrt().recip();
            return Some(0.0);
        }
        let factor = square.recip();
        point.iter_mut().for_each(|value| *value *= factor);
        Some((error * factor).min(1.0) * factor)
    }

    /// The factor `w` for which the inner product of `w * centre` and `centre` is `product`, or 0
    /// if there is no finite one.
    pub(super) fn share_of_centre(&self, product: f32) -> f32 {
        let share = product / dot(&self.centre, &self.centre);
        if share.is_finite() { share } else { 0.0 }
    }

    /// Whether `code` decodes to a point as far from `vector` as its stored error says. Encoding
    /// `vector` again and comparing bytes would not work, because processors round differently.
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
            is_off_centre: OnceLock::new(),
            is_too_small: OnceLock::new(),
        };
        fields.is_empty().then_some(codebook)
    }

    pub fn number(&self) -> u32 {
        self.number
    }
}
