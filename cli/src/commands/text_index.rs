//! `chainleaf text-index`, and what `import` shares with it.

use std::path::PathBuf;

use anyhow::Result;
use chainleaf_docstore::{Collection, Language, TextIndexInfo};
use serde_json::json;

use super::import::{self, one_of};
use crate::arguments::Shared;
use crate::output;
use crate::session::Access;

/// Add a text index to a collection, or drop one
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf text-index books.db /summary --text-language de-DE")]
pub struct SetTextIndex {
    /// The store's directory
    db: PathBuf,
    /// The path of a string, or of an array of strings, as in /text
    #[arg(value_parser = import::path)]
    text_path: String,
    #[command(flatten)]
    language: TextLanguage,
    /// Drop the index. The documents keep their text
    #[arg(long, conflicts_with = "text_language")]
    drop: bool,
}

#[derive(Debug, clap::Args)]
pub struct TextLanguage {
    /// The language of a new text index. Plain has no stemming and no stop words [default: en-US]
    #[arg(long, value_name = "LANGUAGE", requires = "text_path", ignore_case = true, value_parser = one_of(Language::ALL))]
    text_language: Option<Language>,
}

impl TextLanguage {
    /// Adds a text index on `path`, and returns its language. With no flag, an existing index is kept.
    pub fn add_index(&self, collection: &Collection, path: &str) -> Result<Language> {
        let existing = collection
            .text_indexes()?
            .into_iter()
            .find(|index| index.path == path);
        let language = (self.text_language)
            .or(existing.map(|index| index.language))
            .unwrap_or_default();
        let _spinner = output::spinner("Indexing text");
        collection.add_text_index(path, language)?;
        Ok(language)
    }
}

/// Says so if no document has text at `path`, which is then probably a mistake.
pub fn remark_if_unused(collection: &Collection, path: &str) -> Result<()> {
    let is_unused = |index: &TextIndexInfo| index.path == path && index.documents == 0;
    if collection.count()? > 0 && collection.text_indexes()?.iter().any(is_unused) {
        output::message(format_args!("No document has text at {path}."));
    }
    Ok(())
}

impl SetTextIndex {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Write)?;
        let collection = shared.existing_collection(&store)?;
        let path = &self.text_path;
        let (json, text) = if self.drop {
            collection.drop_text_index(path)?;
            (
                json!({"dropped": path}),
                format!("Dropped the text index on {path}."),
            )
        } else {
            let language = self.language.add_index(&collection, path)?;
            remark_if_unused(&collection, path)?;
            (
                json!({"path": path, "language": language}),
                format!("The text at {path} is indexed, as {language}."),
            )
        };
        drop(collection);
        store.close()?;
        Ok(output::outcome(shared, json, format_args!("{text}"))?)
    }
}
