//! Compares one query with many packed records. The formulas are in [`encode`](super::encode).

use multiversion::multiversion;

use super::Frame;
use super::kernel::{self, Tables};
use super::record::{GROUP_EDGES, Record, Row};
use crate::Metric;
use crate::metric::{dot, norm, total_of};
use crate::quantizer::{Estimate, nearest_whole};

/// The estimated distances of a group of edges. Those of unused places and of dangling edges are infinite.
pub(crate) type Estimates = [f32; GROUP_EDGES];

pub(crate) struct PackedQuery {
    is_product: bool,
    /// The query's point, less the origin, or for inner products less its projection on the origin.
    point: Vec<f32>,
    /// For inner products: the query's whole point, its norm, and its negated product with the origin.
    whole: Vec<f32>,
    norm: f32,
    at_origin: f32,
    offset_weight: f32,
    tables: Vec<Tables>,
    /// The product of `point` with a code is `least + step * sum`, where `sum` is of table entries.
    least: f32,
    step: f32,
    /// 1 over the square root of the dimensions.
    share_of_error: f32,
}

impl PackedQuery {
    /// `point` is the rotated query.
    pub fn new(frame: &Frame, point: Vec<f32>) -> Self {
        let is_product = frame.metric == Metric::DotProduct;
        let (mut whole, mut at_origin, mut share) = (Vec::new(), 0.0, 1.0);
        if is_product {
            whole = frame.relative(point.clone(), 0.0);
            at_origin = -dot(&whole, &frame.origin);
            share = -at_origin / dot(&frame.origin, &frame.origin);
            share = if share.is_finite() { share } else { 0.0 };
        }
        let point = frame.relative(point, share);
        let (tables, least, step) = tables_of(&point);
        Self {
            is_product,
            share_of_error: (frame.dimensions as f32).sqrt().recip(),
            point,
            norm: norm(&whole) as f32,
            whole,
            at_origin,
            offset_weight: share,
            tables,
            least,
            step,
        }
    }

    pub fn width(&self) -> usize {
        self.point.len()
    }

    /// Returns the distance to the record's row, and sets `edges` to the estimates for its edges.
    #[inline]
    pub fn measure(&self, record: Record<'_>, edges: &mut Vec<Estimates>) -> Estimate {
        let row = record.row;
        let distance = measure(self, record, edges);
        let error_factor = match self.is_product {
            true => self.norm,
            false => 2.0 * distance.sqrt() + row.error / self.share_of_error,
        };
        Estimate {
            distance: distance + row.bias,
            deviation: row.error * error_factor * self.share_of_error + 1e-6 * distance.abs(),
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn measure<'a>(query: &PackedQuery, record: Record<'a>, edges: &mut Vec<Estimates>) -> f32 {
    let distance = match query.is_product {
        true => query.at_origin - compare::<false>(&query.whole, record.row),
        false => compare::<true>(&query.point, record.row),
    };
    edges.clear();
    for group in record.groups() {
        let sums = kernel::scan(group.codes, &query.tables);
        let (offsets, scales) = (group.offsets.as_chunks().0, group.scales.as_chunks().0);
        let mut estimates = [0.0; GROUP_EDGES];
        for at in 0..GROUP_EDGES {
            let product = query.least + query.step * sums[at].cast_signed() as f32;
            let offset = f32::from_le_bytes(offsets[at]);
            // A negative weight must not turn the mark of an unused place into the best of estimates.
            let weighted = if offset == f32::INFINITY {
                offset
            } else {
                query.offset_weight * offset
            };
            estimates[at] = distance + weighted + f32::from_le_bytes(scales[at]) * product;
        }
        edges.push(estimates);
    }
    distance
}

/// The squared distance from `point` to `row` if `DISTANCE` is set, and otherwise their inner product.
#[inline(always)]
fn compare<const DISTANCE: bool>(point: &[f32], row: Row<'_>) -> f32 {
    let mut sums = [0.0; 32];
    for (values, levels) in point
        .as_chunks::<32>()
        .0
        .iter()
        .zip(row.components.as_chunks::<32>().0)
    {
        for lane in 0..32 {
            let (value, own) = (
                values[lane],
                f32::from(levels[lane].cast_signed()) * row.step,
            );
            sums[lane] += if DISTANCE {
                (value - own) * (value - own)
            } else {
                value * own
            };
        }
    }
    total_of(&sums)
}

/// The tables for `point`, and the `least` and the `step` that turn a sum of their entries into a product.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn tables_of(point: &[f32]) -> (Vec<Tables>, f32, f32) {
    /// For each of 4 dimensions, its sign in each of the 16 patterns.
    const SIGNS: [[f32; 16]; 4] = {
        let mut signs = [[-1.0; 16]; 4];
        let mut at = 0;
        while at < 64 {
            if (at % 16) >> (at / 16) & 1 == 1 {
                signs[at / 16][at % 16] = 1.0;
            }
            at += 1;
        }
        signs
    };
    let mut largest = 1e-30_f32;
    for [a, b, c, d] in point.as_chunks().0 {
        let reach = a.abs() + b.abs() + c.abs() + d.abs();
        largest = if reach > largest { reach } else { largest };
    }
    let per_step = 127.0 / largest;
    let empty = Tables {
        low: [[0; 16]; 4],
        high: [[0; 16]; 4],
    };
    let mut tables = vec![empty; point.len() / 32];
    for (tables, block) in tables.iter_mut().zip(point.as_chunks::<32>().0) {
        for (at, values) in block.as_chunks::<4>().0.iter().enumerate() {
            let half = if at % 2 == 0 {
                &mut tables.low
            } else {
                &mut tables.high
            };
            for (pattern, entry) in half[at / 2].iter_mut().enumerate() {
                let product = values[0] * SIGNS[0][pattern]
                    + values[1] * SIGNS[1][pattern]
                    + values[2] * SIGNS[2][pattern]
                    + values[3] * SIGNS[3][pattern];
                *entry = nearest_whole(product * per_step + 127.0) as u8;
            }
        }
    }
    (tables, -largest * (point.len() / 4) as f32, largest / 127.0)
}
