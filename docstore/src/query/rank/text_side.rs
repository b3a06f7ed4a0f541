//! One partition's part of a BM25 score: from its text indexes, or else by analysing every document.
//!
//! The second way is also the reference that the first is tested against.

use std::borrow::Cow;

use chainleaf_vectorindex::DocumentId;

use super::requests::Weights;
use crate::index::property::reader::Candidates;
use crate::index::text::TextIndex;
use crate::index::text::lists::KeptLists;
use crate::index::text::top_k::{Allowed, Best, top_k};
use crate::partition::reader::PartitionReader;
use crate::query::plan::predicate::{Deadline, Predicate};
use crate::query::sql::eval::follow;
use crate::query::sql::expr::Step;
use crate::text::bm25::{Points, Statistics, Weight};
use crate::text::clause::{Argument, Clause, NearTerms};
use crate::text::matcher::Matcher;
use crate::text::terms::Terms;
use crate::{Language, Result, TextPlan};

/// The sum of a query's scores at one or more paths.
pub(super) struct TextSide<'a> {
    pub arguments: Cow<'a, [Argument]>,
    pub fields: Vec<Field<'a>>,
}

/// The text at one path.
pub(super) struct Field<'a> {
    /// Identifies it in every partition.
    name: String,
    steps: Vec<Step>,
    language: Language,
    /// `None` if the documents must be analysed.
    index: Option<&'a TextIndex>,
}

impl<'a> Field<'a> {
    /// With `is_exhaustive`, an index gives only the language.
    pub fn new(
        reader: &'a PartitionReader<'a>,
        name: String,
        steps: Vec<Step>,
        is_exhaustive: bool,
    ) -> Self {
        let index = reader
            .indexes
            .text_indexes()
            .find(|index| index.path.is(&steps));
        Self {
            name,
            steps,
            language: index.map_or(Language::default(), |index| index.language),
            index: index.filter(|&index| !is_exhaustive && reader.indexes.is_ready(index)),
        }
    }

    fn weights<'w>(&self, weights: &'w Weights) -> &'w [(Clause, Weight)] {
        let own = weights.iter().find(|(name, _)| *name == self.name);
        own.map_or(&[], |(_, weights)| weights)
    }

    fn statistics(
        &self,
        reader: &PartitionReader<'_>,
        arguments: &[Argument],
        kept: &mut KeptLists,
    ) -> Result<Statistics> {
        let mut statistics = Statistics {
            clauses: Clause::all_of(arguments, self.language),
            ..Statistics::default()
        };
        let mut fuzzy = Vec::new();
        for clause in &statistics.clauses {
            match clause {
                Clause::Fuzzy(term, edits) => fuzzy.push(NearTerms::new(term, *edits)),
                _ => drop(statistics.frequencies.insert(clause.clone(), 0)),
            }
        }
        let Some(index) = self.index else {
            return self.count_in_documents(reader, statistics, &fuzzy);
        };
        statistics.totals = index.totals(reader)?;
        for (clause, documents) in &mut statistics.frequencies {
            *documents = index.frequency(reader, clause, kept)?;
        }
        for near in &fuzzy {
            let terms = index.terms_near(reader, near)?.into_iter();
            (statistics.frequencies)
                .extend(terms.map(|(term, documents)| (Clause::Term(term), documents)));
        }
        Ok(statistics)
    }

    fn count_in_documents(
        &self,
        reader: &PartitionReader<'_>,
        mut statistics: Statistics,
        fuzzy: &[NearTerms],
    ) -> Result<Statistics> {
        if statistics.clauses.is_empty() {
            return Ok(statistics);
        }
        let matcher = Matcher::new(self.language, statistics.frequencies.keys());
        let mut near_terms = std::collections::BTreeMap::<Clause, u64>::new();
        for document in reader.scan(0..u64::MAX) {
            let body = document?.body;
            let Some((text, found)) =
                follow(&body, &self.steps).and_then(|text| Some((text, matcher.count(text)?)))
            else {
                continue;
            };
            statistics.totals.documents += 1;
            statistics.totals.words += u64::from(found.length);
            for (documents, count) in statistics.frequencies.values_mut().zip(found.counts) {
                *documents += u64::from(count > 0);
            }
            let terms = (!fuzzy.is_empty())
                .then(|| Terms::of(self.language, text))
                .flatten();
            for (term, _) in terms.iter().flat_map(Terms::iter) {
                if fuzzy.iter().any(|near| near.edits_to(term).is_some()) {
                    *near_terms.entry(Clause::Term(term.to_owned())).or_default() += 1;
                }
            }
        }
        statistics.frequencies.append(&mut near_terms);
        Ok(statistics)
    }
}

