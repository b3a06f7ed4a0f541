//! Finds the nearest few rows of a tile to each of many rows, 32 at a time.

use multiversion::multiversion;

use super::kernel::{LANES, Line, ROWS};
use super::tile::{Lanes, PRODUCT_WEIGHT, RowNumbers, Tile};
use super::transpose::transpose;

/// A row's position is kept in this many low bits of its distance.
const POSITION_BITS: u32 = 12;
/// The most rows that can be chosen from.
const ROWS_MAX: usize = 1 << POSITION_BITS;
/// The most rows that can be found for each lane.
pub(super) const NEAREST_MAX: usize = 32;

/// The rows that are nearest to each of 32 lanes, so far.
#[derive(Default)]
pub(super) struct Nearest {
    /// Each lane's scale, times the weight of a product.
    weights: [f32; LANES],
    /// Each lane's own part of a distance. It changes no order, but keeps a small distance small, and so precise.
    terms: [f32; LANES],
    /// For each rank and lane, a distance whose low bits are the position of its row.
    keys: Vec<[i32; LANES]>,
}

impl Nearest {
    /// Starts to look for the `count` rows that are nearest to each row of `tile` at `positions`.
    fn reset(&mut self, tile: &Tile, positions: impl Iterator<Item = usize>, count: usize) {
        assert!(count <= NEAREST_MAX);
        for (lane, position) in (0..LANES).zip(positions) {
            let numbers = tile.numbers[position];
            self.weights[lane] = PRODUCT_WEIGHT * numbers.scale;
            self.terms[lane] = numbers.term - numbers.error;
        }
        self.keys.clear();
        self.keys
            .resize(count.next_power_of_two().max(4), [i32::MAX; LANES]);
    }

    /// Considers `rows`, which start at the position `first` and have these `products` with the lanes.
    fn offer(&mut self, products: &[Line<i32>], rows: &[RowNumbers], first: usize) {
        match self.keys.len() {
            4 => keep_least::<4>(self, products, rows, first),
            8 => keep_least::<8>(self, products, rows, first),
            16 => keep_least::<16>(self, products, rows, first),
            _ => keep_least::<NEAREST_MAX>(self, products, rows, first),
        }
    }

    /// The positions of the rows nearest to one lane, nearest first. Only as many as were asked for are valid.
    pub fn of(&self, lane: usize) -> impl Iterator<Item = usize> {
        self.keys
            .iter()
            .map(move |keys| keys[lane] as usize % ROWS_MAX)
    }
}

/// One thread's buffers for finding nearest rows.
#[derive(Default)]
pub(super) struct Finder {
    lanes: Lanes,
    found: Vec<Nearest>,
}

impl Finder {
    /// For each of up to 32 rows of `seekers`, at `positions`, finds the `count` nearest of the first `rows` rows
    /// of `targets`. The two tiles must have the same origin.
    pub fn nearest(
        &mut self,
        (seekers, positions): (&Tile, impl Iterator<Item = usize> + Clone),
        (targets, rows): (&Tile, usize),
        count: usize,
    ) -> &Nearest {
        assert!(count <= rows && rows <= ROWS_MAX);
        self.found
            .resize_with(self.found.len().max(1), Nearest::default);
        let found = &mut self.found[0];
        self.lanes.load(seekers, positions.clone());
        found.reset(seekers, positions, count);
        let mut products = [Line([0; LANES]); LANES];
        for (block, numbers) in targets.numbers[..rows].chunks(LANES).enumerate() {
            let products = &mut products[..numbers.len().next_multiple_of(ROWS)];
            targets.multiply(&self.lanes, block * LANES, products);
            found.offer(products, numbers, block * LANES);
        }
        found
    }

    /// For each block of 32 rows of `tile`, finds the `count` nearest of all its rows. A product is computed once,
    /// and serves both its rows.
    pub fn nearest_within(&mut self, tile: &Tile, count: usize) -> &[Nearest] {
        assert!(count <= tile.len() && tile.len() <= ROWS_MAX);
        let blocks = || tile.numbers.chunks(LANES).enumerate();
        self.found
            .resize_with(self.found.len().max(blocks().len()), Nearest::default);
        let mut products = [Line([0; LANES]); LANES];
        let mut mirrored = products;
        for (block, own) in blocks() {
            let positions = block * LANES..block * LANES + own.len();
            self.found[block].reset(tile, positions, count);
        }
        // Only the last block can be short. It is the rows of the products, so that its empty lanes cost nothing.
        for (block, own) in blocks() {
            self.lanes
                .load(tile, block * LANES..block * LANES + own.len());
            for (later, theirs) in blocks().skip(block) {
                let rows = theirs.len().next_multiple_of(ROWS);
                tile.multiply(&self.lanes, later * LANES, &mut products[..rows]);
                self.found[block].offer(&products, theirs, later * LANES);
                if later > block {
                    transpose(&products.each_ref().map(|line| &line.0[..]), &mut mirrored);
                    self.found[later].offer(&mirrored, own, block * LANES);
                }
            }
        }
        &self.found[..blocks().len()]
    }
}

/// Passes the distance of each row down a sorted column of `COUNT` keys in every lane, with no branch.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn keep_least<const COUNT: usize>(
    found: &mut Nearest,
    products: &[Line<i32>],
    rows: &[RowNumbers],
    first: usize,
) {
    let mut columns: [[i32; LANES]; COUNT] =
        *found.keys.first_chunk().expect("there are that many");
    for ((products, row), position) in products.iter().zip(rows).zip(first as i32..) {
        let term = row.term - row.error;
        for lane in 0..LANES {
            let product = products.0[lane] as f32 * row.scale;
            let bits = (found.terms[lane] + term + found.weights[lane] * product)
                .to_bits()
                .cast_signed();
            // This makes the bit patterns of negative floats sort as their values do.
            let ordered = bits ^ (bits >> 31 & i32::MAX);
            let mut key = ordered & !(ROWS_MAX as i32 - 1) | position;
            for keys in &mut columns {
                (keys[lane], key) = (keys[lane].min(key), keys[lane].max(key));
            }
        }
    }
    found.keys.copy_from_slice(&columns);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_find_the_nearest_rows() {
        let mut random = fastrand::Rng::with_seed(1);
        for rows in [2, 31, 32, 70, 128] {
            // Each row of the first half is near the same row of the second.
            let pairs = Vec::from_iter((0..rows / 2).map(|_| [(); 40].map(|()| random.f32())));
            let mut tile = Tile::new(40);
            tile.reset(&[0.5; 40]);
            for shift in [0.0, 0.1] {
                pairs
                    .iter()
                    .for_each(|point| tile.push_point(&point.map(|value| value + shift)));
            }
            let mut finder = Finder::default();
            for position in 0..tile.len() {
                let expected = [position, (position + pairs.len()) % tile.len()];
                let within = &finder.nearest_within(&tile, 2)[position / LANES];
                assert!(within.of(position % LANES).take(2).eq(expected));
                let alone = finder.nearest((&tile, position..position + 1), (&tile, tile.len()), 2);
                assert!(alone.of(0).take(2).eq(expected));
            }
        }
    }
}
