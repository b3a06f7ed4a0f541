//! A parsed query, with the settings that it runs under.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::expr::{Expr, Operator, Step};
use super::parser::Parser;
use super::source::Source;
use super::statement::Statement;
#[cfg(doc)]
use crate::Error;
use crate::document::item::TIMESTAMP;
use crate::{Filter, FilterMethod, Result};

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
    /// A page that has a size ends early once its rows take this much memory.
    pub(crate) sized_page_bytes: usize,
    pub(crate) method: FilterMethod,
    pub(crate) reads_clock: bool,
    pub(super) is_reproducible: bool,
    preparation: Preparation,
    amendments: Amendments,
}

/// What has been added to a query since it was parsed. It is added again if the text is parsed again.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Amendments {
    filters: Vec<Filter>,
    link: Option<String>,
}

/// How a query has been prepared for one run.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Preparation {
    /// The time of the run in ticks, if the query reads the clock. That is then a constant, which the
    /// property index can look up.
    pub now: Option<i64>,
    /// See [`Statement::with_distinct_as_groups`].
    pub has_distinct_as_groups: bool,
}

impl Sql {
    /// Parses a query that has no parameters.
    ///
    /// ```
    /// # use chainleaf_docstore::{Error, Sql};
    /// assert!(Sql::parse("SELECT c.title FROM c WHERE c.year < 1900").is_ok());
    /// let refused = Sql::parse("SELECT VALUE ST_AREA(c.region) FROM c");
    /// assert!(matches!(refused, Err(Error::InvalidQuery(cause)) if cause.unsupported));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidQuery`], with the line and column, if the text is malformed, is nested too
    /// deeply, uses unsupported syntax, or has a parameter.
    pub fn parse(text: &str) -> Result<Self> {
        Self::with_parameters(text, &[])
    }

    /// Parses a query, and gives each `@name` in it a value. A name may be given with or without its `@`.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidQuery`] if the text is malformed, is nested too deeply, uses unsupported
    /// syntax, or has a parameter with no value.
    pub fn with_parameters(text: &str, parameters: &[(&str, Value)]) -> Result<Self> {
        Self::parse_at(text, parameters, None)
    }

