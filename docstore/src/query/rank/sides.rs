//! Finds and scores one partition's best documents for each side of a ranking.

use std::borrow::Cow;
use std::collections::BTreeMap;

use chainleaf_vectorindex::DocumentId;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::RankedQuery;
use super::requests::Weights;
use super::text_side::{Field, TextSide};
use crate::index::property::reader::Candidates;
use crate::index::text::lists::KeptLists;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::query::execute::{search, statement};
use crate::query::plan::needs::Needs;
use crate::query::plan::predicate::{Deadline, Predicate};
use crate::query::plan::target::VectorSearch;
use crate::query::plan::vector_search::{Position, nearest};
use crate::query::sql::expr::{Distance, Expr, Operator};
use crate::text::bm25::{Points, Statistics, score_of};
use crate::text::clause::Argument;
use crate::{Error, Metric, Result, Search};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SideScore {
    pub score: f32,
    /// The score, converted so that higher is better. It is finite.
    pub merit: f64,
}

impl SideScore {
    fn of_text(points: Points) -> Self {
        let merit = score_of(points);
        Self {
            score: merit as f32,
            merit,
        }
    }

    fn of_vector(metric: Metric, score: f32) -> Self {
        // Adding zero makes -0 and 0 tie.
        let merit = -f64::from(metric.rank(score).clamp(f32::MIN, f32::MAX)) + 0.0;
        Self { score, merit }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ScoredDocument {
    pub number: u64,
    pub ordinal: u64,
    /// It has no score by a vector that it lacks. If it has none of the terms, its score by text is 0 in SQL, and
    /// is missing in a search.
    pub sides: Vec<Option<SideScore>>,
}

enum Side<'a> {
    Text(TextSide<'a>),
    /// A call of `VectorDistance`, and the search for it if an index can perform that.
    Vector(Cow<'a, Expr>, Option<VectorSearch<'a>>),
}

/// A ranked query, as it applies to one partition.
pub(super) struct Sides<'a> {
    reader: &'a PartitionReader<'a>,
    sides: Vec<Side<'a>>,
    predicate: Predicate<'a>,
    ranks_all: bool,
}

impl RankedQuery {
    /// Whether a side also ranks the documents that it does not match, after all the others. SQL does, as in
    /// Cosmos DB. A search does not, because a rare word would then count for almost nothing in a fusion:
    /// the documents that lack it would rank second.
    pub(super) fn ranks_all(&self) -> bool {
        matches!(self, Self::Sql(_))
    }

    pub(super) fn conditions(&self) -> Result<Vec<&Expr>> {
        match self {
            Self::Sql(sql) => Ok(statement::conditions(sql.statement.innermost())),
            Self::Search(search) => search.conditions(),
        }
    }
}

impl<'a> Sides<'a> {
    pub fn new(reader: &'a PartitionReader<'a>, query: &'a RankedQuery) -> Result<Self> {
        let conditions = query.conditions()?;
        let sides = match query {
            RankedQuery::Search(search) => Self::of_search(reader, search)?,
            RankedQuery::Sql(sql) => {
                let functions = sql
                    .statement
                    .innermost()
                    .rank()
                    .map_or(&[][..], |(_, functions)| functions);
                let side = |(at, function): (usize, &'a Expr)| match function.parts() {
                    Some((Operator::TextScore(arguments), [Expr::Path(steps)])) => {
                        Side::Text(TextSide {
                            arguments: Cow::Borrowed(arguments),
                            fields: vec![Field::new(reader, at.to_string(), steps.clone(), false)],
                        })
                    }
                    _ => Side::Vector(
                        Cow::Borrowed(function),
                        VectorSearch::of_call(reader, function, conditions.clone(), sql.method),
                    ),
                };
                functions.iter().enumerate().map(side).collect()
            }
        };
        Ok(Self {
            reader,
            ranks_all: query.ranks_all(),
            sides,
            predicate: Predicate::new(reader, conditions),
        })
    }

    /// The vector's side, if there is a vector, and then the text's.
    fn of_search(reader: &'a PartitionReader<'a>, search: &'a Search<'_>) -> Result<Vec<Side<'a>>> {
        let wanted = search.text_path.as_deref();
        let languages = &reader.indexes.languages;
        let paths = languages.iter().map(|(path, _)| path);
        let searched = paths
            .clone()
            .filter(|path| wanted.is_none_or(|wanted| path.as_str() == wanted));
        let fields = Vec::from_iter(searched.map(|path| {
            Field::new(
                reader,
                path.to_string(),
                path.to_steps(),
                search.settings.exact,
            )
        }));
        if fields.is_empty() {
            return Err(Error::NoSuchTextIndex {
                wanted: wanted.map(str::to_owned),
                indexed: paths.map(ToString::to_string).collect(),
            });
        }
        let mut sides = Vec::new();
        if search.settings.has_vector {
            // The search's bound is on the fused score.
            let target = VectorSearch {
                bounds: Vec::new(),
                ..search::target(reader, search)?
            };
            let call = Distance {
                query: Some(search.vector.to_vec()),
                ..Distance::default()
            };
            let path = Expr::Path(target.index.path.to_steps());
            let distance = Expr::apply(Operator::Distance(call.into()), vec![path]);
            sides.push(Side::Vector(Cow::Owned(distance), Some(target)));
        }
        let words = Argument::Words(search.text.as_deref().unwrap_or_default().to_owned());
        sides.push(Side::Text(TextSide {
            arguments: Cow::Owned(vec![words]),
            fields,
        }));
        Ok(sides)
    }

