//! Counts the work of each operation, prices it in request units, and enforces a budget of those.

pub(crate) mod budget;
pub(crate) mod stats;
