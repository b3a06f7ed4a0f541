//! Decides how one partition applies a filter, alone or together with a vector search.
//!
//! The choice between a scan and a graph search is not made here. The vector index makes it, from the rows
//! that it is allowed to return.

pub(crate) mod needs;
pub(crate) mod predicate;
mod subset;
pub(crate) mod target;
pub(crate) mod vector_search;
