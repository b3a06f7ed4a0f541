//! Finds the documents with the highest BM25 scores, by block-max MaxScore.
//!
//! It goes a bucket at a time, and within a bucket a list at a time, starting with the list that can give the
//! most. The *threshold* is the score that a document must beat to be among the best.
//!
//! 1. A document is a *candidate* while its score so far, plus the most that the remaining lists can give,
//!    is above the threshold.
//! 2. A block that cannot make a new candidate is not decoded. The existing candidates are looked up in it,
//!    if its bound could keep them candidates.
//! 3. A document that was dropped can become a candidate again in a later list, with too low a score. That
//!    is harmless, since even its true score does not beat the threshold.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use roaring::RoaringTreemap;

use super::lists::{List, Posting};
use super::posting::{self, BUCKET_BITS, Block};
use crate::Result;
use crate::partition::reader::PartitionReader;
use crate::text::bm25::{Points, Weight};

/// If a filter leaves no more documents of a bucket than this, they are the only candidates.
const SEEDS_MAX: usize = 256;

/// The best documents so far. In a tie, the lower number is better.
pub(crate) struct Best {
    k: usize,
    /// The worst is on top.
    heap: BinaryHeap<(Reverse<Points>, u64)>,
}

impl Best {
    pub fn new(k: usize) -> Self {
        Self {
            k,
            heap: BinaryHeap::new(),
        }
    }

    fn is_full(&self) -> bool {
        self.heap.len() >= self.k
    }

    /// The score to beat, for a document whose number is higher than any that was offered.
    fn threshold(&self) -> Points {
        match self.heap.peek() {
            _ if !self.is_full() => 0,
            Some((Reverse(points), _)) => *points,
            None => Points::MAX,
        }
    }

    pub fn wants(&self, number: u64, points: Points) -> bool {
        let is_better = |worst: &(Reverse<Points>, u64)| (Reverse(points), number) < *worst;
        points > 0 && (!self.is_full() || self.heap.peek().is_some_and(is_better))
    }

    /// Takes a document that it [wants](Self::wants).
    pub fn push(&mut self, number: u64, points: Points) {
        if self.is_full() {
            self.heap.pop();
        }
        self.heap.push((Reverse(points), number));
    }

    /// Each document's number and score, best first.
    pub fn finish(self) -> Vec<(u64, Points)> {
        let sorted = self.heap.into_sorted_vec().into_iter();
        sorted
            .map(|(Reverse(points), number)| (number, points))
            .collect()
    }
}

/// The documents that a search may return.
#[derive(Clone, Copy)]
pub(crate) struct Allowed<'a> {
    /// `None` is every document.
    pub rows: Option<&'a RoaringTreemap>,
    /// A further test, which is slow. It is asked only about a document that would be among the best.
    pub test: Option<&'a dyn Fn(u64) -> Result<bool>>,
}

#[derive(Clone, Copy)]
struct Candidate {
    offset: u16,
    points: Points,
}

/// One list's blocks in the current bucket.
struct Scorer {
    weight: Weight,
    /// The highest bound of its blocks.
    bound: Points,
    blocks: std::ops::Range<usize>,
}

/// The `k` best documents, best first.
pub(crate) fn top_k(
    reader: &PartitionReader<'_>,
    lists: Vec<(List<'_>, Weight)>,
    allowed: Allowed<'_>,
    k: usize,
) -> Result<Vec<(u64, Points)>> {
    let mut search = TopK {
        reader,
        allowed,
        best: Best::new(k),
        candidates: Vec::new(),
        next: Vec::new(),
        scored: 0,
    };
    let mut lists = Vec::from_iter(
        lists
            .into_iter()
            .map(|(list, weight)| (list.peekable(), weight)),
    );
    let mut postings = Vec::new();
    // An error counts as bucket 0, so that it is taken at once.
    let bucket_of =
        |posting: &Result<Posting>| posting.as_ref().map_or(0, |posting| posting.bucket);
    while let Some(bucket) = (lists.iter_mut())
        .filter_map(|(list, _)| list.peek().map(bucket_of))
        .min()
    {
        postings.clear();
        for (list, weight) in &mut lists {
            if let Some(posting) = list.next_if(|posting| bucket_of(posting) == bucket) {
                postings.push((posting?, *weight));
            }
        }
        search.search_bucket(bucket, &postings)?;
    }
    reader.stats().scored_terms += search.scored;
    Ok(search.best.finish())
}

struct TopK<'a> {
    reader: &'a PartitionReader<'a>,
    allowed: Allowed<'a>,
    best: Best,
    /// In order of offset.
    candidates: Vec<Candidate>,
    /// The candidates after the list that is being read.
    next: Vec<Candidate>,
    /// How many entries of postings have been scored.
    scored: u64,
}

