//! Merges the partitions' best documents, and fuses several sides by their reciprocal ranks.
//!
//! 1. Each side takes its best documents from the whole collection.
//! 2. Each side ranks the union of those from 1. Equal scores share a rank, and the next rank is one more.
//! 3. A document's score is the sum of `weight / (60 + rank)`. A negative weight reverses its side's order
//!    in step 2, and counts as its absolute value.

use std::cmp::Ordering;

use super::sides::{ScoredDocument, SideScore};

const RANK_OFFSET: f64 = 60.0;

#[derive(Debug)]
pub(crate) struct RankedDocument {
    /// The position of its partition in the [fan-out](crate::query::fan_out::FanOut).
    pub partition: usize,
    pub number: u64,
    pub ordinal: u64,
    pub score: f64,
    /// Its score by each side, if it has one.
    pub sides: Vec<Option<SideScore>>,
}

impl RankedDocument {
    /// Higher is better.
    fn merit(&self, side: usize) -> f64 {
        self.sides[side].map_or(f64::NEG_INFINITY, |score| score.merit)
    }
}

fn sort_by(documents: &mut [RankedDocument], merit: impl Fn(&RankedDocument) -> f64) {
    documents.sort_unstable_by(|a, b| match merit(b).total_cmp(&merit(a)) {
        Ordering::Equal => a.ordinal.cmp(&b.ordinal),
        order => order,
    });
}

/// The documents that are among the best `depth` of some side, best first, and whether every side has
/// given all that it has. With no `weights`, there is one side. Unless it `ranks_all`, a side adds nothing for a
/// document that has no score by it.
pub(super) fn rank(
    responses: Vec<Vec<ScoredDocument>>,
    weights: &[f64],
    depth: usize,
    ranks_all: bool,
) -> (Vec<RankedDocument>, bool) {
    let mut documents = Vec::with_capacity(responses.iter().map(Vec::len).sum());
    for (partition, response) in responses.into_iter().enumerate() {
        documents.extend(response.into_iter().map(|scored| RankedDocument {
            partition,
            number: scored.number,
            ordinal: scored.ordinal,
            score: 0.0,
            sides: scored.sides,
        }));
    }
    if weights.is_empty() {
        (documents.iter_mut()).for_each(|document| document.score = document.merit(0));
        sort_by(&mut documents, |document| document.score);
        let is_complete = documents.len() < depth;
        documents.truncate(depth);
        return (documents, is_complete);
    }

    let mut chosen = roaring::RoaringTreemap::new();
    let mut is_complete = true;
    // A search's side with a weight of 0 would only add documents that score 0.
    for side in (0..weights.len()).filter(|&side| ranks_all || weights[side] != 0.0) {
        sort_by(&mut documents, |document| document.merit(side));
        let scored = documents.partition_point(|document| document.merit(side).is_finite());
        is_complete &= scored < depth;
        chosen.extend(
            documents[..scored.min(depth)]
                .iter()
                .map(|document| document.ordinal),
        );
    }
    documents.retain(|document| chosen.contains(document.ordinal));
    for (side, weight) in weights.iter().enumerate() {
        let sign = if *weight < 0.0 { -1.0 } else { 1.0 };
        sort_by(&mut documents, |document| {
            document.sides[side].map_or(f64::NEG_INFINITY, |score| sign * score.merit)
        });
        let ties = documents.chunk_by_mut(|a, b| a.merit(side) == b.merit(side));
        let ties = ties.filter(|tied| ranks_all || tied[0].sides[side].is_some());
        for (tied, rank) in ties.zip(1_u32..) {
            let part = weight.abs() / (RANK_OFFSET + f64::from(rank));
            tied.iter_mut().for_each(|document| document.score += part);
        }
    }
    sort_by(&mut documents, |document| document.score);
    (documents, is_complete)
}
