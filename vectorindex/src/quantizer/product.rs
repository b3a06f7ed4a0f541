//! Product quantization (PQ): for each group of dimensions, a code names the nearest of 256
//! centroids.

use std::ops::Range;

use chainleaf_lss::codec::Decoder;

use super::centroids::{CENTROIDS_MAX, Centroids, Table};

const TRAINING_ROUNDS: usize = 6;

pub(super) struct Product {
    groups: Vec<(Range<usize>, Centroids)>,
}

/// `count` ranges that tile `0..width` and differ in length by one at most.
fn ranges(width: usize, count: usize) -> impl Iterator<Item = Range<usize>> {
    (0..count).map(move |group| group * width / count..(group + 1) * width / count)
}

impl Product {
    /// `directions` must not be empty, and must be in a random order.
    pub fn train(directions: &[Vec<f32>], code_bytes: usize) -> Self {
        let train = |range: Range<usize>| {
            let parts: Vec<&[f32]> = directions.iter().map(|all| &all[range.clone()]).collect();
            (
                range,
                Centroids::first_of(&parts, CENTROIDS_MAX).refined(&parts, TRAINING_ROUNDS),
            )
        };
        Self {
            groups: ranges(directions[0].len(), code_bytes).map(train).collect(),
        }
    }

    pub fn encode(&self, direction: &[f32], code: &mut [u8]) {
        for ((range, centroids), byte) in self.groups.iter().zip(code) {
            *byte = centroids.nearest(&direction[range.clone()]).0;
        }
    }

    /// Adds `scale` times the code's centroids to `vector`.
    pub fn add_to(&self, code: &[u8], scale: f32, vector: &mut [f32]) {
        for ((range, centroids), &byte) in self.groups.iter().zip(code) {
            let part = centroids.get(byte).unwrap_or_default();
            for (value, part) in vector[range.start..].iter_mut().zip(part) {
                *value += scale * part;
            }
        }
    }

    pub fn tables(&self, query: &[f32]) -> Tables {
        let table =
            |(range, centroids): &(Range<usize>, Centroids)| centroids.dots(&query[range.clone()]);
        Tables(self.groups.iter().map(table).collect())
    }

    pub fn store(&self, out: &mut Vec<u8>) {
        self.groups
            .iter()
            .for_each(|(_, centroids)| centroids.encode(out));
    }

    pub fn load(fields: &mut Decoder<'_>, width: usize, code_bytes: usize) -> Option<Self> {
        let load =
            |range: Range<usize>| Some((range.clone(), Centroids::decode(fields, range.len())?));
        Some(Self {
            groups: ranges(width, code_bytes).map(load).collect::<Option<_>>()?,
        })
    }
}

/// The PQ lookup tables: a query's inner product with every centroid of every group.
pub(super) struct Tables(Vec<Table>);

impl Tables {
    #[inline]
    pub fn dot(&self, code: &[u8]) -> f32 {
        // Several accumulators, so that an addition need not wait for the previous one.
        let mut sums = [0.0; 8];
        let ((tables, last_tables), (bytes, last_bytes)) =
            (self.0.as_chunks::<8>(), code.as_chunks::<8>());
        let mut add = |tables: &[Table], bytes: &[u8]| {
            for ((sum, table), &byte) in sums.iter_mut().zip(tables).zip(bytes) {
                *sum += table[usize::from(byte)];
            }
        };
        tables
            .iter()
            .zip(bytes)
            .for_each(|(tables, bytes)| add(tables, bytes));
        add(last_tables, last_bytes);
        sums.iter().sum()
    }
}
