//! Some nearby rows as a matrix of small integers, from which all their distances are computed at once.
//!
//! Each row is decoded from its code, has the tile's *origin* subtracted, and is scaled to 7 bits by a
//! factor of its own. The origin is near the rows, so they keep their precision however far they are
//! from zero, and one far row costs the others nothing. With `a` and `b` two rows relative to the origin,
//! `|a - b|² = |a|² + |b|² - 2 a·b`. Between codes, this exceeds the true distance by their squared errors.

use multiversion::multiversion;

use super::kernel::{self, COMPONENT_MAX, LANE_BIAS, LANES, Products, Quads, ROWS};
use crate::metric::total_of;
use crate::quantizer::{Codebook, nearest_whole};

/// Rows are padded with zeros to a multiple of this many components.
const PADDING: usize = 32;
/// [`Lanes::nearest`] keeps a row's position in this many low bits of its distance.
const POSITION_BITS: u32 = 12;
/// The most rows that [`Lanes::nearest`] can choose from.
pub(super) const ROWS_MAX: usize = 1 << POSITION_BITS;
/// The most rows that it can find for each lane.
pub(super) const NEAREST_MAX: usize = 32;
/// It multiplies this many rows at a time, so that their products stay in the first-level cache.
const PRODUCT_ROWS: usize = 8 * ROWS;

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
    /// What the bias of the lanes adds to each product with the row.
    pub bias: i32,
}

pub(super) struct Tile {
    dimensions: usize,
    origin: Vec<f32>,
    point: Vec<f32>,
    /// It never shrinks, and has room for a multiple of [`ROWS`] rows.
    integers: Vec<[i8; 4]>,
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

    fn row(&self, position: usize) -> &[[i8; 4]] {
        &self.integers[position * self.quads_each()..][..self.quads_each()]
    }

    /// Makes sure of the space for one more row, and returns where it starts.
    #[inline]
    fn grow(&mut self) -> usize {
        let needed = (self.len() + 1).next_multiple_of(ROWS) * self.quads_each();
        if self.integers.len() < needed {
            self.integers.resize(needed, [0; 4]);
        }
        self.len() * self.quads_each()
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
        let start = self.grow();
        let integers = self.integers[start..].as_flattened_mut();
        let (scale, term, sum) = quantize(&mut self.point, &self.origin, integers);
        let bias = i32::from(LANE_BIAS) * sum;
        self.numbers.push(RowNumbers {
            scale,
            term,
            error,
            bias,
        });
    }

    /// Makes this tile the rows of `other` at `positions`.
    pub fn select(&mut self, other: &Self, positions: impl Iterator<Item = usize>) {
        self.numbers.clear();
        for position in positions {
            let (start, row) = (self.grow(), other.row(position));
            self.integers[start..][..row.len()].copy_from_slice(row);
            self.numbers.push(other.numbers[position]);
        }
    }

    /// Sets `out` to the biased products of `lanes` with the rows from `first` on. Both `first` and the
    /// length of `out` are multiples of [`ROWS`], so the last few products may be of no row.
    pub fn multiply(&self, lanes: &Lanes, first: usize, out: &mut [Products]) {
        let rows = &self.integers[first * self.quads_each()..][..out.len() * self.quads_each()];
        kernel::multiply(&lanes.quads, rows, out);
    }
}

/// Subtracts `origin` from `point`, and rounds the result into `integers`. It returns the scale of those,
/// the squared norm, and the sum of the integers.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn quantize(point: &mut [f32], origin: &[f32], integers: &mut [i8]) -> (f32, f32, i32) {
    let mut squares = [0.0; PADDING];
    let origin = origin.as_chunks::<PADDING>().0;
    for (values, origin) in point.as_chunks_mut::<PADDING>().0.iter_mut().zip(origin) {
        for lane in 0..PADDING {
            values[lane] -= origin[lane];
            squares[lane] += values[lane] * values[lane];
        }
    }
    // The magnitudes of floats are in the same order as their bit patterns.
    let largest = point
        .iter()
        .fold(0, |most: u32, value| most.max(value.abs().to_bits()));
    let scale = f32::from_bits(largest).max(1e-30) / f32::from(COMPONENT_MAX);
    let factor = scale.recip();
    let mut sum = 0;
    for (integer, value) in integers.iter_mut().zip(&*point) {
        let whole = nearest_whole(value * factor);
        *integer = whole as i8;
        sum += whole;
    }
    (scale, total_of(&squares), sum)
}

