//! Vector, keyword and hybrid search.

use chainleaf_docstore::{self as docstore, Filter, Found};
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;

use crate::collection::Collection;
use crate::documents::matrix;
use crate::errors::Result;
use crate::fields::Fields;
use crate::json::Json;
use crate::parameters::parse;
use crate::session::Held;

/// The fields of `chainleaf.Hit`.
type Hit = (String, f32, Option<Json>, Option<f32>, Option<f32>);
type Answer = (Vec<Hit>, Stats);
/// The text of a search, the path of its index, and the weights of the vector and of the text.
type Words = (String, Option<String>, Option<(f64, f64)>);

fn answer(found: Found, fields: &Fields) -> Answer {
    let tuple = |hit: docstore::Hit| {
        (
            hit.id,
            hit.score,
            hit.document.map(|document| Json(fields.of(document))),
            hit.vector_score,
            hit.text_score,
        )
    };
    (
        found.hits.into_iter().map(tuple).collect(),
        Stats(found.stats),
    )
}

#[pyclass(frozen)]
pub struct Stats(docstore::Stats);

#[pymethods]
impl Stats {
    fn to_dict(&self) -> Json {
        Json(self.0.to_json())
    }
}

/// All the settings of a search except its vector.
#[pyclass(frozen)]
pub struct Search {
    k: usize,
    sizes: (Option<usize>, Option<usize>),
    exact: bool,
    ids_only: bool,
    with_vectors: bool,
    fields: Fields,
    path: Option<String>,
    group_by: Option<String>,
    filter: Option<Filter>,
    words: Option<Words>,
}

impl Search {
    fn of<'a>(&'a self, vector: Option<&'a [f32]>) -> docstore::Search<'a> {
        use docstore::Search as S;
        let mut search = S::new(vector.unwrap_or_default());
        if let Some((text, path, weights)) = &self.words {
            search = if vector.is_some() {
                search.text(text)
            } else {
                S::for_text(text)
            };
            search = path.as_deref().into_iter().fold(search, S::text_path);
            if let &Some((vector, text)) = weights {
                search = search.weights(vector, text);
            }
        }
        let search = search
            .k(self.k)
            .exact(self.exact)
            .ids_only(self.ids_only)
            .with_vectors(self.with_vectors);
        let search = self.sizes.1.into_iter().fold(
            self.sizes.0.into_iter().fold(search, S::list_size),
            S::rerank,
        );
        let search = self
            .group_by
            .as_deref()
            .into_iter()
            .fold(search, S::group_by);
        self.filter.iter().fold(
            self.path
                .as_deref()
                .into_iter()
                .fold(search, S::vector_path),
            S::filter,
        )
    }
}

#[pymethods]
impl Search {
    #[new]
    fn new(
        k: usize,
        sizes: (Option<usize>, Option<usize>),
        exact: bool,
        contents: (bool, bool, Fields),
        paths: (Option<String>, Option<String>),
        condition: (Option<String>, Option<Bound<'_, PyAny>>),
        words: Option<Words>,
    ) -> Result<Self> {
        let (ids_only, with_vectors, fields) = contents;
        let (filter, parameters) = condition;
        let filter = filter
            .map(|text| parse(&text, parameters.as_ref(), Filter::with_parameters))
            .transpose()?;
        Ok(Self {
            k,
            sizes,
            exact,
            ids_only,
            with_vectors,
            fields,
            path: paths.0,
            group_by: paths.1,
            filter,
            words,
        })
    }

    fn one(
        &self,
        py: Python<'_>,
        collection: &Collection,
        vector: Option<PyBuffer<f32>>,
    ) -> Result<Answer> {
        let vector = vector.map(|vector| vector.to_vec(py)).transpose()?;
        collection.0.with(py, |collection| {
            Ok(answer(
                collection.search(&self.of(vector.as_deref()))?,
                &self.fields,
            ))
        })
    }

    fn each(
        &self,
        py: Python<'_>,
        collection: &Collection,
        vectors: PyBuffer<f32>,
    ) -> Result<Vec<Answer>> {
        let (numbers, dimensions) = matrix(py, &vectors)?;
        let vectors: Vec<_> = numbers.chunks(dimensions).collect();
        collection.0.with(py, |collection| {
            Ok(collection
                .search_each(&self.of(Some(&[])), &vectors)?
                .into_iter()
                .map(|found| answer(found, &self.fields))
                .collect())
        })
    }

    fn cursor(
        &self,
        py: Python<'_>,
        collection: &Collection,
        vector: Option<PyBuffer<f32>>,
    ) -> Result<Cursor> {
        let vector = vector.map(|vector| vector.to_vec(py)).transpose()?;
        collection
            .0
            .derive(py, |collection| {
                Ok(collection.cursor(&self.of(vector.as_deref())))
            })
            .map(|held| Cursor(held, self.fields.clone()))
    }
}

#[pyclass(frozen)]
pub struct Cursor(Held<docstore::Cursor>, Fields);

#[pymethods]
impl Cursor {
    fn next_page(&self, py: Python<'_>) -> Result<Answer> {
        self.0
            .with_mut(py, |cursor| Ok(answer(cursor.next_page()?, &self.1)))
    }
}
