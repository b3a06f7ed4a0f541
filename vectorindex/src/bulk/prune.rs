//! RobustPrune, on one matrix of the distances between a row's candidates.

use multiversion::multiversion;

use super::clusters::Source;
use super::kernel::{LANES, Products, ROWS};
use super::members::Row;
use super::tile::{Lanes, PRODUCT_WEIGHT, RowNumbers, Tile};
use crate::quantizer::without_code_errors;

/// Only this many of the nearest candidates can become neighbours, unless the degree is large.
const CONSIDERED_MIN: usize = 96;
/// As in the `diskann` crate, it applies to squared distances.
const ALPHA: f32 = 1.2;

/// One thread's buffers for pruning.
pub(super) struct Pruner {
    point: Vec<f32>,
    decoded: Tile,
    sorted: Tile,
    lanes: Lanes,
    /// Each candidate's distance from the row, and its position in `decoded`, nearest first.
    order: Vec<(f32, u32)>,
    blocks: Vec<Block>,
    products: Vec<Products>,
}

/// Up to 32 consecutive candidates, in order of distance.
#[derive(Clone)]
struct Block {
    /// Where the products of this block with itself and the earlier candidates start.
    products_start: usize,
    weights: [f32; LANES],
    terms: [f32; LANES],
    errors: [f32; LANES],
    distances: [f32; LANES],
    /// The greatest factor by which a neighbour is nearer to the candidate than the row is.
    occlusion: [f32; LANES],
}

impl Pruner {
    pub fn new(dimensions: usize) -> Self {
        Self {
            point: vec![0.0; dimensions],
            decoded: Tile::new(dimensions),
            sorted: Tile::new(dimensions),
            lanes: Lanes::default(),
            order: Vec::new(),
            blocks: Vec::new(),
            products: Vec::new(),
        }
    }

    /// Measures the distance from `row` to each of `candidates`, and returns those, nearest first.
    pub fn rank<'a>(
        &'a mut self,
        source: Source<'_>,
        row: Row,
        candidates: &'a [Row],
    ) -> impl Iterator<Item = (f32, Row)> + 'a {
        let error = source.decode(row, &mut self.point);
        self.decoded.reset(&self.point);
        source.push(&mut self.decoded, candidates.iter().copied());
        let distance =
            |numbers: &RowNumbers| without_code_errors(numbers.term, numbers.error + error);
        self.order.clear();
        self.order
            .extend(self.decoded.numbers.iter().map(distance).zip(0..));
        self.order.sort_unstable_by_key(|&(distance, position)| {
            let bits = distance.to_bits().cast_signed();
            i64::from(bits ^ (bits >> 31 & i32::MAX)) << 32 | i64::from(position)
        });
        self.order
            .iter()
            .map(|&(distance, position)| (distance, candidates[position as usize]))
    }

    /// Adds to `kept` up to `degree` of the `candidates` that were last [ranked](Self::rank). A candidate is
    /// left out if a nearer one that is kept lies on the way to it.
    pub fn select(&mut self, candidates: &[Row], degree: usize, kept: &mut Vec<Row>) {
        self.order.truncate(CONSIDERED_MIN.max(2 * degree));
        self.multiply();
        let end = kept.len() + degree;
        // The first pass keeps only what Vamana's strictest rule keeps. The second fills the list.
        for alpha in [1.0, ALPHA] {
            for (at, &(_, position)) in self.order.iter().enumerate() {
                let occlusion = &mut self.blocks[at / LANES].occlusion[at % LANES];
                if *occlusion > alpha {
                    continue;
                }
                *occlusion = f32::INFINITY;
                kept.push(candidates[position as usize]);
                if kept.len() == end {
                    return;
                }
                occlude(
                    &mut self.blocks,
                    &self.products,
                    at,
                    self.sorted.numbers[at],
                );
            }
        }
    }

    /// Computes the product of each candidate with those before it.
    fn multiply(&mut self) {
        self.sorted.select(
            &self.decoded,
            self.order.iter().map(|&(_, position)| position as usize),
        );
        self.blocks.clear();
        let mut products_start = 0;
        for (order, first) in self.order.chunks(LANES).zip((0..).step_by(LANES)) {
            let end = first + order.len();
            let products_end = products_start + end.next_multiple_of(ROWS);
            if self.products.len() < products_end {
                self.products.resize(products_end, Products([0; LANES]));
            }
            self.lanes.load(&self.sorted, first..end);
            self.sorted.multiply(
                &self.lanes,
                0,
                &mut self.products[products_start..products_end],
            );
            let mut block = Block {
                products_start,
                weights: [0.0; LANES],
                terms: [0.0; LANES],
                errors: [0.0; LANES],
                distances: [0.0; LANES],
                occlusion: [0.0; LANES],
            };
            for (lane, (numbers, &(distance, _))) in
                self.sorted.numbers[first..].iter().zip(order).enumerate()
            {
                block.weights[lane] = PRODUCT_WEIGHT * numbers.scale;
                block.terms[lane] = numbers.term;
                block.errors[lane] = numbers.error;
                block.distances[lane] = distance;
            }
            self.blocks.push(block);
            products_start = products_end;
        }
    }
}

/// Raises the occlusion of the candidates after the one at `kept`, which has these `numbers`.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn occlude(blocks: &mut [Block], products: &[Products], kept: usize, numbers: RowNumbers) {
    for (number, block) in blocks.iter_mut().enumerate().skip(kept / LANES) {
        let products = &products[block.products_start + kept].0;
        let first_later = (kept + 1).saturating_sub(number * LANES) as u32;
        for (lane, product) in products.iter().enumerate() {
            let product = (product - numbers.bias) as f32 * numbers.scale;
            let between = block.terms[lane] + numbers.term + block.weights[lane] * product;
            let over = block.distances[lane];
            let under = without_code_errors(between, block.errors[lane] + numbers.error);
            let factor = match (under > 0.0, over >= under) {
                (true, _) => over / under,
                (false, true) => f32::INFINITY,
                (false, false) => 0.0,
            };
            let is_raised = lane as u32 >= first_later && factor > block.occlusion[lane];
            block.occlusion[lane] = if is_raised {
                factor
            } else {
                block.occlusion[lane]
            };
        }
    }
}
