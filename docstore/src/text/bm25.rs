//! BM25, with k1 = 1.2 and b = 0.75.
//!
//! A score is a sum with one part for each clause. The parts are whole numbers of a small unit, so the sum
//! does not depend on their order. Pruned and exhaustive scoring therefore agree to the last bit, and so do
//! their ties.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::clause::{Clause, NearTerms};

const K1: f64 = 1.2;
const B: f64 = 0.75;
/// A fuzzy term is scored as this many of the nearest terms.
const EXPANSIONS_MAX: usize = 10;

/// A score, in units of 2⁻³⁶. A document that has any clause scores at least 1.
pub(crate) type Points = i64;
const POINTS_PER_UNIT: f64 = (1_u64 << 36) as f64;

pub(crate) fn score_of(points: Points) -> f64 {
    points as f64 / POINTS_PER_UNIT
}

/// The documents that have text at one path, and the sum of their lengths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub documents: u64,
    pub words: u64,
}

/// What BM25 needs to know of the documents, for one query on one path.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Statistics {
    pub clauses: Vec<Clause>,
    pub totals: Totals,
    /// How many documents have each term and phrase, and each term that a fuzzy clause matches.
    pub frequencies: BTreeMap<Clause, u64>,
}

/// Scores the occurrences of one clause.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Weight {
    /// The score that a document approaches as its count rises.
    points_max: f64,
    per_word: f64,
}

impl Weight {
    /// The score for `count` occurrences in a text of `length` words. It rises with the count and falls
    /// with the length.
    #[inline]
    pub fn points(self, count: u32, length: u32) -> Points {
        let count = f64::from(count);
        let saturation = count / (count + K1 * (1.0 - B) + self.per_word * f64::from(length));
        (self.points_max * saturation) as Points + 1
    }
}

impl Statistics {
    /// Adds the statistics of another partition.
    pub fn add(&mut self, other: Self) {
        self.totals.documents += other.totals.documents;
        self.totals.words += other.totals.words;
        for (clause, documents) in other.frequencies {
            *self.frequencies.entry(clause).or_default() += documents;
        }
    }

    /// The weight of each term and phrase that some document has.
    pub fn weights(&self) -> Vec<(Clause, Weight)> {
        let mut idfs = BTreeMap::<&Clause, f64>::new();
        for clause in &self.clauses {
            if let Clause::Fuzzy(term, edits) = clause {
                for (near, idf) in self.expand(&NearTerms::new(term, *edits)) {
                    *idfs.entry(near).or_default() += idf;
                }
            } else if let Some(&documents @ 1..) = self.frequencies.get(clause) {
                *idfs.entry(clause).or_default() += self.idf(documents);
            }
        }
        let mean_length = self.totals.words.max(1) as f64 / self.totals.documents.max(1) as f64;
        let weight = |idf: f64| Weight {
            points_max: idf * (K1 + 1.0) * POINTS_PER_UNIT,
            per_word: K1 * B / mean_length,
        };
        (idfs.into_iter())
            .map(|(clause, idf)| (clause.clone(), weight(idf)))
            .collect()
    }

    fn idf(&self, documents: u64) -> f64 {
        let others = self.totals.documents.saturating_sub(documents);
        ((others as f64 + 0.5) / (documents as f64 + 0.5)).ln_1p()
    }

    /// The terms that stand for a fuzzy one. All get the idf of the most frequent, so that a rare
    /// misspelling does not outrank the word itself. That is divided by 1 plus the number of edits.
    fn expand(&self, near: &NearTerms) -> impl Iterator<Item = (&Clause, f64)> {
        let mut terms = Vec::from_iter(self.frequencies.iter().filter_map(
            |(clause, &documents)| match clause {
                Clause::Term(term) if documents > 0 => {
                    Some((near.edits_to(term)?, Reverse(documents), clause))
                }
                _ => None,
            },
        ));
        terms.sort_unstable();
        terms.truncate(EXPANSIONS_MAX);
        let idf = self.idf(
            terms
                .iter()
                .map(|(_, documents, _)| documents.0)
                .max()
                .unwrap_or(0),
        );
        (terms.into_iter()).map(move |(edits, _, clause)| (clause, idf / f64::from(1 + edits)))
    }
}
