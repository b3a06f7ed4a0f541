//! Counts the work of an operation, and prices it in request units.
//!
//! A request unit is about 10 microseconds of one core, with all data in memory. The charge depends
//! only on the counts, so the same operation on the same data always costs the same.

use chainleaf_vectorindex::{Committed, SearchStats};
use serde_json::{Value, json};

use crate::Plan;

const REQUEST: f64 = 1.0;
const DOCUMENT_READ: f64 = 0.1;
const KIB_READ: f64 = 0.1;
const POSTING_READ: f64 = 0.01;
const TEXT_SCORE: f64 = 0.0005;
const CODE_READ: f64 = 0.005;
const LIST_READ: f64 = 0.1;
const VECTOR_READ: f64 = 0.05;
const DOCUMENT_WRITE: f64 = 0.5;
const KIB_WRITTEN: f64 = 0.2;
const TERM_WRITE: f64 = 0.1;
const VECTOR_WRITE: f64 = 2.0;
/// Linking a row, or repairing the graph around it, happens later and is paid for by the write.
const GRAPH_WRITE: f64 = 50.0;

/// How a search or a query was answered, and what that took.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// How a vector index was searched, if one was. With several shards, this is the last shard's
    /// plan.
    pub plan: Option<Plan>,
    /// How the filter was applied.
    pub filter: FilterPlan,
    /// How many documents match the filter, if the query found that out.
    pub matches: Option<u64>,
    /// The partitions that were queried.
    pub partitions: u64,
    /// The shards of a vector index that were searched.
    pub shards: u64,
    /// The reads of the property index and of text indexes. A large posting counts as several.
    pub posting_reads: u64,
    /// The documents that were read.
    pub document_reads: u64,
    /// Their stored size, without their indexed vectors.
    pub document_bytes: u64,
    /// The quantized codes that were read.
    pub quantized_reads: u64,
    /// The adjacency lists that were read.
    pub adjacency_reads: u64,
    /// The full vectors that were read.
    pub vector_reads: u64,
    /// The charge.
    pub request_units: f64,
    /// How text was scored, if any was.
    pub text_plan: Option<TextPlan>,
    /// How many times a term was scored for a document.
    #[serde(default)]
    pub scored_terms: u64,
}

/// How the best documents by BM25 were found.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[non_exhaustive]
pub enum TextPlan {
    /// The text index was searched, skipping the documents that could not be among the best.
    Index,
    /// The text of every document was analysed, because the search was exact or no index was ready.
    AllDocuments,
}

impl std::fmt::Display for TextPlan {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(match self {
            Self::Index => "index",
            Self::AllDocuments => "all-documents",
        })
    }
}

/// How the documents that match a filter were found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum FilterPlan {
    /// There was no filter, or only a filter on the shard key.
    #[default]
    None,
    /// The property index found exactly the matches.
    Index,
    /// The property index found candidates, which were then read and tested.
    IndexAndDocuments,
    /// The documents nearest to the query were tested, until enough had passed.
    NearestDocuments,
    /// Every document was tested, as far as the query went.
    AllDocuments,
}

impl std::fmt::Display for FilterPlan {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(match self {
            Self::None => "none",
            Self::Index => "index",
            Self::IndexAndDocuments => "index-and-documents",
            Self::NearestDocuments => "nearest-documents",
            Self::AllDocuments => "all-documents",
        })
    }
}

fn price<const N: usize>(items: [(u64, f64); N]) -> f64 {
    items
        .iter()
        .map(|&(count, price)| count as f64 * price)
        .sum()
}

impl Stats {
    /// The object that the command line prints, with the charge rounded to hundredths.
    pub fn to_json(&self) -> Value {
        let mut object = json!({
            "plan": self.plan.map_or("none".to_owned(), |plan| plan.to_string()),
            "filter": self.filter.to_string(),
            "matches": self.matches,
            "partitions": self.partitions,
            "shards": self.shards,
            "posting_reads": self.posting_reads,
            "document_reads": self.document_reads,
            "quantized_reads": self.quantized_reads,
            "adjacency_reads": self.adjacency_reads,
            "vector_reads": self.vector_reads,
            "request_units": (self.request_units * 100.0).round() / 100.0,
        });
        if let Some(plan) = self.text_plan {
            object["text_plan"] = plan.to_string().into();
            object["scored_terms"] = self.scored_terms.into();
        }
        object
    }

    /// Adds up the work of one request in two disjoint sets of partitions.
    pub(crate) fn combine(mut self, other: Self) -> Self {
        let matches = self.matches.zip(other.matches).map(|(a, b)| a + b);
        let partitions = self.partitions + other.partitions;
        self += other;
        Self {
            matches,
            partitions,
            ..self
        }
    }

    pub(crate) fn add_search(&mut self, search: SearchStats) {
        self.plan = Some(search.plan);
        self.quantized_reads += search.quantized_reads;
        self.adjacency_reads += search.adjacency_reads;
        self.vector_reads += search.vector_reads;
    }

    pub(crate) fn add_text_plan(&mut self, plan: TextPlan) {
        self.text_plan = self.text_plan.max(Some(plan));
    }

    /// The charge for one request that did these reads.
    pub(crate) fn price(&self) -> f64 {
        REQUEST
            + price([
                (self.posting_reads, POSTING_READ),
                (self.document_reads, DOCUMENT_READ),
                (self.document_bytes, KIB_READ / 1024.0),
                (self.quantized_reads, CODE_READ),
                (self.adjacency_reads, LIST_READ),
                (self.vector_reads, VECTOR_READ),
                (self.scored_terms, TEXT_SCORE),
            ])
    }
}

/// Adds the work of a later page, or of another collection.
impl std::ops::AddAssign for Stats {
    fn add_assign(&mut self, later: Self) {
        self.plan = later.plan.or(self.plan);
        self.filter = std::cmp::max_by_key(self.filter, later.filter, |&plan| plan as u8);
        self.matches = self.matches.or(later.matches);
        self.partitions = self.partitions.max(later.partitions);
        self.shards += later.shards;
        self.posting_reads += later.posting_reads;
        self.document_reads += later.document_reads;
        self.document_bytes += later.document_bytes;
        self.quantized_reads += later.quantized_reads;
        self.adjacency_reads += later.adjacency_reads;
        self.vector_reads += later.vector_reads;
        self.text_plan = self.text_plan.max(later.text_plan);
        self.scored_terms += later.scored_terms;
        self.request_units += later.request_units;
    }
}

/// What a batch wrote.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Writes {
    pub documents: u64,
    pub bytes: u64,
    pub terms: u64,
    pub vectors: Committed,
}

impl Writes {
    pub fn price(&self) -> f64 {
        price([
            (self.documents, DOCUMENT_WRITE),
            (self.bytes, KIB_WRITTEN / 1024.0),
            (self.terms, TERM_WRITE),
            (self.vectors.rows, VECTOR_WRITE),
            (self.vectors.graph_rows, GRAPH_WRITE),
        ])
    }
}
