//! Turns the partitions' rows into a query's results, within a budget of memory.
//!
//! A [pipeline] has a [stage] for each statement of the query. A stage sorts or groups its rows in a
//! [sorter], removes [duplicates](distinct), and applies `OFFSET` and the limit. A sorter that
//! outgrows its [allowance] writes [runs] to a temporary file.
//!
//! All of it works in short steps, so that the caller can stop at a deadline.

pub(crate) mod allowance;
mod distinct;
pub(crate) mod pipeline;
mod runs;
mod sorter;
mod stage;

/// A sort key, and an encoded row or group.
pub(crate) type Entry = (Vec<u8>, Vec<u8>);

/// The outcome of one step of work.
pub(crate) enum Step<T> {
    Item(T),
    /// There is more to do.
    Busy,
    NeedsInput,
    End,
}

/// The error for bytes that a temporary file or a cluster's worker gave back changed.
fn malformed() -> crate::Error {
    crate::Error::Index(chainleaf_vectorindex::Error::Internal(
        "a query's intermediate results are malformed".to_owned(),
    ))
}