    /// The name and the statistics of each text field.
    pub fn statistics(&self, kept: &mut KeptLists) -> Result<Vec<(String, Statistics)>> {
        let mut all = Vec::new();
        for side in &self.sides {
            if let Side::Text(text) = side {
                all.extend(text.statistics(self.reader, kept)?);
            }
        }
        Ok(all)
    }

    /// The documents that are among the best `depth` of some side.
    pub fn best(
        &self,
        weights: &Weights,
        depth: usize,
        kept: &KeptLists,
    ) -> Result<Vec<ScoredDocument>> {
        let is_searched = |side: &Side<'_>| matches!(side, Side::Vector(_, Some(_)));
        let candidates = match self.sides.iter().all(is_searched) {
            true => Candidates::default(),
            false => self.predicate.candidates()?,
        };
        let mut scores = BTreeMap::<u64, Vec<Option<SideScore>>>::new();
        for (at, side) in self.sides.iter().enumerate() {
            let best = match side {
                Side::Text(text) => self.best_by_text(text, weights, &candidates, depth, kept)?,
                Side::Vector(_, Some(target)) => self.search(target, depth)?,
                Side::Vector(distance, None) => self.scan(distance, &candidates, depth)?,
            };
            for (number, score) in best {
                scores
                    .entry(number)
                    .or_insert_with(|| vec![None; self.sides.len()])[at] = Some(score);
            }
        }
        for (at, side) in self.sides.iter().enumerate() {
            let unscored = scores.iter().filter(|(_, sides)| sides[at].is_none());
            let unscored = RoaringTreemap::from_iter(unscored.map(|(&number, _)| number));
            for (number, score) in self.score(side, unscored, weights, kept)? {
                scores
                    .entry(number)
                    .and_modify(|sides| sides[at] = Some(score));
            }
        }
        let numbers = Vec::from_iter(scores.keys().copied().map(DocumentId));
        let scored = scores.into_iter().zip(self.reader.ordinals(&numbers)?);
        Ok(scored
            .map(|((number, sides), ordinal)| ScoredDocument {
                number,
                ordinal,
                sides,
            })
            .collect())
    }

    fn best_by_text(
        &self,
        text: &TextSide<'_>,
        weights: &Weights,
        candidates: &Candidates,
        depth: usize,
        kept: &KeptLists,
    ) -> Result<Vec<(u64, SideScore)>> {
        let mut best = text.best(
            self.reader,
            weights,
            &self.predicate,
            candidates,
            depth,
            kept,
        )?;
        if self.ranks_all && best.len() < depth {
            let matches = RoaringTreemap::from_iter(best.iter().map(|&(number, _)| number));
            self.predicate
                .each(candidates, 0, Deadline::default(), |document| {
                    best.extend(
                        (!matches.contains(document.number.0)).then_some((document.number.0, 0)),
                    );
                    Ok(best.len() == depth)
                })?;
        }
        Ok(best
            .into_iter()
            .map(|(number, points)| (number, SideScore::of_text(points)))
            .collect())
    }

    fn search(&self, target: &VectorSearch<'_>, depth: usize) -> Result<Vec<(u64, SideScore)>> {
        let query = target.query(depth);
        let (best, _) = nearest(
            self.reader,
            target,
            &query,
            Position::default(),
            Deadline::default(),
        )?;
        let metric = target.index.options().metric;
        Ok(best
            .iter()
            .map(|row| (row.number.0, SideScore::of_vector(metric, row.score)))
            .collect())
    }

    /// The best documents by a distance that no index has.
    fn scan(
        &self,
        distance: &Expr,
        candidates: &Candidates,
        depth: usize,
    ) -> Result<Vec<(u64, SideScore)>> {
        let needs = Needs::of(&self.reader.indexes, [distance]);
        let mut best = Vec::new();
        let trim = |best: &mut Vec<(u64, SideScore)>| {
            best.sort_by(|a, b| b.1.merit.total_cmp(&a.1.merit));
            best.truncate(depth);
        };
        self.predicate
            .each(candidates, 0, Deadline::default(), |document| {
                best.extend(self.measure(distance, &needs, document)?);
                if best.len() / 2 > depth {
                    trim(&mut best);
                }
                Ok(false)
            })?;
        trim(&mut best);
        Ok(best)
    }

    fn measure(
        &self,
        distance: &Expr,
        needs: &Needs<'_>,
        document: StoredDocument,
    ) -> Result<Option<(u64, SideScore)>> {
        let number = document.number.0;
        needs.load(self.reader, document)?.evaluate(|scope| {
            let (metric, score) = scope.vector_score(distance)?;
            Some((number, SideScore::of_vector(metric, score)))
        })
    }

    /// The scores by `side` of documents that other sides found.
    fn score(
        &self,
        side: &Side<'_>,
        numbers: RoaringTreemap,
        weights: &Weights,
        kept: &KeptLists,
    ) -> Result<Vec<(u64, SideScore)>> {
        let mut scores = Vec::new();
        match side {
            _ if numbers.is_empty() => {}
            Side::Text(text) => {
                if self.ranks_all {
                    scores.extend(numbers.iter().map(|number| (number, SideScore::of_text(0))));
                }
                let count = numbers.len() as usize;
                let candidates = Candidates::of(numbers, true);
                let matches = text.best(
                    self.reader,
                    weights,
                    &self.predicate,
                    &candidates,
                    count,
                    kept,
                )?;
                scores.extend(
                    matches
                        .into_iter()
                        .map(|(number, points)| (number, SideScore::of_text(points))),
                );
            }
            Side::Vector(distance, _) => {
                let needs = Needs::of(&self.reader.indexes, [&**distance]);
                for document in self.reader.in_groups(numbers.iter().map(DocumentId)) {
                    scores.extend(self.measure(distance, &needs, document?)?);
                }
            }
        }
        Ok(scores)
    }
}
