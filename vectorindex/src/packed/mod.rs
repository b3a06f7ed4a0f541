//! The packed layout: one record for each hop of a search.
//!
//! A row's [`Record`] holds the row in 8 bits, and each of its neighbours as a 1-bit RaBitQ code of the step
//! from the row to that neighbour. So one read gives a nearly exact distance to the row, and an estimate for
//! every neighbour. The method is SymphonyQG's (arXiv 2411.12229), which takes no updates. Here the records are
//! derived from the adjacency lists and the vectors, and are made again when a list changes:
//!
//! 1. A row's record, if it has one, has exactly the edges of its adjacency list. The batch that changes a list
//!    also deletes the record, and adds the row to the [pack queue](crate::records::pack_queue).
//! 2. A search that finds no record reads the row's code, its list and its neighbours' codes instead.
//! 3. A record may describe a vector that has since been replaced or deleted. If that is the row's own, the row
//!    is in the link queue, and searches disregard what the graph says of it. If it is a neighbour's, only an
//!    estimate is wrong. Scores always come from the `vectors` keyspace.
//! 4. A shard's entry points have a record too, whose row is the origin. It is deleted when they change.

mod encode;
mod job;
mod kernel;
mod query;
mod record;

pub(crate) use job::{Job, Start};
pub(crate) use query::{Estimates, PackedQuery};
pub(crate) use record::Record;

use crate::quantizer::Rotation;
use crate::records::{Reader, meta};
use crate::{Metric, Result};

/// The kernels take this many dimensions at a time.
const WIDTH_MULTIPLE: usize = 32;

/// The coordinates of all the records of an index: rotated, and relative to an origin amid the rows.
pub(crate) struct Frame {
    metric: Metric,
    /// It is padded with zeros to the records' width.
    origin: Vec<f32>,
    /// The width without that padding.
    dimensions: usize,
}

impl Frame {
    /// The frame of an index that keeps packed records in the reader's snapshot.
    pub async fn read(reader: &Reader) -> Result<Self> {
        let origin = meta::read_origin(&reader.data, &reader.snapshot).await?;
        Ok(Self::new(reader.data.options.metric, origin))
    }

    fn new(metric: Metric, mut origin: Vec<f32>) -> Self {
        let dimensions = origin.len();
        origin.resize(dimensions.next_multiple_of(WIDTH_MULTIPLE), 0.0);
        Self {
            metric,
            origin,
            dimensions,
        }
    }

    pub fn width(&self) -> usize {
        self.origin.len()
    }

    /// `point`, padded, less `share` times the origin.
    fn relative(&self, mut point: Vec<f32>, share: f32) -> Vec<f32> {
        point.resize(self.width(), 0.0);
        for (value, origin) in point.iter_mut().zip(&self.origin) {
            *value -= share * origin;
        }
        point
    }
}

/// The number of dimensions in the records of an index.
pub(crate) fn width(rotation: &Rotation) -> usize {
    rotation.width().next_multiple_of(WIDTH_MULTIPLE)
}

#[cfg(test)]
mod tests {
    use super::encode::{edge_bytes, encode_edge, encode_row, row_bytes};
    use super::*;
    use crate::metric::{dot, squared_distance};

    #[test]
    fn a_record_gives_its_rows_distance_nearly_and_its_neighbours_without_bias() {
        let mut random = fastrand::Rng::with_seed(1);
        for metric in [Metric::Euclidean, Metric::DotProduct] {
            let origin = vec![3.0; 200];
            let mut point = || Vec::from_iter((0..200).map(|_| 2.5 + random.f32()));
            let (row, query) = (point(), point());
            let neighbours = Vec::from_iter((0..300).map(|_| point()));
            let frame = Frame::new(metric, origin);
            let mut own = vec![0; row_bytes(frame.width())];
            encode_row(&frame, row.clone(), &mut own);
            let edges = Vec::from_iter(neighbours.iter().map(|neighbour| {
                let mut edge = vec![0; edge_bytes(frame.width())];
                encode_edge(&frame, &own, &frame.place(neighbour.clone()), &mut edge);
                edge
            }));
            let ids = Vec::from_iter((0..300).map(|at| at << 30));
            let mut bytes = Vec::new();
            record::assemble(&own, &ids, |at| &edges[at], &mut bytes);

            let exact = |point: &[f32]| match metric {
                Metric::DotProduct => -dot(&query, point),
                _ => squared_distance(&query, point),
            };
            let record = Record::parse(&bytes, frame.width()).unwrap();
            assert!(record.ids().eq(ids));
            let (prepared, mut estimates) = (PackedQuery::new(&frame, query.clone()), Vec::new());
            let own = prepared.measure(record, &mut estimates);
            assert!((own.distance - exact(&row)).abs() <= 4.0 * own.deviation);
            assert!(own.deviation < 0.1, "{own:?}");
            let errors = neighbours.iter().zip(estimates.as_flattened());
            let errors = Vec::from_iter(errors.map(|(point, estimate)| estimate - exact(point)));
            let spread = (dot(&errors, &errors) / 300.0).sqrt();
            assert!(spread < 3.5, "{metric}: {spread}");
            assert!((errors.iter().sum::<f32>() / 300.0).abs() < spread);
            assert!(Record::parse(&bytes[1..], frame.width()).is_none());
        }
    }
}
