//! What a vector search asks for, and what it gives back.

use std::borrow::Cow;

use serde_json::Value;

use crate::{Filter, FilterMethod, Stats};

/// The length of a list, as a search or a query gives it.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) enum Size {
    #[default]
    Default,
    Fixed(usize),
    TimesK(f64),
}

impl Size {
    pub fn for_k(self, k: usize) -> Option<usize> {
        match self {
            Self::Default => None,
            Self::Fixed(size) => Some(size),
            Self::TimesK(multiplier) => Some((multiplier * k as f64).ceil() as usize),
        }
    }
}

/// A vector, and how to search for the documents nearest to it.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[must_use]
pub struct Search<'a> {
    pub(crate) vector: Cow<'a, [f32]>,
    pub(crate) path: Option<Cow<'a, str>>,
    pub(crate) filter: Option<Cow<'a, Filter>>,
    pub(crate) settings: Settings,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Settings {
    pub k: usize,
    pub list_size: Size,
    pub rerank: Size,
    pub exact: bool,
    pub method: FilterMethod,
    pub bound: Option<f32>,
    pub ids_only: bool,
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
    pub fn vector_path(mut self, path: &'a str) -> Self {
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

    pub(crate) fn with_vector(&self, vector: Vec<f32>) -> Search<'_> {
        Search {
            vector: vector.into(),
            path: self.path.as_deref().map(Cow::Borrowed),
            filter: self.filter.as_deref().map(Cow::Borrowed),
            settings: self.settings,
        }
    }

    pub(crate) fn to_static(&self) -> Search<'static> {
        Search {
            vector: self.vector.to_vec().into(),
            path: self.path.as_deref().map(|path| path.to_owned().into()),
            filter: self.filter.as_deref().cloned().map(Cow::Owned),
            settings: self.settings,
        }
    }
}

/// A document that a search found.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// Its id.
    pub id: String,
    /// Its exact score under the index's [`Metric`](crate::Metric).
    pub score: f32,
    /// The document without its indexed vectors, unless only ids were asked for.
    #[serde(with = "crate::cluster::wire::json")]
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
