//! Vector search.

use chainleaf_docstore::{self as docstore, Filter, Found};
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;

use crate::collection::Collection;
use crate::documents::matrix;
use crate::errors::Result;
use crate::json::Json;
use crate::parameters::parse;
use crate::session::Held;

/// Each hit's id, score and document, and the search's statistics.
type Answer = (Vec<(String, f32, Option<Json>)>, Stats);

fn answer(found: Found) -> Answer {
    (
        found
            .hits
            .into_iter()
            .map(|hit| (hit.id, hit.score, hit.document.map(Json)))
            .collect(),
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
    path: Option<String>,
    group_by: Option<String>,
    filter: Option<Filter>,
}

impl Search {
    fn of<'a>(&'a self, vector: &'a [f32]) -> docstore::Search<'a> {
        use docstore::Search as S;
        let search = S::new(vector)
            .k(self.k)
            .exact(self.exact)
            .ids_only(self.ids_only);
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
        ids_only: bool,
        paths: (Option<String>, Option<String>),
        filter: Option<&str>,
        parameters: Option<&Bound<'_, PyAny>>,
    ) -> Result<Self> {
        let filter = filter
            .map(|text| parse(text, parameters, Filter::with_parameters))
            .transpose()?;
        Ok(Self {
            k,
            sizes,
            exact,
            ids_only,
            path: paths.0,
            group_by: paths.1,
            filter,
        })
    }

    fn one(
        &self,
        py: Python<'_>,
        collection: &Collection,
        vector: PyBuffer<f32>,
    ) -> Result<Answer> {
        let vector = vector.to_vec(py)?;
        collection.0.with(py, |collection| {
            Ok(answer(collection.search(&self.of(&vector))?))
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
                .search_each(&self.of(&[]), &vectors)?
                .into_iter()
                .map(answer)
                .collect())
        })
    }

    fn cursor(
        &self,
        py: Python<'_>,
        collection: &Collection,
        vector: PyBuffer<f32>,
    ) -> Result<Cursor> {
        let vector = vector.to_vec(py)?;
        collection
            .0
            .derive(py, |collection| Ok(collection.cursor(&self.of(&vector))))
            .map(Cursor)
    }
}

#[pyclass(frozen)]
pub struct Cursor(Held<docstore::Cursor>);

#[pymethods]
impl Cursor {
    fn next_page(&self, py: Python<'_>) -> Result<Answer> {
        self.0
            .with_mut(py, |cursor| Ok(answer(cursor.next_page()?)))
    }
}
