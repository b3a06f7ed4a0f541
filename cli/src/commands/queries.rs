//! What `search` and `eval` share: their flags, and running many queries.

use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result};
use chainleaf_docstore::{Collection, Filter, FilterMethod, Search};

use crate::input::{self, Purpose, Reading, Source, Vectors};
use crate::sql::Parameters;

#[derive(Clone, Debug, clap::Args)]
pub struct Tuning {
    /// How many documents to return
    #[arg(short, default_value = "10", value_name = "K")]
    pub k: NonZeroUsize,
    /// How many candidates to score on their full vectors [default: those that may be among the best, up to
    /// the smaller of 5 * k and the list size]
    #[arg(long, value_name = "N")]
    pub rerank: Option<NonZeroUsize>,
    /// The indexed path to search, if there are several
    #[arg(long, value_name = "PATH", value_parser = super::import::path)]
    pub vector_path: Option<String>,
    /// Only documents that meet this condition, as in "c.year >= 1990"
    #[arg(long, value_name = "SQL")]
    filter: Option<String>,
    #[command(flatten)]
    parameters: Parameters,
    /// How a filter's matches are searched: auto, scan, inline, post-filter, beta or beta=0.3
    #[arg(long, value_name = "METHOD", default_value = "auto", value_parser = filter_method)]
    filter_method: FilterMethod,
    #[arg(skip)]
    condition: Option<Filter>,
}

fn filter_method(text: &str) -> Result<FilterMethod, &'static str> {
    let beta = |text: &str| {
        text.strip_prefix("beta=")?
            .parse()
            .ok()
            .filter(|beta| (0.01..=1.0).contains(beta))
    };
    Ok(match text {
        "auto" => FilterMethod::Auto,
        "scan" => FilterMethod::Scan,
        "inline" => FilterMethod::Inline,
        "post-filter" => FilterMethod::PostFilter,
        "beta" => FilterMethod::Beta(0.3),
        _ => FilterMethod::Beta(beta(text).ok_or(
            "give auto, scan, inline, post-filter, beta, or beta= and a number from 0.01 to 1",
        )?),
    })
}

impl Tuning {
    pub fn new(k: NonZeroUsize) -> Self {
        Self {
            k,
            rerank: None,
            vector_path: None,
            filter: None,
            parameters: Parameters::default(),
            filter_method: FilterMethod::Auto,
            condition: None,
        }
    }

    /// Parses `--filter`. Call it before any search.
    pub fn parse_filter(&mut self) -> Result<()> {
        self.condition = self.parameters.filter(self.filter.as_deref())?;
        Ok(())
    }

    pub fn search<'a>(&'a self, vector: &'a [f32], list_size: Option<NonZeroUsize>) -> Search<'a> {
        self.tune(Search::new(vector), list_size)
    }

    pub fn tune<'a>(&'a self, search: Search<'a>, list_size: Option<NonZeroUsize>) -> Search<'a> {
        let mut search = search.k(self.k.get()).filter_method(self.filter_method);
        if let Some(filter) = &self.condition {
            search = search.filter(filter);
        }
        if let Some(list_size) = list_size {
            search = search.list_size(list_size.get());
        }
        if let Some(rerank) = self.rerank {
            search = search.rerank(rerank.get());
        }
        if let Some(path) = &self.vector_path {
            search = search.vector_path(path);
        }
        search
    }

    /// The queries in a file, which may be documents like those of `collection`.
    pub fn open_queries(
        &self,
        file: &Path,
        reading: &Reading,
        collection: &Collection,
    ) -> Result<Vectors> {
        let indexed = collection
            .indexes()?
            .into_iter()
            .map(|index| index.path)
            .next();
        let indexed = collection.default_vector_path().or(indexed);
        let wanted = self
            .vector_path
            .as_ref()
            .or(indexed.as_ref())
            .map_or("/embedding", String::as_str);
        Vectors::open(
            Source::open(file)?,
            reading,
            Purpose::Rows {
                id: None,
                vector: Some(wanted),
            },
            wanted,
        )
    }
}

pub struct Query {
    pub vector: Vec<f32>,
    /// Where the query came from, for error messages.
    pub place: String,
}

/// The next `count` queries, or as many as there are.
pub fn read(rows: &mut Vectors, count: usize) -> Result<Vec<Query>> {
    let mut queries = Vec::new();
    while queries.len() < count
        && let Some(row) = rows.next_vector()?
    {
        let place = rows.input.place();
        queries.push(Query {
            vector: input::narrow(&row.with_context(|| place.clone())?),
            place,
        });
    }
    Ok(queries)
}

/// Runs `answer` on each of `queries`, `threads` at a time, and returns the results in order.
pub fn answer_all<T: Send>(
    queries: &[Query],
    threads: Option<NonZeroUsize>,
    answer: impl Fn(&[f32]) -> chainleaf_docstore::Result<T> + Sync,
) -> Result<Vec<T>> {
    let answer_share = |share: &[Query]| -> Result<Vec<T>> {
        share
            .iter()
            .map(|query| answer(&query.vector).with_context(|| query.place.clone()))
            .collect()
    };
    let mut shares = queries.chunks(
        queries
            .len()
            .div_ceil(threads.map_or(1, NonZeroUsize::get))
            .max(1),
    );
    let own = shares.next().unwrap_or_default();
    std::thread::scope(|scope| {
        let others: Vec<_> = shares
            .map(|share| std::thread::Builder::new().spawn_scoped(scope, || answer_share(share)))
            .collect();
        let mut all = answer_share(own)?;
        for other in others {
            let joined = other.context("cannot start a thread")?.join();
            all.extend(joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(all)
    })
}
