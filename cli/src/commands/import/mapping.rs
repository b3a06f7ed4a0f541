//! The flags that say how the rows of files become documents.

use crate::input::Purpose;

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Mapping {
    /// Where a document has its vector [default: /embedding, or the one place that fits]
    #[arg(long, value_name = "PATH", value_parser = path)]
    pub vector_path: Option<String>,
    /// Where a document has its id [default: /id, or the one place that fits]
    #[arg(long, value_name = "PATH", value_parser = path)]
    pub id_path: Option<String>,
    /// The id of the first row, if the rows have none
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub first_id: u64,
    /// Number the rows, even if a property looks like their id
    #[arg(long, conflicts_with = "id_path")]
    pub no_ids: bool,
    /// Do not look for vectors, even if a property looks like one
    #[arg(long, conflicts_with_all = ["vector_path", "vectors", "vector_columns"])]
    pub no_vectors: bool,
}

impl Mapping {
    pub fn purpose(&self) -> Purpose<'_> {
        Purpose::Rows {
            id: self.id_path.as_deref(),
            vector: self.vector_path.as_deref(),
        }
    }
}

/// Parses a path. A bare name means a top-level property.
pub fn path(text: &str) -> Result<String, &'static str> {
    let steps = text.strip_prefix('/').unwrap_or(text);
    match steps.split('/').any(str::is_empty) {
        false => Ok(format!("/{steps}")),
        true => Err("write a path as /name, /outer/inner or /list/0/name"),
    }
}
