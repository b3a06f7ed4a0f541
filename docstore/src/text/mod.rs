//! Words: how a text is split into terms, and what it means for a text to match a query.
//!
//! It knows nothing of storage. The [text index](crate::index::text) and a scan of the documents both
//! use it, so they agree.
//!
//! | Module | Its job |
//! |---|---|
//! | [`language`], [`analyser`] | Turn a string into tokens |
//! | [`terms`] | The distinct terms of one document, with their counts |
//! | [`clause`] | What a query looks for |
//! | [`matcher`], [`condition`] | Find a query's clauses in one document |
//! | [`bm25`] | Weigh the clauses by the collection's statistics, and score a document |

pub(crate) mod analyser;
pub(crate) mod bm25;
pub(crate) mod clause;
pub(crate) mod condition;
pub(crate) mod language;
pub(crate) mod matcher;
pub(crate) mod terms;
#[cfg(test)]
mod tests;