/// Up to 32 rows of a tile, laid out for the kernel.
#[derive(Default)]
pub(super) struct Lanes {
    quads: Vec<Quads>,
    /// Each lane's scale, times the weight of a product.
    weights: [f32; LANES],
    /// Each lane's own part of a distance.
    terms: [f32; LANES],
}

/// For each rank and lane, a distance whose low bits are the position of its row.
pub(super) struct Nearest([[i32; LANES]; NEAREST_MAX]);

impl Default for Nearest {
    fn default() -> Self {
        Self([[0; LANES]; NEAREST_MAX])
    }
}

impl Nearest {
    /// The positions of the rows nearest to one lane, nearest first. Only as many as were asked for are valid.
    pub fn of(&self, lane: usize) -> impl Iterator<Item = usize> {
        self.0
            .iter()
            .map(move |keys| keys[lane] as usize % ROWS_MAX)
    }
}

impl Lanes {
    /// Takes the rows of `tile` at `positions`. Any other lanes keep what they had.
    pub fn load(&mut self, tile: &Tile, positions: impl Iterator<Item = usize>) {
        self.quads
            .resize(tile.quads_each(), Quads([[LANE_BIAS; 4]; LANES]));
        for (lane, position) in (0..LANES).zip(positions) {
            for (quads, quad) in self.quads.iter_mut().zip(tile.row(position)) {
                // This adds the bias to four components at once. Each sum fits in 7 bits.
                let word = u32::from_ne_bytes(quad.map(i8::cast_unsigned));
                quads.0[lane] =
                    (word & 0x7F7F_7F7F ^ u32::from_ne_bytes([LANE_BIAS; 4])).to_ne_bytes();
            }
            let numbers = tile.numbers[position];
            self.weights[lane] = PRODUCT_WEIGHT * numbers.scale;
            // A lane's term changes no order. It keeps a small distance small, and so precise.
            self.terms[lane] = numbers.term - numbers.error;
        }
    }

    /// Finds, for each lane, the `count` nearest of the first `rows` rows of `tile`.
    pub fn nearest(&self, tile: &Tile, rows: usize, count: usize, found: &mut Nearest) {
        assert!(count <= rows.min(NEAREST_MAX) && rows <= ROWS_MAX);
        found.0[..count.next_power_of_two().max(4)].fill([i32::MAX; LANES]);
        let mut products = [Products([0; LANES]); PRODUCT_ROWS];
        for (numbers, first) in tile.numbers[..rows]
            .chunks(PRODUCT_ROWS)
            .zip((0..).step_by(PRODUCT_ROWS))
        {
            let products = &mut products[..numbers.len().next_multiple_of(ROWS)];
            tile.multiply(self, first, products);
            match count {
                ..=4 => keep_least::<4>(self, products, numbers, first, found),
                5..=8 => keep_least::<8>(self, products, numbers, first, found),
                9..=16 => keep_least::<16>(self, products, numbers, first, found),
                _ => keep_least::<NEAREST_MAX>(self, products, numbers, first, found),
            }
        }
    }
}

/// Passes the distance of each row down a sorted column of `COUNT` keys in every lane, with no branch.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn keep_least<const COUNT: usize>(
    lanes: &Lanes,
    products: &[Products],
    rows: &[RowNumbers],
    first: usize,
    found: &mut Nearest,
) {
    for ((products, row), position) in products.iter().zip(rows).zip(first as i32..) {
        let term = row.term - row.error;
        for lane in 0..LANES {
            let product = (products.0[lane] - row.bias) as f32 * row.scale;
            let bits = (lanes.terms[lane] + term + lanes.weights[lane] * product)
                .to_bits()
                .cast_signed();
            // This makes the bit patterns of negative floats sort as their values do.
            let ordered = bits ^ (bits >> 31 & i32::MAX);
            let mut key = ordered & !(ROWS_MAX as i32 - 1) | position;
            for keys in &mut found.0[..COUNT] {
                (keys[lane], key) = (keys[lane].min(key), keys[lane].max(key));
            }
        }
    }
}
