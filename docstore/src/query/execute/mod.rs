//! Produces one partition's share of a search or of a page of a query.
//!
//! | Module | For |
//! |---|---|
//! | [`statement`] | Making the rows of matching documents, which all plans do |
//! | [`stream`] | A query with no order |
//! | [`sorted`], [`collector`] | A query that is sorted or grouped, and the choice of its plan |
//! | [`by_index`] | The plans that read the property index in order |
//! | [`by_document`] | The plans that rank documents before making any row, as a vector search does |
//! | [`search`], [`lookahead`] | A [`Search`](crate::Search), and the pages of any vector search |

mod by_document;
mod by_index;
pub(crate) mod collector;
pub(crate) mod lookahead;
pub(crate) mod search;
pub(crate) mod sorted;
pub(crate) mod statement;
pub(crate) mod stream;

pub(crate) use self::by_document::NextRows;