impl TextSide<'_> {
    pub fn statistics(
        &self,
        reader: &PartitionReader<'_>,
        kept: &mut KeptLists,
    ) -> Result<Vec<(String, Statistics)>> {
        let named = |field: &Field<'_>| {
            Ok((
                field.name.clone(),
                field.statistics(reader, &self.arguments, kept)?,
            ))
        };
        self.fields.iter().map(named).collect()
    }

    /// The best `k` of those `candidates` that have a term and pass `predicate`, best first.
    pub fn best(
        &self,
        reader: &PartitionReader<'_>,
        weights: &Weights,
        predicate: &Predicate<'_>,
        candidates: &Candidates,
        k: usize,
        kept: &KeptLists,
    ) -> Result<Vec<(u64, Points)>> {
        let indexes = self
            .fields
            .iter()
            .map(|field| Some((field.index?, field.weights(weights))));
        let Some(indexes) = indexes.collect::<Option<Vec<_>>>() else {
            return self.best_in_documents(reader, weights, predicate, candidates, k);
        };
        reader.stats().add_text_plan(TextPlan::Index);
        let mut lists = Vec::new();
        for (index, weights) in indexes {
            for (clause, weight) in weights {
                lists.push((index.list(reader, clause, kept)?, *weight));
            }
        }
        let test = |number| {
            let document = reader.documents(&[DocumentId(number)])?.pop();
            Ok(document
                .map(|document| predicate.apply(document))
                .transpose()?
                .flatten()
                .is_some())
        };
        let allowed = Allowed {
            rows: candidates.rows.as_ref(),
            test: (!candidates.exact).then_some(&test),
        };
        top_k(reader, lists, allowed, k)
    }

    fn best_in_documents(
        &self,
        reader: &PartitionReader<'_>,
        weights: &Weights,
        predicate: &Predicate<'_>,
        candidates: &Candidates,
        k: usize,
    ) -> Result<Vec<(u64, Points)>> {
        reader.stats().add_text_plan(TextPlan::AllDocuments);
        let scorers = Vec::from_iter(self.fields.iter().map(|field| {
            let weights = field.weights(weights);
            let matcher = Matcher::new(field.language, weights.iter().map(|(clause, _)| clause));
            (&field.steps, matcher, weights)
        }));
        if scorers.iter().all(|(_, _, weights)| weights.is_empty()) {
            return Ok(Vec::new());
        }
        let mut best = Best::new(k);
        predicate.each(candidates, 0, Deadline::default(), |document| {
            let mut points = 0;
            for (steps, matcher, weights) in &scorers {
                let Some(found) =
                    follow(&document.body, steps).and_then(|text| matcher.count(text))
                else {
                    continue;
                };
                for ((_, weight), count) in weights
                    .iter()
                    .zip(found.counts)
                    .filter(|&(_, count)| count > 0)
                {
                    points += weight.points(count, found.length);
                    reader.stats().scored_terms += 1;
                }
            }
            if best.wants(document.number.0, points) {
                best.push(document.number.0, points);
            }
            Ok(false)
        })?;
        Ok(best.finish())
    }
}
