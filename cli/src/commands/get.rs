//! `chainleaf get`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::arguments::Shared;
use crate::output;
use crate::session::Access;

/// Print documents, with their vectors, one a line
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf get books.db 42 43")]
pub struct Get {
    /// The store's directory
    db: PathBuf,
    /// The documents' ids
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
}

impl Get {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let collection = shared.existing_collection(&shared.open(&self.db, Access::Read)?)?;
        let mut missing = Vec::new();
        for id in &self.ids {
            match collection.get(id)? {
                Some(document) => output::line(document)?,
                None => missing.push(format!("{:?}", output::excerpt(id, 60))),
            }
        }
        ensure!(
            missing.is_empty(),
            "there is no document {}",
            missing.join(", ")
        );
        Ok(())
    }
}