impl TopK<'_> {
    fn search_bucket(&mut self, bucket: u32, postings: &[(Posting, Weight)]) -> Result<()> {
        let is_seeded = self.seed(bucket);
        if is_seeded && self.candidates.is_empty() {
            return Ok(());
        }
        let mut blocks = Vec::new();
        let mut scorers = Vec::with_capacity(postings.len());
        for (posting, weight) in postings {
            let start = blocks.len();
            for block in posting.blocks(self.reader)? {
                let block = block.ok_or_else(|| Posting::malformed(self.reader))?;
                blocks.push((block, weight.points(block.count_max, block.length_min())));
            }
            scorers.push(Scorer {
                weight: *weight,
                bound: blocks[start..]
                    .iter()
                    .map(|&(_, bound)| bound)
                    .max()
                    .unwrap_or(0),
                blocks: start..blocks.len(),
            });
        }
        scorers.sort_unstable_by_key(|scorer| Reverse(scorer.bound));

        let mut threshold = self.best.threshold();
        let mut remaining: Points = scorers.iter().map(|scorer| scorer.bound).sum();
        for scorer in scorers {
            if self.candidates.is_empty() && (is_seeded || remaining <= threshold) {
                return Ok(());
            }
            remaining -= scorer.bound;
            let floor = threshold - remaining;
            let admitting = (!is_seeded).then_some(bucket);
            self.add_list(&blocks[scorer.blocks], scorer.weight, floor, admitting);
            threshold = threshold.max(self.threshold_of_candidates());
        }
        self.offer_candidates(bucket)
    }

    /// Starts the bucket with the allowed documents as its candidates if they are few, and otherwise with
    /// none. Returns whether they were few.
    fn seed(&mut self, bucket: u32) -> bool {
        self.candidates.clear();
        let Some(rows) = self.allowed.rows else {
            return false;
        };
        let mut numbers = rows.iter();
        numbers.advance_to(posting::join(bucket, 0));
        let in_bucket = numbers.take_while(|number| number >> BUCKET_BITS == u64::from(bucket));
        self.candidates
            .extend(in_bucket.take(SEEDS_MAX + 1).map(|number| Candidate {
                offset: posting::split(number).1,
                points: 0,
            }));
        let is_few = self.candidates.len() <= SEEDS_MAX;
        if !is_few {
            self.candidates.clear();
        }
        is_few
    }

    /// Adds one list's scores, and keeps the candidates that are then above `floor`. If `admitting` has
    /// the bucket, the list's other documents can become candidates.
    fn add_list(
        &mut self,
        blocks: &[(Block<'_>, Points)],
        weight: Weight,
        floor: Points,
        admitting: Option<u32>,
    ) {
        let next = &mut self.next;
        next.clear();
        let mut keep = |offset, points| {
            if points > floor {
                next.push(Candidate { offset, points });
            }
        };
        let mut old = &self.candidates[..];
        for &(block, bound) in blocks {
            let Some(bucket) = admitting.filter(|_| bound > floor) else {
                while let [candidate, later @ ..] = old
                    && candidate.offset <= block.last_offset()
                {
                    old = later;
                    if candidate.points + bound > floor {
                        let found = block.find(candidate.offset);
                        self.scored += u64::from(found.is_some());
                        let more =
                            found.map_or(0, |found| weight.points(found.count, found.length));
                        keep(candidate.offset, candidate.points + more);
                    }
                }
                continue;
            };
            self.scored += block.iter().len() as u64;
            for document in block.iter() {
                while let [candidate, later @ ..] = old
                    && candidate.offset < document.offset
                {
                    old = later;
                    keep(candidate.offset, candidate.points);
                }
                let points = weight.points(document.count, document.length);
                if let [candidate, later @ ..] = old
                    && candidate.offset == document.offset
                {
                    old = later;
                    keep(candidate.offset, candidate.points + points);
                } else if points > floor
                    && (self.allowed.rows)
                        .is_none_or(|rows| rows.contains(posting::join(bucket, document.offset)))
                {
                    keep(document.offset, points);
                }
            }
        }
        old.iter()
            .for_each(|candidate| keep(candidate.offset, candidate.points));
        std::mem::swap(&mut self.candidates, &mut self.next);
    }

    /// Until `k` documents have been found, the scores so far give a threshold: `k` candidates beat it.
    fn threshold_of_candidates(&mut self) -> Points {
        let k = self.best.k;
        if self.best.is_full() || self.allowed.test.is_some() || self.candidates.len() <= k {
            return 0;
        }
        self.next.clone_from(&self.candidates);
        let (_, kth, _) =
            (self.next).select_nth_unstable_by_key(k - 1, |candidate| Reverse(candidate.points));
        kth.points - 1
    }

    fn offer_candidates(&mut self, bucket: u32) -> Result<()> {
        if self.allowed.test.is_some() {
            (self.candidates)
                .sort_unstable_by_key(|candidate| (Reverse(candidate.points), candidate.offset));
        }
        for candidate in &self.candidates {
            let number = posting::join(bucket, candidate.offset);
            if self.best.wants(number, candidate.points)
                && self.allowed.test.map_or(Ok(true), |test| test(number))?
            {
                self.best.push(number, candidate.points);
            }
        }
        Ok(())
    }
}
