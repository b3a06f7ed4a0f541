//! What a search asks for, and what it gives back.

use std::borrow::Cow;

use serde_json::Value;

use crate::document::path::Path;
use crate::query::sql::expr::Expr;
use crate::text::clause::Argument;
use crate::{Error, Filter, FilterMethod, Result, Stats};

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

/// A vector, some words or both, and how to search for the documents that match them best.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[must_use]
pub struct Search<'a> {
    pub(crate) vector: Cow<'a, [f32]>,
    pub(crate) path: Option<Cow<'a, str>>,
    pub(crate) text: Option<Cow<'a, str>>,
    pub(crate) text_path: Option<Cow<'a, str>>,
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
    pub with_vectors: bool,
    pub has_vector: bool,
    /// The weights of the vector and of the text.
    pub weights: Option<[f64; 2]>,
}

impl<'a> Search<'a> {
    /// A search for the 10 documents nearest to `vector`.
    pub fn new(vector: &'a [f32]) -> Self {
        Self {
            vector: vector.into(),
            path: None,
            text: None,
            text_path: None,
            filter: None,
            group_path: None,
            settings: Settings {
                k: 10,
                has_vector: true,
                ..Settings::default()
            },
        }
    }

    /// A keyword search: for the 10 documents with the highest BM25 scores for the words of `text`. A
    /// document needs at least one of the words. No character of `text` has a special meaning.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Language, Search, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let notes = store.collection_or_create("notes")?;
    /// notes.add_text_index("/text", Language::English)?;
    /// notes.upsert([
    ///     Document::new("1", json!({"text": "Red foxes hunt at dusk"})),
    ///     Document::new("2", json!({"text": "A red bicycle"})),
    /// ])?;
    /// assert_eq!(notes.search(&Search::for_text("red fox"))?.hits[0].id, "1");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn for_text(text: &'a str) -> Self {
        let mut search = Self::new(&[]).text(text);
        search.settings.has_vector = false;
        search
    }

    /// Makes a vector search a hybrid one, which also ranks by BM25 for the words of `text`, and fuses the two
    /// rankings by their reciprocal ranks.
    pub fn text(mut self, text: &'a str) -> Self {
        self.text = Some(text.into());
        self
    }

    /// Searches only the text index on `path`. By default, the scores of all text indexes are added up.
    pub fn text_path(mut self, path: &'a str) -> Self {
        self.text_path = Some(path.into());
        self
    }

    /// Sets how much each ranking counts in a hybrid search. Both weights are 1 by default, and neither may be
    /// negative.
    pub fn weights(mut self, vector: f64, text: f64) -> Self {
        self.settings.weights = Some([vector, text]);
        self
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

    /// Sets whether to score every document, instead of searching the indexes.
    pub fn exact(mut self, exact: bool) -> Self {
        self.settings.exact = exact;
        self
    }

    /// Chooses the vector index by its path. This is required if the collection has several, and no
    /// [default](crate::Collection::set_default_vector_path).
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

    /// Sets whether the hits' documents include their indexed vectors.
    pub fn with_vectors(mut self, with_vectors: bool) -> Self {
        self.settings.with_vectors = with_vectors;
        self
    }

    /// Fails if it has a setting that would have no effect, or too much text.
    pub(crate) fn check(&self) -> Result<()> {
        let Settings {
            list_size,
            rerank,
            method,
            has_vector,
            weights,
            ..
        } = self.settings;
        let tunes_vectors = self.path.is_some()
            || !matches!((list_size, rerank), (Size::Default, Size::Default))
            || method != FilterMethod::default();
        let is_weight = |weight: &f64| *weight == 0.0 || (1e-6..=1e6).contains(weight);
        let fault = match &self.text {
            _ if self.settings.ids_only && self.settings.with_vectors => {
                "a search cannot give both the vectors and only the ids"
            }
            _ if tunes_vectors && !has_vector => {
                "a vector path, a list size, a rerank count and a filter method are for a search that has a vector"
            }
            _ if weights.is_some() && !(has_vector && self.text.is_some()) => {
                "weights are for a search that has both a vector and text"
            }
            _ if weights
                .is_some_and(|weights| !weights.iter().all(is_weight) || weights == [0.0; 2]) =>
            {
                "weights must be 0, or from 0.000001 to 1,000,000, and not both 0"
            }
            None if self.text_path.is_some() => "a text path is for a search that has text",
            None => return Ok(()),
            Some(text) => {
                self.text_path.as_deref().map(Path::parse).transpose()?;
                return Argument::admit_texts([&**text].into_iter())
                    .map_err(|fault| Error::InvalidSearch(fault.to_owned()));
            }
        };
        Err(Error::InvalidSearch(fault.to_owned()))
    }

    /// The conditions that its filter sets.
    pub(crate) fn conditions(&self) -> Result<Vec<&Expr>> {
        let condition = self.filter.as_deref().map(Filter::condition).transpose()?;
        Ok(condition.into_iter().flat_map(Expr::conjuncts).collect())
    }

    pub(crate) fn with_vector(&self, vector: Vec<f32>) -> Search<'_> {
        Search {
            vector: vector.into(),
            path: self.path.as_deref().map(Cow::Borrowed),
            text: self.text.as_deref().map(Cow::Borrowed),
            text_path: self.text_path.as_deref().map(Cow::Borrowed),
            filter: self.filter.as_deref().map(Cow::Borrowed),
            group_path: self.group_path.as_deref().map(Cow::Borrowed),
            settings: Settings {
                has_vector: true,
                ..self.settings
            },
        }
    }

    pub(crate) fn to_static(&self) -> Search<'static> {
        let owned = |text: &Option<Cow<'_, str>>| Some(text.as_deref()?.to_owned().into());
        Search {
            vector: self.vector.to_vec().into(),
            path: owned(&self.path),
            text: owned(&self.text),
            text_path: owned(&self.text_path),
            filter: self.filter.as_deref().cloned().map(Cow::Owned),
            group_path: owned(&self.group_path),
            settings: self.settings,
        }
    }
}

/// A document that a search found.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// Its id.
    pub id: String,
    /// Its exact score under the index's [`Metric`](crate::Metric). In a keyword search this is its BM25
    /// score, and in a hybrid search its fused score.
    pub score: f32,
    /// The document, unless only ids were asked for. It has its indexed vectors only [on
    /// request](Search::with_vectors).
    #[serde(with = "crate::json_text")]
    pub document: Option<Value>,
    /// In a hybrid search: its score under the metric, if it has a vector.
    pub vector_score: Option<f32>,
    /// In a hybrid search: its BM25 score, which is 0 if it has none of the words.
    pub text_score: Option<f32>,
}

/// In JSON, only a hybrid search's hits have the scores of its two sides.
impl serde::Serialize for Hit {
    fn serialize<S: serde::Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        #[derive(serde::Serialize)]
        #[serde(transparent)]
        struct Body<'a>(#[serde(with = "crate::json_text")] &'a Option<Value>);

        let has_sides = self.text_score.is_some() || !out.is_human_readable();
        let mut fields = out.serialize_struct("Hit", if has_sides { 5 } else { 3 })?;
        fields.serialize_field("id", &self.id)?;
        fields.serialize_field("score", &self.score)?;
        fields.serialize_field("document", &Body(&self.document))?;
        if has_sides {
            fields.serialize_field("vector_score", &self.vector_score)?;
            fields.serialize_field("text_score", &self.text_score)?;
        }
        fields.end()
    }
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
