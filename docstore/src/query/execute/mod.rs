//! Produces one partition's share of a search or of a page of a query.

pub(crate) mod lookahead;
pub(crate) mod search;
pub(crate) mod statement;
