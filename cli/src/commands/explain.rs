//! How a search or a query was answered.

use chainleaf_docstore::Stats;
use serde_json::{Value, json};

use crate::output;

pub fn to_json(stats: &Stats) -> Value {
    json!({
        "plan": stats.plan.map_or("none".to_owned(), |plan| plan.to_string()),
        "filter": stats.filter.to_string(),
        "matches": stats.matches,
        "shards": stats.shards,
        "posting_reads": stats.posting_reads,
        "document_reads": stats.document_reads,
        "quantized_reads": stats.quantized_reads,
        "adjacency_reads": stats.adjacency_reads,
        "vector_reads": stats.vector_reads,
        "request_units": (stats.request_units * 100.0).round() / 100.0,
    })
}

/// Prints it on standard error, leaving out what did not happen.
pub fn print(stats: &Stats) {
    for (name, value) in to_json(stats).as_object().into_iter().flatten() {
        if name == "matches" && !value.is_null()
            || ![json!(0), json!("none"), Value::Null].contains(value)
        {
            output::message(format_args!(
                "{:>15}  {}",
                name.replace('_', " "),
                value.to_string().trim_matches('"')
            ));
        }
    }
}
