//! Vector search over documents.

mod cursor;
mod planner;
mod subset;
mod target;

use std::borrow::Cow;

pub use cursor::Cursor;
pub(super) use cursor::Lookahead;
pub(super) use planner::{Position, nearest};
use serde_json::Value;
pub(super) use target::{Scored, Size, Target};

use super::matches::Deadline;
use super::read::View;
use crate::document::float_to_json;
use crate::sql::expr::Comparison;
use crate::{Filter, FilterMethod, Metric, Result, Stats};

/// A vector, and how to search for the documents nearest to it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Search<'a> {
    vector: Cow<'a, [f32]>,
    path: Option<Cow<'a, str>>,
    filter: Option<Cow<'a, Filter>>,
    settings: Settings,
}

#[derive(Clone, Copy, Debug, Default)]
struct Settings {
    k: usize,
    list_size: Size,
    rerank: Size,
    exact: bool,
    method: FilterMethod,
    bound: Option<f32>,
    ids_only: bool,
}

impl<'a> Search<'a> {
    /// Asks for the ten documents nearest to `vector`.
    pub fn new(vector: &'a [f32]) -> Self {
        Self {
            vector: vector.into(),
            path: None,
            filter: None,
            settings: Settings {
                k: 10,
                ..Settings::default()
            },
        }
    }

    /// Sets how many documents to return. It returns fewer only if fewer match.
    pub fn k(mut self, k: usize) -> Self {
        self.settings.k = k;
        self
    }

    /// Sets how many candidates the walk keeps. More is slower and misses fewer. The default is
    /// ten times `k`, and at least 100.
    pub fn list_size(mut self, list_size: usize) -> Self {
        self.settings.list_size = Size::Fixed(list_size);
        self
    }

    /// Sets how many of the best candidates are scored on their full vectors. The default is five
    /// times `k`, or the list size if that is less.
    pub fn rerank(mut self, rerank: usize) -> Self {
        self.settings.rerank = Size::Fixed(rerank);
        self
    }

    /// Sets whether to compare the vector with every document's.
    pub fn exact(mut self, exact: bool) -> Self {
        self.settings.exact = exact;
        self
    }

    /// Names the indexed path, which a collection with several needs.
    pub fn path(mut self, path: &'a str) -> Self {
        self.path = Some(path.into());
        self
    }

    /// Returns only documents that match `filter`.
    pub fn filter(mut self, filter: &'a Filter) -> Self {
        self.filter = Some(Cow::Borrowed(filter));
        self
    }

    /// Sets how the documents that the property index names are searched.
    pub fn filter_method(mut self, method: FilterMethod) -> Self {
        self.settings.method = method;
        self
    }

    /// Leaves out those of the `k` whose scores are worse than `score`. A cursor finds every
    /// document within the bound, for which it ends with an exact search.
    pub fn within(mut self, score: f32) -> Self {
        self.settings.bound = Some(score);
        self
    }

    /// Sets whether to leave the documents out of the hits.
    pub fn ids_only(mut self, ids_only: bool) -> Self {
        self.settings.ids_only = ids_only;
        self
    }

    fn to_static(&self) -> Search<'static> {
        Search {
            vector: self.vector.to_vec().into(),
            path: self.path.as_deref().map(|path| path.to_owned().into()),
            filter: self.filter.as_deref().cloned().map(Cow::Owned),
            settings: self.settings,
        }
    }

    fn target<'v>(&'v self, view: &'v View<'_>) -> Result<Target<'v>> {
        let Settings {
            list_size,
            rerank,
            exact,
            method,
            bound,
            ..
        } = self.settings;
        let index = view.layout.find(self.path.as_deref())?;
        let keeps_best = match index.index.options().metric {
            Metric::Euclidean => Comparison::LessOrEqual,
            _ => Comparison::GreaterOrEqual,
        };
        let condition = self.filter.as_deref().map(Filter::condition).transpose()?;
        Ok(Target {
            index,
            vector: &self.vector,
            conditions: condition
                .iter()
                .flat_map(|condition| condition.conjuncts())
                .collect(),
            bounds: bound
                .iter()
                .map(|score| (keeps_best, float_to_json(score.clamp(f32::MIN, f32::MAX))))
                .collect(),
            list_size,
            rerank,
            exact,
            method,
        })
    }

    fn hits(&self, view: &View<'_>, best: &[Scored]) -> Result<Vec<Hit>> {
        let numbers: Vec<_> = best.iter().map(|row| row.number).collect();
        let documents = view.records(&numbers, |_, record| {
            let mut document = if self.settings.ids_only {
                None
            } else {
                Some(record.body()?)
            };
            if let Some(document) = &mut document {
                view.layout
                    .indexes
                    .iter()
                    .for_each(|index| drop(index.path.remove(document)));
            }
            Some((record.id.to_owned(), document))
        })?;
        let hit = |((id, document), row): (_, &Scored)| Hit {
            id,
            score: row.score,
            document,
        };
        Ok(documents.into_iter().zip(best).map(hit).collect())
    }

    pub(super) fn run(&self, view: &View<'_>) -> Result<Vec<Hit>> {
        let target = self.target(view)?;
        let best = nearest(
            view,
            &target,
            &target.query(self.settings.k),
            Position::default(),
            Deadline::default(),
        )?
        .0;
        self.hits(view, &best)
    }
}

/// A document that a search found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// Its id.
    pub id: String,
    /// Its exact score under the index's [`Metric`].
    pub score: f32,
    /// The document without its indexed vectors, unless only ids were asked for.
    pub document: Option<Value>,
}

/// The result of a search, or one page of it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Found {
    /// Best first. Of two that tie, the one that was first inserted comes first.
    pub hits: Vec<Hit>,
    /// What it took.
    pub stats: Stats,
}
