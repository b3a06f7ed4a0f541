//! `chainleaf search`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};
use chainleaf_docstore::{Found, Hit};
use serde_json::{Value, json};

use super::explain;
use super::queries::{self, Query, Tuning};
use crate::arguments::Shared;
use crate::session::Access;
use crate::{input, output};

/// How many queries are read, answered and printed together.
const GROUP_QUERIES: usize = 256;

/// Find the documents nearest to vectors
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("query").required(true))]
#[command(after_help = "Example:\n  chainleaf search books.db --like 42 -k 5")]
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
    #[command(flatten)]
    tuning: Tuning,
    /// The size of the search's candidate list; larger is slower and has higher recall
    /// [default: 10 * k, and at least 100]
    #[arg(long, value_name = "L")]
    list_size: Option<NonZeroUsize>,
    /// Compare the query with every vector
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

impl Search {
    pub fn run(mut self, shared: &Shared) -> Result<()> {
        self.tuning.parse_filter()?;
        let collection = shared.existing_collection(&shared.open(&self.db, Access::Read)?)?;
        if self.queries.is_none() {
            self.reading.check_all_used()?;
        }
        let mut printed = 0;
        let mut answer = |queries: &[Query]| -> Result<()> {
            let search = |vector: &[f32]| {
                let mut search = self.tuning.search(vector, self.list_size);
                if let Some(path) = &self.group_by {
                    search = search.group_by(path);
                }
                collection.search(&search.exact(self.exact).ids_only(self.ids_only))
            };
            for (query, found) in
                queries
                    .iter()
                    .zip(queries::answer_all(queries, shared.threads, search)?)
            {
                if shared.json {
                    output::line(to_json(found))?;
                    continue;
                }
                if self.queries.is_some() {
                    output::line(format_args!(
                        "{}{}:",
                        if printed > 0 { "\n" } else { "" },
                        output::printable(&query.place)
                    ))?;
                }
                print_table(&found.hits)?;
                if self.explain {
                    explain::print(&found.stats);
                }
                printed += 1;
            }
            Ok(())
        };

        if let Some(file) = &self.queries {
            let mut rows = self.tuning.open_queries(file, &self.reading, &collection)?;
            self.reading.check_all_used()?;
            while let group @ [_, ..] = &queries::read(&mut rows, GROUP_QUERIES)?[..] {
                answer(group)?;
            }
        } else if let Some(id) = &self.like {
            let vector = collection.vector(id, self.tuning.vector_path.as_deref())?;
            let vector = vector.with_context(|| {
                format!(
                    "there is no document {:?} with a vector",
                    output::excerpt(id, 60)
                )
            })?;
            answer(&[Query {
                vector,
                place: "--like".to_owned(),
            }])?;
        } else if let Some(vector) = &self.vector {
            answer(&[Query {
                vector: vector.to_vec(),
                place: "--vector".to_owned(),
            }])?;
        }
        Ok(())
    }
}

pub fn to_json(found: Found) -> Value {
    let hit = |hit: Hit| {
        let mut object = json!({"id": hit.id, "score": output::number(hit.score)});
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
    // The terminal width that the score, the id and the ellipsis take. The document gets the rest.
    let taken = 15 + hits.iter().map(|hit| hit.id.len()).max().unwrap_or(0);
    let room = terminal_size::terminal_size_of(std::io::stdout()).map_or(100, |(width, _)| {
        usize::from(width.0).saturating_sub(taken).max(20)
    });
    let with_documents = hits.iter().any(|hit| hit.document.is_some());
    let header = ["score", "id"]
        .into_iter()
        .chain(with_documents.then_some("document"));
    let row = |hit: &Hit| {
        let document = hit
            .document
            .as_ref()
            .map(|document| output::excerpt(&document.to_string(), room).into_owned());
        [format!("{:.4}", hit.score), hit.id.clone()]
            .into_iter()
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
