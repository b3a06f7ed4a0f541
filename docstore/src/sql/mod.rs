//! The query language: its syntax, and what its expressions mean for one document.
//!
//! It knows nothing of storage. Parameters become constants of the parsed tree, and are never text.

pub(crate) mod aggregate;
pub(crate) mod distance;
mod error;
pub(crate) mod eval;
pub(crate) mod expr;
mod filter;
pub(crate) mod functions;
mod lexer;
mod operand;
mod parser;
mod paths;
pub(crate) mod rank;
mod source;
pub(crate) mod statement;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

pub use error::InvalidQuery;
pub use filter::{Filter, Property};
use serde_json::Value;
use source::Source;
use statement::Statement;

use crate::{FilterMethod, Result};

/// A parsed query, which any collection can run. Clones are cheap.
#[derive(Clone, Debug)]
#[must_use]
pub struct Sql {
    pub(crate) statement: Arc<Statement>,
    source: Arc<Source>,
    /// Ties a continuation to the text and the parameters that it came from.
    pub(crate) fingerprint: u32,
    pub(crate) time_budget: Duration,
    pub(crate) page_size: Option<NonZeroUsize>,
    pub(crate) method: FilterMethod,
}

impl Sql {
    /// Parses a query that has no parameters.
    pub fn parse(text: &str) -> Result<Self> {
        Self::with_parameters(text, &[])
    }

    /// Parses a query, and gives each `@name` in it a value. A name may be given with or without its `@`.
    pub fn with_parameters(text: &str, parameters: &[(&str, Value)]) -> Result<Self> {
        let mut parser = parser::Parser::new(text, parameters)?;
        let statement = Arc::new(Statement::parse(&mut parser)?);
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(text.as_bytes());
        parser
            .used
            .iter()
            .for_each(|value| fingerprint(value, &mut hasher));
        Ok(Self {
            statement,
            source: Arc::new(Source::new(text, parameters, &parser.used)),
            fingerprint: hasher.finalize(),
            time_budget: Duration::from_secs(5),
            page_size: None,
            method: FilterMethod::default(),
        })
    }

    /// Sets how long one page may take before it ends with a continuation: 5 s by default. Each
    /// page makes some progress, and the search of one shard is never cut short.
    pub fn time_budget(self, time_budget: Duration) -> Self {
        Self {
            time_budget,
            ..self
        }
    }

    /// Sets the most rows in a page. It applies to queries with no aggregate that are ordered by
    /// `VectorDistance` or not at all, and makes the rows of each page final.
    pub fn page_size(self, rows: NonZeroUsize) -> Self {
        Self {
            page_size: Some(rows),
            ..self
        }
    }

    /// Whether a vector search gives its rows a page at a time, rather than all that are wanted at once.
    pub(crate) fn pages_through(&self) -> bool {
        self.statement.limit.is_none() || self.statement.distinct || self.page_size.is_some()
    }

    /// Sets how a vector search deals with the filter.
    pub fn filter_method(self, method: FilterMethod) -> Self {
        Self { method, ..self }
    }
}

fn fingerprint(value: &Value, hasher: &mut crc32fast::Hasher) {
    match value {
        // Printing the numbers of a vector would take longer than a short search.
        Value::Array(items) => {
            hasher.update(&items.len().to_le_bytes());
            items.iter().for_each(|item| fingerprint(item, hasher));
        }
        Value::Number(number) if let Some(float) = number.as_f64().filter(|_| number.is_f64()) => {
            hasher.update(&float.to_le_bytes());
        }
        other => hasher.update(other.to_string().as_bytes()),
    }
}
