//! SQL.

use std::num::NonZeroUsize;
use std::time::Duration;

use chainleaf_docstore::{self as docstore, Sql};
use pyo3::prelude::*;

use crate::errors::Result;
use crate::json::Json;
use crate::parameters::parse;
use crate::session::Held;

/// How long a query runs before it returns to Python, which can then handle a signal.
const PAGE_TIME: Duration = Duration::from_millis(200);

#[pyclass(frozen)]
pub struct Rows(Held<docstore::Rows>);

#[pymethods]
impl Rows {
    #[new]
    fn new(
        py: Python<'_>,
        collection: &crate::collection::Collection,
        text: &str,
        parameters: Option<&Bound<'_, PyAny>>,
        page_size: Option<NonZeroUsize>,
        continuation: Option<&str>,
    ) -> Result<Self> {
        let sql = page_size.into_iter().fold(
            parse(text, parameters, Sql::with_parameters)?.time_budget(PAGE_TIME),
            Sql::page_size,
        );
        let from = continuation.map(str::parse).transpose()?;
        collection
            .0
            .derive(py, |collection| {
                Ok(from
                    .into_iter()
                    .fold(collection.query(&sql), docstore::Rows::resume))
            })
            .map(Self)
    }

    /// The next page of rows, which may be empty, or `None` at the end of the query.
    fn next_page(&self, py: Python<'_>) -> Result<Option<Vec<Json>>> {
        self.0.with_mut(py, |rows| {
            Ok(rows
                .next_page()
                .transpose()?
                .map(|page| page.into_iter().map(Json).collect()))
        })
    }

    fn continuation(&self, py: Python<'_>) -> Result<Option<String>> {
        self.0
            .with(py, |rows| Ok(rows.continuation().map(ToString::to_string)))
    }
}
