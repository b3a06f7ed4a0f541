//! What `eval` finds at one list size.

use serde::Serialize;

/// The result of one pass over the queries. The reads are means.
#[derive(Debug, Serialize)]
pub struct Measurement {
    pub k: usize,
    pub list_size: usize,
    pub recall: f64,
    pub queries_per_second: f64,
    pub p50_ms: f64,
    pub p95_ms: f64,
    pub p99_ms: f64,
    pub quantized_reads: f64,
    pub adjacency_reads: f64,
    pub vector_reads: f64,
    pub device_reads: f64,
    pub request_units: f64,
    /// The plan that most queries took.
    pub plan: String,
}
