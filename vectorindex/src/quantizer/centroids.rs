//! A set of up to 256 centroids, and the k-means that trains it.
//!
//! The k-means of the `diskann` crates chooses its SIMD instructions at compile time. An embedded
//! library has to choose them at run time, so this module has its own.

use chainleaf_lss::codec::Decoder;
use multiversion::multiversion;

use super::centre::clipped_mean;
use super::splitmix64;
use crate::Element;
use crate::metric::squared_distance;

/// How many centroids are compared with a vector at once. Their sums fill eight AVX2 registers.
const LANES: usize = 64;
pub(super) const CENTROIDS_MAX: usize = 256;

/// One number for each centroid. Elements past the last centroid are not meaningful.
pub(super) type Table = [f32; CENTROIDS_MAX];

pub(super) struct Centroids {
    width: usize,
    rows: Vec<f32>,
    /// `rows` transposed for SIMD: for each group of [`LANES`] centroids, one array for each
    /// dimension.
    columns: Vec<[f32; LANES]>,
}

impl Centroids {
    /// `rows` holds a multiple of 64 centroids.
    fn new(width: usize, rows: Vec<f32>) -> Self {
        let column = |group: &[f32], at| std::array::from_fn(|lane| group[lane * width + at]);
        let groups = rows.chunks_exact(LANES * width);
        let columns = groups
            .flat_map(|group| (0..width).map(move |at| column(group, at)))
            .collect();
        Self {
            width,
            rows,
            columns,
        }
    }

    /// Takes the first `count` of `points` as centroids, repeating them if there are too few.
    /// `points` must not be empty.
    pub fn first_of(points: &[&[f32]], count: usize) -> Self {
        let rows = points.iter().cycle().take(count).copied().flatten();
        Self::new(points[0].len(), rows.copied().collect())
    }

    /// Chooses `count` of `points` as centroids by k-means++: the farther a point is from those
    /// already chosen, the likelier it is to be next.
    pub fn kmeans_plus_plus(points: &[&[f32]], count: usize) -> Self {
        let mut gaps = vec![f64::INFINITY; points.len()];
        let mut chosen = vec![points[0]];
        for turn in 1..count {
            for (gap, point) in gaps.iter_mut().zip(points) {
                *gap = gap.min(squared_distance(point, chosen[turn - 1]).into());
            }
            let fraction = splitmix64(turn as u64) as f64 / u64::MAX as f64;
            let mut left = fraction * gaps.iter().sum::<f64>();
            let reached = gaps.iter().position(|gap| {
                left -= gap;
                left < 0.0
            });
            chosen.push(points[reached.unwrap_or(0)]);
        }
        Self::first_of(&chosen, count)
    }

    /// Runs `rounds` of Lloyd's algorithm, each of which moves every centroid to the mean of the
    /// points nearest to it.
    pub fn refined(mut self, points: &[&[f32]], rounds: usize) -> Self {
        let width = self.width;
        for _ in 0..rounds {
            let (mut sums, mut counts) = (vec![0.0; self.rows.len()], [0_u32; CENTROIDS_MAX]);
            for point in points {
                let nearest = usize::from(self.nearest(point).0);
                counts[nearest] += 1;
                for (sum, &value) in sums[nearest * width..].iter_mut().zip(*point) {
                    *sum += f64::from(value);
                }
            }
            for (at, (value, sum)) in self.rows.iter_mut().zip(sums).enumerate() {
                if counts[at / width] > 0 {
                    *value = (sum / f64::from(counts[at / width])) as f32;
                }
            }
            self = Self::new(width, self.rows);
        }
        self
    }

    pub fn count(&self) -> usize {
        self.rows.len() / self.width
    }

    #[inline]
    pub fn get(&self, index: u8) -> Option<&[f32]> {
        self.rows
            .get(usize::from(index) * self.width..)?
            .get(..self.width)
    }

    pub fn squared_distances(&self, vector: &[f32]) -> Table {
        compare::<true>(&self.columns, vector)
    }

    pub fn dots(&self, vector: &[f32]) -> Table {
        compare::<false>(&self.columns, vector)
    }

    /// The centroid nearest to `vector`, and the squared distance to it.
    pub fn nearest(&self, vector: &[f32]) -> (u8, f32) {
        least(&self.squared_distances(vector)[..self.count()])
    }

    pub fn iter(&self) -> impl Iterator<Item = &[f32]> {
        self.rows.chunks_exact(self.width)
    }

    /// The mean distance from each of `points` to its nearest centroid. Outliers count for little.
    pub fn mean_residual(&self, points: &[&[f32]]) -> f32 {
        let distances = points
            .iter()
            .map(|point| f64::from(self.nearest(point).1).sqrt());
        clipped_mean(distances.collect()) as f32
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push((self.count() / LANES) as u8);
        out.extend(self.rows.iter().flat_map(|value| value.to_le_bytes()));
    }

    pub fn decode(fields: &mut Decoder<'_>, width: usize) -> Option<Self> {
        let count = usize::from(fields.u8()?) * LANES;
        (1..=CENTROIDS_MAX).contains(&count).then_some(())?;
        Some(Self::new(width, decode_floats(fields, count * width)?))
    }
}

pub(super) fn decode_floats(fields: &mut Decoder<'_>, count: usize) -> Option<Vec<f32>> {
    let (bytes, mut values) = (fields.bytes(count * size_of::<f32>())?, vec![0.0; count]);
    Element::F32.decode(bytes, &mut values).map(|()| values)
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn compare<const DISTANCE: bool>(columns: &[[f32; LANES]], vector: &[f32]) -> Table {
    let mut table = [0.0; CENTROIDS_MAX];
    for (group, out) in columns
        .chunks_exact(vector.len())
        .zip(table.as_chunks_mut().0)
    {
        let mut sums = [0.0; LANES];
        for (column, &value) in group.iter().zip(vector) {
            for (sum, &other) in sums.iter_mut().zip(column) {
                *sum += if DISTANCE {
                    (value - other) * (value - other)
                } else {
                    value * other
                };
            }
        }
        *out = sums;
    }
    table
}

/// The position and the value of the least of `values`, none of which is negative.
#[multiversion(targets("x86_64+avx2"))]
fn least(values: &[f32]) -> (u8, f32) {
    // Non-negative floats sort in the same order as their bit patterns. The position replaces the
    // lowest 8 bits, so that one integer minimum finds both the value and its position.
    let mut best = u32::MAX;
    for (value, position) in values.iter().zip(0..CENTROIDS_MAX as u32) {
        best = best.min(value.to_bits() & !0xFF | position);
    }
    (best as u8, values[usize::from(best as u8)])
}
