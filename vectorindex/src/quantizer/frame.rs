//! The space in which an index's codes are made. It follows from the options alone, so every
//! schema of an index shares it, and vectors decoded under two schemas can be compared.

use diskann_quantization::algorithms::hadamard_transform;

use super::scramble;
use crate::metric::{dot, normalize, squared_distance};
use crate::{IndexOptions, Metric, Quantizer};

/// How the direction from a centroid to a vector is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    /// As it is. With so few dimensions, that takes no more room than a spherical code.
    Plain,
    Spherical {
        bits: usize,
    },
    Product {
        bytes: usize,
    },
}

#[derive(Debug)]
pub(crate) struct Frame {
    pub(super) metric: Metric,
    pub(super) format: Format,
    /// The signs to apply before each of the rotation's two Hadamard transforms.
    signs: [Vec<f32>; 2],
}

impl Frame {
    pub fn new(options: &IndexOptions) -> Self {
        let dimensions = options.dimensions;
        let (format, width) = match (options.quantizer, dimensions) {
            (Quantizer::Product, _) => (
                Format::Product {
                    bytes: options.code_bytes,
                },
                dimensions,
            ),
            (_, ..=24) => (Format::Plain, dimensions),
            (_, ..=192) => (
                Format::Spherical { bits: 4 },
                dimensions.next_multiple_of(64).max(128),
            ),
            _ => (
                Format::Spherical { bits: 2 },
                dimensions.next_multiple_of(128),
            ),
        };
        let sign = |at: usize| {
            if scramble(at as u64) & 1 == 0 {
                1.0
            } else {
                -1.0
            }
        };
        Self {
            metric: options.metric,
            format,
            signs: [0, width].map(|first| (first..first + width).map(sign).collect()),
        }
    }

    /// The length of a point.
    pub fn width(&self) -> usize {
        self.signs[0].len()
    }

    pub(super) fn direction_bytes(&self) -> usize {
        match self.format {
            Format::Plain => self.width() * size_of::<f32>(),
            Format::Spherical { bits } => self.width() * bits / 8,
            Format::Product { bytes } => bytes,
        }
    }

    /// The point that stands for `vector`. The rotation keeps distances, and spreads the vector's
    /// length evenly over the dimensions, as the codes assume.
    pub fn point(&self, vector: &[f32]) -> Vec<f32> {
        let width = self.width();
        let mut point = Vec::with_capacity(width);
        point.extend_from_slice(vector);
        if self.metric == Metric::Cosine {
            normalize(&mut point);
        }
        point.resize(width, 0.0);
        let span = 1 << width.ilog2();
        for (signs, first) in self.signs.iter().zip([0, width - span]) {
            point
                .iter_mut()
                .zip(signs)
                .for_each(|(value, sign)| *value *= sign);
            hadamard_transform(&mut point[first..first + span])
                .expect("the span is a power of two");
        }
        point
    }

    /// Estimates the distance between two rows from their [outlines](super::Schemas::outline).
    #[inline]
    pub fn between(&self, a: &[f32], b: &[f32]) -> f32 {
        let ((a, a_error), (b, b_error)) = (a.split_at(self.width()), b.split_at(self.width()));
        match self.metric {
            Metric::DotProduct => -dot(a, b),
            // The two codes' errors are nearly orthogonal to everything, so their squares add.
            _ => (squared_distance(a, b) - a_error[0] - b_error[0]).max(0.0),
        }
    }
}
