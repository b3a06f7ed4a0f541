//! Statistics of a sample that a few far rows cannot spoil.
//!
//! A query is rounded to 8 bits relative to the codebook's centre. If one far row pulled the centre away from
//! all the others, that rounding would lose the differences between them.

use crate::metric::distance;

/// A value is an outlier if it is this many times the median.
const OUTLIER_FACTOR: f64 = 8.0;

fn median<T: Copy + Into<f64>>(mut values: Vec<T>) -> T {
    let middle = values.len() / 2;
    *values
        .select_nth_unstable_by(middle, |&a, &b| a.into().total_cmp(&b.into()))
        .1
}

/// The region that holds all of some points but the outliers.
pub(super) struct Bulk {
    /// The median of each component.
    middle: Vec<f32>,
    radius: f64,
}

impl Bulk {
    /// `points` must not be empty.
    pub fn of(points: &[&[f32]]) -> Self {
        const POINTS_MAX: usize = 256;
        let points = &points[..points.len().min(POINTS_MAX)];
        let component = |at: usize| median(points.iter().map(|point| point[at]).collect());
        let middle: Vec<f32> = (0..points[0].len()).map(component).collect();
        let distances = points.iter().map(|point| distance(point, &middle));
        Self {
            radius: OUTLIER_FACTOR * median(distances.collect()),
            middle,
        }
    }

    pub fn contains(&self, point: &[f32]) -> bool {
        distance(point, &self.middle) <= self.radius
    }

    /// The mean of those of `points` that it contains. They must include those that it was made of.
    pub fn mean(&self, points: &[&[f32]]) -> Vec<f32> {
        let mut sums = vec![0.0; self.middle.len()];
        let mut count = 0.0;
        for point in points.iter().filter(|point| self.contains(point)) {
            for (sum, &value) in sums.iter_mut().zip(*point) {
                *sum += f64::from(value);
            }
            count += 1.0;
        }
        sums.iter().map(|sum| (sum / count) as f32).collect()
    }
}

/// The mean of `lengths`, in which an outlier counts as no more than the least outlier.
pub(super) fn clipped_mean(lengths: Vec<f64>) -> f64 {
    // Copies of a centroid have no length, and would make every other row an outlier.
    let positive: Vec<f64> = lengths
        .iter()
        .copied()
        .filter(|&length| length > 0.0)
        .collect();
    if positive.is_empty() {
        return 0.0;
    }
    let most = OUTLIER_FACTOR * median(positive);
    lengths.iter().map(|length| length.min(most)).sum::<f64>() / lengths.len() as f64
}
