//! `chainleaf search`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use chainleaf_docstore::{Collection, Error, Found, Hit};
use serde_json::{Value, json};

use super::explain;
use super::queries::{self, Tuning};
use crate::arguments::Shared;
use crate::session::Access;
use crate::{advice, input, output};

/// How many queries are read, answered and printed together.
const GROUP_QUERIES: usize = 256;
const ADD_TEXT_INDEX: &str = "`chainleaf text-index DB PATH` adds one.";

/// Find the documents that best match a vector, some words, or both
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("query"))]
#[command(group = clap::ArgGroup::new("any").args(["queries", "vector", "like", "text"]).multiple(true).required(true))]
#[command(
    after_help = "Examples:\n  chainleaf search books.db --like 42 -k 5\n  chainleaf search books.db --text 'desert planet'"
)]
pub struct Search {
    /// The store's directory
    db: PathBuf,
    /// A file of query vectors, in any format that `import` reads
    #[arg(long, value_name = "FILE", group = "query")]
    queries: Option<PathBuf>,
    /// One query vector, as a JSON array
    #[arg(long, value_name = "JSON", group = "query", value_parser = vector)]
    vector: Option<Box<[f32]>>,
    /// Search with the vector of the document that has this id
    #[arg(long, value_name = "ID", group = "query")]
    like: Option<String>,
    /// Rank by these words, with BM25. With a vector too, the two rankings are fused
    #[arg(
        long,
        value_name = "WORDS",
        conflicts_with = "queries",
        allow_hyphen_values = true
    )]
    text: Option<String>,
    /// The text index to search [default: all of them]
    #[arg(long, value_name = "PATH", requires = "text", value_parser = super::import::path)]
    text_path: Option<String>,
    /// How much the vector and the text count when they are fused [default: 1,1]
    #[arg(long, value_name = "VECTOR,TEXT", requires = "text", value_parser = weights)]
    weights: Option<(f64, f64)>,
    #[command(flatten)]
    tuning: Tuning,
    /// The size of the search's candidate list; larger is slower and has higher recall
    /// [default: 10 * k, and at least 100]
    #[arg(long, value_name = "L")]
    list_size: Option<NonZeroUsize>,
    /// Score every document, instead of searching the indexes
    #[arg(long)]
    exact: bool,
    /// Return only the best document for each value at this path, as in /file
    #[arg(long, value_name = "PATH", value_parser = super::import::path)]
    group_by: Option<String>,
    /// Leave the documents out
    #[arg(long)]
    ids_only: bool,
    /// Also show the plan, the reads and the request units, on standard error
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    reading: input::Reading,
}

fn vector(text: &str) -> Result<Box<[f32]>, String> {
    let numbers = input::cell::vector(text)
        .map_err(|cause| format!("{cause}; write a vector as '[0.1, 0.2, 0.3]'"))?;
    Ok(input::narrow(&numbers).into())
}

fn weights(text: &str) -> Result<(f64, f64), &'static str> {
    let number = |text: &str| text.trim().parse().ok();
    let (vector, text) = text.split_once(',').unwrap_or_default();
    number(vector)
        .zip(number(text))
        .ok_or("give two numbers, as in 2,1")
}

impl Search {
    /// Searches by `vector`, by `--text`, or by both.
    fn search(
        &self,
        collection: &Collection,
        vector: Option<&[f32]>,
    ) -> chainleaf_docstore::Result<Found> {
        let mut search = match (vector, &self.text) {
            (Some(vector), Some(text)) => chainleaf_docstore::Search::new(vector).text(text),
            (None, Some(text)) => chainleaf_docstore::Search::for_text(text),
            (vector, None) => chainleaf_docstore::Search::new(vector.unwrap_or_default()),
        };
        if let Some(path) = &self.text_path {
            search = search.text_path(path);
        }
        if let Some((vector, text)) = self.weights {
            search = search.weights(vector, text);
        }
        if let Some(path) = &self.group_by {
            search = search.group_by(path);
        }
        let search = self.tuning.tune(search, self.list_size);
        collection.search(&search.exact(self.exact).ids_only(self.ids_only))
    }

