//! Some nearby rows as a matrix of small integers, from which all their distances are computed at once.
//!
//! Each row is decoded from its code, has the tile's *origin* subtracted, and is scaled to small integers by a
//! factor of its own. The origin is near the rows, so they keep their precision however far they are
//! from zero, and one far row costs the others nothing. With `a` and `b` two rows relative to the origin,
//! `|a - b|² = |a|² + |b|² - 2 a·b`. Between codes, this exceeds the true distance by their squared errors.

use super::kernel::{self, LANE_BIAS, LANES, Line, Quad, ROWS, Rows};
use super::round::{PADDING, round};
use super::transpose::transpose;
use crate::quantizer::Codebook;

/// The multiple of `a·b` in a distance.
pub(super) const PRODUCT_WEIGHT: f32 = -2.0;

/// What is known of a row beside its integers.
#[derive(Clone, Copy, Default)]
pub(super) struct RowNumbers {
    /// The row is this times its integers.
    pub scale: f32,
    /// The row's own term in a distance: `|a|²`.
    pub term: f32,
    /// The squared error of its code.
    pub error: f32,
}

pub(super) struct Tile {
    dimensions: usize,
    origin: Vec<f32>,
    point: Vec<f32>,
    /// These two never shrink, and have space for a multiple of [`ROWS`] rows.
    integers: Vec<Quad>,
    biases: Vec<i32>,
    pub numbers: Vec<RowNumbers>,
}

impl Tile {
    pub fn new(dimensions: usize) -> Self {
        let width = dimensions.next_multiple_of(PADDING);
        Self {
            dimensions,
            origin: vec![0.0; width],
            point: vec![0.0; width],
            integers: Vec::new(),
            biases: Vec::new(),
            numbers: Vec::new(),
        }
    }

    /// Empties the tile, and gives it another origin.
    pub fn reset(&mut self, origin: &[f32]) {
        self.origin[..self.dimensions].copy_from_slice(origin);
        self.numbers.clear();
    }

    pub fn origin(&self) -> &[f32] {
        &self.origin[..self.dimensions]
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    fn quads_each(&self) -> usize {
        self.point.len() / 4
    }

    fn row(&self, position: usize) -> &[Quad] {
        &self.integers[position * self.quads_each()..][..self.quads_each()]
    }

    /// Adds the row that has `code`, which `codebook` must have made.
    #[inline]
    pub fn push_code(&mut self, codebook: &Codebook, code: &[u8]) {
        let error = codebook.decode_for_building(code, &mut self.point[..self.dimensions]);
        self.push_decoded(error.unwrap_or_default());
    }

    pub fn push_point(&mut self, point: &[f32]) {
        self.point[..self.dimensions].copy_from_slice(point);
        self.push_decoded(0.0);
    }

    fn push_decoded(&mut self, error: f32) {
        let (position, width) = (self.len(), self.quads_each());
        if position == self.biases.len() {
            self.biases.resize(position + ROWS, 0);
            self.integers.resize((position + ROWS) * width, [0; 4]);
        }
        let integers = self.integers[position * width..].as_flattened_mut();
        let rounded = round(&mut self.point, &self.origin, integers);
        self.biases[position] = i32::from(LANE_BIAS) * rounded.sum;
        self.numbers.push(RowNumbers {
            scale: rounded.scale,
            term: rounded.square,
            error,
        });
    }

    /// Sets `out` to the products of `lanes` with the rows from `first` on. Unless there is only one, both `first`
    /// and the length of `out` are multiples of [`ROWS`], so the last few products may be of no row.
    pub fn multiply(&self, lanes: &Lanes, first: usize, out: &mut [Line<i32>]) {
        let rows = Rows {
            quads: &self.integers[first * self.quads_each()..][..out.len() * self.quads_each()],
            biases: &self.biases[first..][..out.len()],
        };
        kernel::multiply(&lanes.0, rows, out);
    }
}

/// Up to 32 rows of a tile, laid out for the kernel.
#[derive(Default)]
pub(super) struct Lanes(Vec<Line<Quad>>);

impl Lanes {
    /// Takes the rows of `tile` at `positions`. Any other lanes get its first row.
    pub fn load(&mut self, tile: &Tile, positions: impl Iterator<Item = usize>) {
        let mut rows = [tile.row(0); LANES];
        for (row, position) in rows.iter_mut().zip(positions) {
            *row = tile.row(position);
        }
        self.0.resize(tile.quads_each(), Line([[0; 4]; LANES]));
        transpose(&rows, &mut self.0);
        for line in &mut self.0 {
            for component in line.0.as_flattened_mut() {
                *component = component.wrapping_add(LANE_BIAS);
            }
        }
    }
}
