//! Quantizes a row to 8 bits, and each of its edges to 1 bit, for each dimension.
//!
//! Let `p` be the rounded row and `n` a neighbour, both relative to the origin `m`, and let `d = n - p`. The code
//! `x` is the sign of each component of `d`. RaBitQ estimates any product `v·d` as `s (v·x)`, where
//! `s = |d|² / (d·x)`. For a query `q`, that gives:
//!
//! - `|q - n|² = |q - p|² + (|d|² + 2 s (p·x)) - 2 s (q·x)`, with `q` relative to the origin
//! - `-q·n = -q·p + w (-m·d) - s ((q - w m)·x)`, where `w m` is the projection of `q` on `m`
//!
//! In each, the second term is the edge's *offset*, and the factor of the third is its *scale*.

use multiversion::multiversion;

use super::Frame;
use super::record::{EDGE_FACTOR_BYTES, ROW_FACTOR_BYTES, Row};
use crate::Metric;
use crate::metric::{distance, total_of};
use crate::quantizer::nearest_whole;

pub(super) fn row_bytes(width: usize) -> usize {
    ROW_FACTOR_BYTES + width
}

pub(super) fn edge_bytes(width: usize) -> usize {
    EDGE_FACTOR_BYTES + width / 8
}

/// A point, relative to the origin.
pub(super) struct Placed {
    point: Vec<f32>,
    /// Whether it is a zero vector under the cosine metric, which must seem as far as an orthogonal unit vector.
    is_biased: bool,
}

impl Frame {
    pub(super) fn place(&self, point: Vec<f32>) -> Placed {
        Placed {
            is_biased: self.metric == Metric::Cosine && point.iter().all(|&value| value == 0.0),
            point: self.relative(point, 1.0),
        }
    }
}

pub(super) fn encode_row(frame: &Frame, point: Vec<f32>, out: &mut [u8]) {
    let Placed { point, is_biased } = frame.place(point);
    let largest = point.iter().fold(0.0, |most, value| value.abs().max(most));
    let step = (largest / 127.0).max(f32::MIN_POSITIVE);
    let (factors, components) = out.split_at_mut(ROW_FACTOR_BYTES);
    let mut rounded = vec![0.0; point.len()];
    for ((byte, rounded), value) in components.iter_mut().zip(&mut rounded).zip(&point) {
        let level = nearest_whole(value / step);
        *byte = level as u8;
        *rounded = level as f32 * step;
    }
    factors[0] = is_biased.into();
    factors[1..5].copy_from_slice(&step.to_le_bytes());
    factors[5..].copy_from_slice(&(distance(&point, &rounded) as f32).to_le_bytes());
}

/// Encodes the edge from an encoded `row` to `neighbour`.
pub(super) fn encode_edge(frame: &Frame, row: &[u8], neighbour: &Placed, out: &mut [u8]) {
    let row = Row::parse(row).expect("the row has been encoded");
    let (factors, code) = out.split_at_mut(EDGE_FACTOR_BYTES);
    let [square, along, of_row, of_origin] = signs(row, &neighbour.point, &frame.origin, code);
    let unbias = if along > 0.0 { square / along } else { 0.0 };
    let (offset, scale) = match frame.metric {
        Metric::DotProduct => (-of_origin, -unbias),
        _ => {
            let bias = f32::from(neighbour.is_biased);
            (square + 2.0 * unbias * of_row + bias, -2.0 * unbias)
        }
    };
    factors[..4].copy_from_slice(&offset.to_le_bytes());
    factors[4..].copy_from_slice(&scale.to_le_bytes());
}

/// Encodes an edge to a row that has been deleted. No search follows it.
pub(super) fn encode_dangling_edge(out: &mut [u8]) {
    out.fill(0);
    out[..4].copy_from_slice(&f32::INFINITY.to_le_bytes());
}

/// Sets `code` to `x`, with a 1 for each positive component, and returns `|d|²`, `d·x`, `p·x` and `m·d`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn signs<'a>(row: Row<'a>, neighbour: &[f32], origin: &[f32], code: &mut [u8]) -> [f32; 4] {
    const LANES: usize = 32;
    let mut sums = [[0.0; LANES]; 4];
    let points = row.components.as_chunks::<LANES>().0.iter();
    let points = points.zip(neighbour.as_chunks::<LANES>().0);
    let blocks = origin
        .as_chunks::<LANES>()
        .0
        .iter()
        .zip(code.as_chunks_mut::<4>().0);
    for ((own, neighbour), (origin, code)) in points.zip(blocks) {
        let mut bits = 0_u32;
        for lane in 0..LANES {
            let own = f32::from(own[lane].cast_signed()) * row.step;
            let difference = neighbour[lane] - own;
            let is_positive = difference > 0.0;
            bits |= u32::from(is_positive) << lane;
            sums[0][lane] += difference * difference;
            sums[1][lane] += difference.abs();
            sums[2][lane] += if is_positive { own } else { -own };
            sums[3][lane] += origin[lane] * difference;
        }
        *code = bits.to_le_bytes();
    }
    sums.each_ref().map(total_of)
}
