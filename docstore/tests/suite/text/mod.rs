//! Text indexes, keyword and hybrid search, and the full-text functions.

mod crashes;
mod functions;
mod hybrid;
mod limits;
mod model;
mod scores;

use chainleaf_docstore::{Collection, Document, Language, Search};
use serde_json::{Value, json};

use crate::rows::store;

/// A collection whose documents have these values at `/t`, and their positions as ids.
fn with(language: Option<Language>, texts: impl IntoIterator<Item = Value>) -> Collection {
    let collection = store().collection_or_create("test").unwrap();
    let document =
        |(id, text): (usize, _)| Document::new(id.to_string(), json!({"n": id, "t": text}));
    collection
        .upsert(texts.into_iter().enumerate().map(document))
        .unwrap();
    if let Some(language) = language {
        collection.add_text_index("/t", language).unwrap();
    }
    collection
}

#[track_caller]
fn ids(collection: &Collection, search: &Search<'_>) -> Vec<u64> {
    let hits = collection.search(search).unwrap().hits;
    hits.iter().map(|hit| hit.id.parse().unwrap()).collect()
}
