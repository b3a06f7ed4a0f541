//! How a search or a query was answered.

use chainleaf_docstore::Stats;
use serde_json::{Value, json};

use crate::output;

/// Prints the plan and its counts on standard error, leaving out those that do not apply.
pub fn print(stats: &Stats) {
    for (name, value) in stats.to_json().as_object().into_iter().flatten() {
        if name == "partitions" && *value == 1 {
            continue;
        }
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
