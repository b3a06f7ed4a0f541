//! `chainleaf eval`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use chainleaf_docstore::{Collection, Database, Found, Stats};

use super::measurement::Measurement;
use super::queries::{self, Query, Tuning};
use crate::arguments::Shared;
use crate::input::{Purpose, Reading, Source, Vectors};
use crate::output;
use crate::session::Access;
use crate::whole_file::WholeFile;

/// Measure recall and latency
///
/// For each candidate list size, the queries are run once to warm the cache, and then once more,
/// timed.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  chainleaf eval books.db --queries query.fbin --list-size 20,50,100"
)]
pub struct Eval {
    /// The store's directory
    db: PathBuf,
    /// A file of query vectors, in any format that `import` reads
    #[arg(long, value_name = "FILE")]
    queries: PathBuf,
    /// For each query, the ids of its nearest rows [default: search exactly]
    #[arg(long, value_name = "FILE")]
    truth: Option<PathBuf>,
    /// The candidate list sizes to try [default: 10 * k, and at least 100; with --plot, six around
    /// that]
    #[arg(long, value_name = "L,...", value_delimiter = ',')]
    list_size: Vec<NonZeroUsize>,
    /// Also draw queries a second against recall
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    tuning: Tuning,
    #[command(flatten)]
    reading: Reading,
}

/// The ground truth for one query.
pub struct Truth {
    ids: Vec<String>,
    /// The score of the last true neighbour, if known. A row that ties with it also counts as
    /// correct.
    last_score: Option<f32>,
}

pub struct Bench<'a> {
    pub database: &'a Database,
    pub collection: &'a Collection,
    pub queries: &'a [Query],
    pub tuning: &'a Tuning,
    pub threads: Option<NonZeroUsize>,
}

impl Bench<'_> {
    pub fn exact_truth(&self) -> Result<Vec<Truth>> {
        let bar = output::progress("Searching exactly", Some(self.queries.len() as u64));
        queries::answer_all(
            self.queries,
            std::thread::available_parallelism().ok(),
            |vector| {
                let hits = self
                    .collection
                    .search(&self.tuning.search(vector, None).exact(true).ids_only(true))?
                    .hits;
                bar.inc(1);
                Ok(Truth {
                    last_score: hits.last().map(|hit| hit.score),
                    ids: hits.into_iter().map(|hit| hit.id).collect(),
                })
            },
        )
    }

    pub fn measure(&self, list_size: Option<NonZeroUsize>, truth: &[Truth]) -> Result<Measurement> {
        let (reads_before, started) = (self.database.stats()?.reads, Instant::now());
        let answers = queries::answer_all(self.queries, self.threads, |vector| {
            let started = Instant::now();
            Ok((
                self.collection
                    .search(&self.tuning.search(vector, list_size).ids_only(true))?,
                started.elapsed(),
            ))
        })?;
        let (seconds, count, k) = (
            started.elapsed().as_secs_f64(),
            answers.len(),
            self.tuning.k.get(),
        );
        let (answers, mut times): (Vec<Found>, Vec<Duration>) = answers.into_iter().unzip();
        times.sort_unstable();

        let right = |(found, truth): (&Found, &Truth)| {
            found
                .hits
                .iter()
                .filter(|hit| truth.ids.contains(&hit.id) || Some(hit.score) == truth.last_score)
                .count()
        };
        let wanted: usize = truth.iter().map(|truth| truth.ids.len()).sum();
        ensure!(wanted > 0, "there are no vectors to be found");
        let percentile =
            |percent: usize| times[(count * percent).div_ceil(100) - 1].as_secs_f64() * 1e3;
        let mean = |reads: fn(&Stats) -> u64| {
            answers.iter().map(|found| reads(&found.stats)).sum::<u64>() as f64 / count as f64
        };
        let mut plans: Vec<String> = answers
            .iter()
            .filter_map(|found| Some(found.stats.plan?.to_string()))
            .collect();
        plans.sort_unstable();
        Ok(Measurement {
            k,
            list_size: list_size.map_or(k.saturating_mul(10).max(100), NonZeroUsize::get),
            recall: answers.iter().zip(truth).map(right).sum::<usize>() as f64 / wanted as f64,
            queries_per_second: count as f64 / seconds,
            p50_ms: percentile(50),
            p95_ms: percentile(95),
            p99_ms: percentile(99),
            quantized_reads: mean(|stats| stats.quantized_reads),
            adjacency_reads: mean(|stats| stats.adjacency_reads),
            vector_reads: mean(|stats| stats.vector_reads),
            device_reads: (self.database.stats()?.reads - reads_before) as f64 / count as f64,
            request_units: answers
                .iter()
                .map(|found| found.stats.request_units)
                .sum::<f64>()
                / count as f64,
            plan: plans
                .chunk_by(String::eq)
                .max_by_key(|same| same.len())
                .map(|same| same[0].clone())
                .unwrap_or_default(),
        })
    }
}

