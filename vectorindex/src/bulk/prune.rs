//! RobustPrune, which compares each neighbour that it keeps with 32 later candidates at a time.

use multiversion::multiversion;

use super::clusters::Source;
use super::kernel::{LANES, Line};
use super::members::Row;
use super::tile::{Lanes, PRODUCT_WEIGHT, RowNumbers, Tile};
use crate::IndexOptions;
use crate::quantizer::without_code_errors;

/// Only this many of the nearest candidates can become neighbours, unless the degree or the build list is large.
const CONSIDERED_MIN: usize = 96;
/// As in the `diskann` crate, it applies to squared distances.
const ALPHA: f32 = 1.2;

/// One thread's buffers for pruning.
pub(super) struct Pruner {
    considered: usize,
    point: Vec<f32>,
    decoded: Tile,
    /// Each candidate's distance from the row, and its position in `decoded`, nearest first.
    order: Vec<(f32, u32)>,
    /// It never shrinks, so that the blocks keep their buffers.
    blocks: Vec<Block>,
}

/// Up to 32 consecutive candidates, in order of distance.
#[derive(Default)]
struct Block {
    lanes: Lanes,
    weights: [f32; LANES],
    terms: [f32; LANES],
    errors: [f32; LANES],
    distances: [f32; LANES],
    /// The greatest factor by which a neighbour is nearer to the candidate than the row is.
    occlusion: [f32; LANES],
}

impl Pruner {
    pub fn new(dimensions: usize, options: &IndexOptions) -> Self {
        Self {
            considered: CONSIDERED_MIN.max(options.build_list_size),
            point: vec![0.0; dimensions],
            decoded: Tile::new(dimensions),
            order: Vec::new(),
            blocks: Vec::new(),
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
        self.order.truncate(self.considered.max(2 * degree));
        self.load_blocks();
        let blocks = &mut self.blocks[..self.order.len().div_ceil(LANES)];
        let mut products = [Line([0; LANES])];
        let end = kept.len() + degree;
        // The first pass keeps only what Vamana's strictest rule keeps. The second fills the list.
        for alpha in [1.0, ALPHA] {
            for (at, &(_, position)) in self.order.iter().enumerate() {
                let occlusion = &mut blocks[at / LANES].occlusion[at % LANES];
                if *occlusion > alpha {
                    continue;
                }
                *occlusion = f32::INFINITY;
                kept.push(candidates[position as usize]);
                if kept.len() == end {
                    return;
                }
                let numbers = self.decoded.numbers[position as usize];
                for (number, block) in blocks.iter_mut().enumerate().skip((at + 1) / LANES) {
                    self.decoded
                        .multiply(&block.lanes, position as usize, &mut products);
                    let first_later = (at + 1).saturating_sub(number * LANES) as u32;
                    occlude(block, &products[0], first_later, numbers);
                }
            }
        }
    }

    fn load_blocks(&mut self) {
        let count = self.order.len().div_ceil(LANES);
        self.blocks
            .resize_with(self.blocks.len().max(count), Block::default);
        for (block, order) in self.blocks.iter_mut().zip(self.order.chunks(LANES)) {
            let positions = order.iter().map(|&(_, position)| position as usize);
            block.lanes.load(&self.decoded, positions);
            block.occlusion = [0.0; LANES];
            for (lane, &(distance, position)) in order.iter().enumerate() {
                let numbers = self.decoded.numbers[position as usize];
                block.weights[lane] = PRODUCT_WEIGHT * numbers.scale;
                block.terms[lane] = numbers.term;
                block.errors[lane] = numbers.error;
                block.distances[lane] = distance;
            }
        }
    }
}

/// Raises the occlusion of the candidates from the lane `first_later` on, by a neighbour that has these `products`
/// with them, and these `numbers`.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn occlude(block: &mut Block, products: &Line<i32>, first_later: u32, numbers: RowNumbers) {
    for (lane, &product) in products.0.iter().enumerate() {
        let product = product as f32 * numbers.scale;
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
