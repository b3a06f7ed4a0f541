//! Searches and SQL queries.
//!
//! | Module | Its job | Where it runs |
//! |---|---|---|
//! | [`sql`], [`search`] | Describe the query or the search | The caller |
//! | [`fan_out`] | Sends [requests] to the partitions that can have a match | The collection |
//! | [`plan`] | Decides how to apply the filter, and which rows the vector index may return | Each partition |
//! | [`execute`] | Produces one partition's rows | Each partition |
//! | [`merge`], [`reduce`] | Merge the partitions' hits and rows into results | The collection |
//! | [`rank`] | Ranks by text, alone or fused with vectors | Both |
//! | [`paging`] | Divides a query into pages, and resumes it | The collection |

pub(crate) mod execute;
pub(crate) mod fan_out;
pub(crate) mod merge;
pub(crate) mod paging;
pub(crate) mod plan;
pub(crate) mod rank;
pub(crate) mod reduce;
pub(crate) mod requests;
pub(crate) mod search;
pub(crate) mod sql;