fn read_truth(file: &Path, reading: &Reading, queries: usize, k: usize) -> Result<Vec<Truth>> {
    let (mut rows, mut all) = (
        Vectors::open(Source::open(file)?, reading, Purpose::Truth, "/neighbors")?,
        Vec::new(),
    );
    while let Some(mut ids) = rows.next_ids()? {
        ensure!(
            ids.len() >= k,
            "{}: it has {}, and -k is {k}",
            rows.input.place(),
            output::counted(ids.len() as u64, "id")
        );
        ids.truncate(k);
        all.push(Truth {
            ids,
            last_score: None,
        });
    }
    ensure!(
        all.len() == queries,
        "{} has {} rows, and there are {queries} queries",
        file.display(),
        all.len()
    );
    Ok(all)
}

impl Eval {
    pub fn run(mut self, shared: &Shared) -> Result<()> {
        self.tuning.parse_filter()?;
        let store = shared.open(&self.db, Access::Read)?;
        let collection = &shared.existing_collection(&store)?;
        let queries = &queries::read(
            &mut self
                .tuning
                .open_queries(&self.queries, &self.reading, collection)?,
            usize::MAX,
        )?;
        ensure!(
            !queries.is_empty(),
            "{} has no queries",
            self.queries.display()
        );
        let bench = Bench {
            database: store.database(),
            collection,
            queries,
            tuning: &self.tuning,
            threads: shared.threads,
        };
        let truth = match &self.truth {
            Some(file) => read_truth(file, &self.reading, queries.len(), self.tuning.k.get())?,
            None => bench.exact_truth()?,
        };
        self.reading.check_all_used()?;
        let (k, mut results) = (self.tuning.k, Vec::new());
        let list_sizes = match (&self.list_size[..], &self.plot) {
            ([], None) => vec![None],
            ([], Some(_)) => [1, 2, 3, 5, 10, 20]
                .map(|times| NonZeroUsize::new(k.get().max(10).saturating_mul(times)))
                .to_vec(),
            (sizes, _) => sizes.iter().copied().map(Some).collect(),
        };
        if let Some(id) = truth
            .iter()
            .flat_map(|truth| &truth.ids)
            .next()
            .filter(|id| matches!(collection.version(id), Ok(None)))
        {
            output::message(format_args!(
                "The truth names {:?}, and no document has that id.",
                output::excerpt(id, 60)
            ));
        }
        let spinner = output::spinner("Measuring");
        for list_size in list_sizes {
            bench.measure(list_size, &truth)?;
            results.push(bench.measure(list_size, &truth)?);
        }
        drop(spinner);
        if let Some(path) = &self.plot {
            super::plot::write(&results, WholeFile::create(path)?)?;
        }
        match shared.json {
            true => results
                .iter()
                .try_for_each(|result| Ok(output::line(serde_json::to_value(result)?)?)),
            false => Ok(print_table(&results, k)?),
        }
    }
}

fn print_table(results: &[Measurement], k: NonZeroUsize) -> std::io::Result<()> {
    let header = [
        "list size",
        &format!("recall@{k}"),
        "queries/s",
        "p50 ms",
        "p95 ms",
        "p99 ms",
        "codes",
        "lists",
        "vectors",
    ]
    .map(str::to_owned);
    let whole = |number: f64| output::count(number.round() as u64);
    let row = |result: &Measurement| {
        let mut row = vec![
            result.list_size.to_string(),
            format!("{:.4}", result.recall),
            whole(result.queries_per_second),
        ];
        row.extend([result.p50_ms, result.p95_ms, result.p99_ms].map(|time| format!("{time:.3}")));
        row.extend(
            [
                result.quantized_reads,
                result.adjacency_reads,
                result.vector_reads,
            ]
            .map(whole),
        );
        row
    };
    output::table(&Vec::from_iter(
        [header.to_vec()].into_iter().chain(results.iter().map(row)),
    ))
}