    fn parse_at(text: &str, parameters: &[(&str, Value)], now: Option<i64>) -> Result<Self> {
        let mut parser = Parser::new(text, parameters)?;
        parser.now = now;
        let statement = Arc::new(parser.select(true)?);
        parser.finish()?;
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
            sized_page_bytes: 32 << 20,
            method: FilterMethod::default(),
            reads_clock: parser.reads_clock,
            is_reproducible: parser.is_reproducible,
            preparation: Preparation::default(),
            amendments: Amendments::default(),
        })
    }

    /// Makes the query read only the documents that match `filter`, as if the collection had no others.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Property, Sql, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let notes = store.collection_or_create("notes")?;
    /// notes.upsert([
    ///     Document::new("1", json!({"tenant": "ada"})),
    ///     Document::new("2", json!({"tenant": "alan"})),
    /// ])?;
    /// let sql = Sql::parse("SELECT VALUE COUNT(1) FROM c")?.filter(&Property::new("tenant").equals("ada"))?;
    /// assert_eq!(notes.query(&sql).next().transpose()?, Some(json!(1)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidQuery`] if the filter is nested too deeply.
    pub fn filter(mut self, filter: &Filter) -> Result<Self> {
        let condition = filter.condition()?;
        let statement = Arc::make_mut(&mut self.statement).innermost_mut();
        if statement.reads_collection {
            let own = std::mem::replace(&mut statement.condition, Expr::constant(true));
            statement.condition = match own == Expr::constant(true) {
                true => condition.clone(),
                false => Expr::apply(Operator::And, vec![condition.clone(), own]),
            };
        }
        let mut hasher = crc32fast::Hasher::new_with_initial(self.fingerprint);
        condition.walk(&mut |expr| {
            if let Some(Some(value)) = expr.as_constant() {
                fingerprint(value, &mut hasher);
            }
            true
        });
        self.fingerprint = hasher.finalize();
        self.amendments.filters.push(filter.clone());
        Ok(self)
    }

    /// Gives each whole document in the results its [system properties](crate::Stamp::apply).
    #[doc(hidden)]
    pub fn with_system_properties(mut self, link: &str) -> Self {
        let whole = Expr::Path(Vec::new());
        let time = Expr::Path(vec![Step::Name(TIMESTAMP.to_owned())]);
        let stamped = Expr::apply(Operator::Stamped(link.into()), vec![whole.clone(), time]);
        let statement = Arc::make_mut(&mut self.statement).innermost_mut();
        (statement.result).replace(&|expr| (*expr == whole).then(|| stamped.clone()));
        self.amendments.link = Some(link.to_owned());
        self
    }

    fn amend(self, Amendments { filters, link }: &Amendments) -> Result<Self> {
        let filtered = filters.iter().try_fold(self, Self::filter)?;
        Ok((link.as_deref().into_iter()).fold(filtered, Self::with_system_properties))
    }

    /// The query as it is run. It must not have been prepared already.
    pub(crate) fn prepare(&self, preparation: Preparation) -> Result<Self> {
        let mut statement = self.statement.clone();
        if preparation.now.is_some() {
            let source = Source::clone(&self.source);
            statement = source
                .parse(|text, parameters| Self::parse_at(text, parameters, preparation.now))?
                .amend(&self.amendments)?
                .statement;
        }
        if preparation.has_distinct_as_groups {
            statement = statement
                .with_distinct_as_groups()
                .map_or(statement, Arc::new);
        }
        Ok(Self {
            statement,
            preparation,
            ..self.clone()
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

    /// Sets how many rows a page has, and makes the rows of each page final. A page of an ordered or
    /// grouped query has fewer only if it is the last, or if its rows would take over 32 MiB. Any
    /// other page also ends with its [time budget](Self::time_budget).
    ///
    /// It does not apply to a query that has aggregates and no `GROUP BY`.
    pub fn page_size(self, rows: NonZeroUsize) -> Self {
        Self {
            page_size: Some(rows),
            ..self
        }
    }

    /// [`Self::page_size`], with a limit in bytes. A query that cannot have more than one page gets no
    /// size, which lets it run in its quickest way.
    #[doc(hidden)]
    pub fn pages_of(self, rows: NonZeroUsize, bytes: usize) -> Self {
        match self
            .statement
            .limit
            .is_some_and(|limit| limit <= rows.get() as u64)
        {
            true => self,
            false => Self {
                sized_page_bytes: bytes,
                ..self.page_size(rows)
            },
        }
    }

    /// Whether it is a search that gives its rows a page at a time, rather than all that are wanted at once.
    pub(crate) fn pages_through(&self) -> bool {
        let statement = self.statement.innermost();
        let is_open_ended = statement.limit.is_none() || statement.distinct.is_some();
        statement.rank().is_some()
            || statement.vector_order().is_some()
                && statement.joins.is_empty()
                && (is_open_ended || self.page_size.is_some())
    }

    /// Whether its results are merged first, and then counted out into pages of the size that was set.
    pub(crate) fn has_counted_pages(&self) -> bool {
        let statement = &self.statement;
        self.page_size.is_some()
            && (statement.is_sorted() || statement.input().is_some())
            && !statement.is_one_group()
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

impl Serialize for Sql {
    fn serialize<S: Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        (
            &*self.source,
            self.time_budget,
            self.page_size,
            self.method,
            self.preparation,
            &self.amendments,
        )
            .serialize(out)
    }
}

impl<'a> Deserialize<'a> for Sql {
    fn deserialize<D: Deserializer<'a>>(from: D) -> std::result::Result<Self, D::Error> {
        let (source, time_budget, page_size, method, preparation, amendments): (
            Source,
            _,
            _,
            _,
            _,
            _,
        ) = Deserialize::deserialize(from)?;
        let parsed = source
            .parse(Self::with_parameters)
            .and_then(|parsed| parsed.amend(&amendments)?.prepare(preparation))
            .map_err(D::Error::custom)?;
        Ok(Self {
            time_budget,
            page_size,
            method,
            ..parsed
        })
    }
}