    fn print(&self, shared: &Shared, found: Found) -> Result<()> {
        if shared.json {
            return Ok(output::line(to_json(found))?);
        }
        print_table(&found.hits)?;
        if self.explain {
            explain::print(&found.stats);
        }
        Ok(())
    }

    pub fn run(mut self, shared: &Shared) -> Result<()> {
        self.tuning.parse_filter()?;
        let collection = shared.existing_collection(&shared.open(&self.db, Access::Read)?)?;
        if self.queries.is_none() {
            self.reading.check_all_used()?;
        }
        if let Some(file) = &self.queries {
            return self.answer_file(shared, &collection, file);
        }
        let vector = match &self.like {
            Some(id) => {
                let vector = collection.vector(id, self.tuning.vector_path.as_deref())?;
                let missing = || {
                    format!(
                        "there is no document {:?} with a vector",
                        output::excerpt(id, 60)
                    )
                };
                Some(vector.with_context(missing)?)
            }
            None => self.vector.as_deref().map(Vec::from),
        };
        let found = match self.search(&collection, vector.as_deref()) {
            Err(error @ Error::NoSuchTextIndex { .. }) => {
                return Err(advice::with(&error, ADD_TEXT_INDEX));
            }
            outcome if self.text.is_some() => outcome?,
            outcome => outcome.context(if self.like.is_some() {
                "--like"
            } else {
                "--vector"
            })?,
        };
        self.print(shared, found)
    }

    fn answer_file(&self, shared: &Shared, collection: &Collection, file: &Path) -> Result<()> {
        let mut rows = self.tuning.open_queries(file, &self.reading, collection)?;
        self.reading.check_all_used()?;
        let mut separator = "";
        while let group @ [_, ..] = &queries::read(&mut rows, GROUP_QUERIES)?[..] {
            let search = |vector: &[f32]| self.search(collection, Some(vector));
            for (query, found) in
                group
                    .iter()
                    .zip(queries::answer_all(group, shared.threads, search)?)
            {
                if !shared.json {
                    output::line(format_args!(
                        "{separator}{}:",
                        output::printable(&query.place)
                    ))?;
                    separator = "\n";
                }
                self.print(shared, found)?;
            }
        }
        Ok(())
    }
}

pub fn to_json(found: Found) -> Value {
    let hit = |hit: Hit| {
        let mut object = json!({"id": hit.id, "score": output::number(hit.score)});
        if let Some(text_score) = hit.text_score {
            object["vector_score"] = hit.vector_score.map_or(Value::Null, output::number);
            object["text_score"] = output::number(text_score);
        }
        hit.document
            .into_iter()
            .for_each(|document| object["document"] = document);
        object
    };
    json!({
        "hits": found.hits.into_iter().map(hit).collect::<Value>(),
        "stats": found.stats.to_json(),
    })
}

fn print_table(hits: &[Hit]) -> std::io::Result<()> {
    let is_hybrid = hits.iter().any(|hit| hit.text_score.is_some());
    // The terminal width that the scores, the id and the ellipsis take. The document gets the rest.
    let taken =
        if is_hybrid { 33 } else { 15 } + hits.iter().map(|hit| hit.id.len()).max().unwrap_or(0);
    let room = terminal_size::terminal_size_of(std::io::stdout()).map_or(100, |(width, _)| {
        usize::from(width.0).saturating_sub(taken).max(20)
    });
    let with_documents = hits.iter().any(|hit| hit.document.is_some());
    let scores = if is_hybrid {
        &["score", "vector", "text"][..]
    } else {
        &["score"]
    };
    let header = (scores.iter().copied())
        .chain(["id"])
        .chain(with_documents.then_some("document"));
    let row = |hit: &Hit| {
        let document = hit
            .document
            .as_ref()
            .map(|document| output::excerpt(&document.to_string(), room).into_owned());
        [Some(hit.score), hit.vector_score, hit.text_score][..scores.len()]
            .iter()
            .map(|score| score.map_or(String::new(), |score| format!("{score:.4}")))
            .chain([hit.id.clone()])
            .chain(document)
            .collect()
    };
    output::table(
        &[header.map(str::to_owned).collect()]
            .into_iter()
            .chain(hits.iter().map(row))
            .collect::<Vec<_>>(),
    )
}
