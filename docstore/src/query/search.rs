//! What a vector search asks for, and what it gives back.

use std::borrow::Cow;

use serde_json::Value;

use crate::{Filter, FilterMethod, Stats};

/// The size of a candidate list or a rerank list, as a search or a query specifies it.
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
    pub(crate) group_path: Option<Cow<'a, str>>,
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
    /// A search for the 10 documents nearest to `vector`.
    pub fn new(vector: &'a [f32]) -> Self {
        Self {
            vector: vector.into(),
            path: None,
            filter: None,
            group_path: None,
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

    /// Sets the size of the beam search's candidate list (L). A longer list is slower and has
    /// better recall. The default is 10 times `k`, and at least 100.
    pub fn list_size(mut self, list_size: usize) -> Self {
        self.settings.list_size = Size::Fixed(list_size);
        self
    }

    /// Sets how many of the best candidates are reranked by their full vectors. The default is 5
    /// times `k`, or the candidate list size if that is less.
    pub fn rerank(mut self, rerank: usize) -> Self {
        self.settings.rerank = Size::Fixed(rerank);
        self
    }

    /// Sets whether to compare the vector with every document's.
    pub fn exact(mut self, exact: bool) -> Self {
        self.settings.exact = exact;
        self
    }

    /// Chooses the vector index by its path. This is required if the collection has several.
    pub fn vector_path(mut self, path: &'a str) -> Self {
        self.path = Some(path.into());
        self
    }

    /// Returns only documents that match `filter`.
    pub fn filter(mut self, filter: &'a Filter) -> Self {
        self.filter = Some(Cow::Borrowed(filter));
        self
    }

    /// Returns only the best document for each value at `path`, such as the best chunk of each
    /// `/file`. The documents that have no value there form one group.
    pub fn group_by(mut self, path: &'a str) -> Self {
        self.group_path = Some(path.into());
        self
    }

    /// Sets how the vector index searches among the documents that match the filter.
    pub fn filter_method(mut self, method: FilterMethod) -> Self {
        self.settings.method = method;
        self
    }

    /// Leaves out hits whose scores are worse than `score`. A cursor returns every document within
    /// the bound, and ends with an exact search to make sure of that.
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
            group_path: self.group_path.as_deref().map(Cow::Borrowed),
            settings: self.settings,
        }
    }

    pub(crate) fn to_static(&self) -> Search<'static> {
        Search {
            vector: self.vector.to_vec().into(),
            path: self.path.as_deref().map(|path| path.to_owned().into()),
            filter: self.filter.as_deref().cloned().map(Cow::Owned),
            group_path: self
                .group_path
                .as_deref()
                .map(|path| path.to_owned().into()),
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
    /// The hits, best first. In a tie, the document that was inserted first comes first.
    pub hits: Vec<Hit>,
    /// The work that the search took.
    pub stats: Stats,
}
