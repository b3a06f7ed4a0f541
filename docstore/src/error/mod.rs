//! What can go wrong.

pub(crate) mod kind;
mod outcome;

use std::time::Duration;

use crate::{
    DEPTH_MAX, DOCUMENT_BYTES_MAX, ID_BYTES_MAX, InvalidQuery, InvalidVector, Language, Version,
};

/// The result of an operation on a store.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation failed. A write that fails is applied entirely or not at all, and
/// [`Error::was_applied`] says which. In a collection with several partitions, that holds for each
/// partition.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database failed.
    #[error(transparent)]
    Database(#[from] chainleaf_bwtree::Error),
    /// A vector index failed, or refused a query or its options.
    #[error(transparent)]
    Index(chainleaf_vectorindex::Error),
    /// A document was refused.
    #[error("{}: {cause}", if id.is_empty() { "a document".to_owned() } else { format!("document {:?}", excerpt(id)) })]
    #[non_exhaustive]
    InvalidDocument {
        /// The document's id, which is empty if it has none.
        id: String,
        /// Why it was refused.
        cause: InvalidDocument,
    },
    /// The condition of a write did not hold, or there was no document to patch.
    #[error("document {:?} {}", excerpt(id), conflict(*found))]
    #[non_exhaustive]
    Conflict {
        /// The document's id.
        id: String,
        /// The version that it has, if it exists.
        found: Option<Version>,
    },
    /// A write would give two documents the same values at the paths of a unique key.
    #[error("document {:?} has the same {} as document {:?}, and that is a unique key", excerpt(id), paths.join(", "), excerpt(other))]
    #[non_exhaustive]
    UniqueKeyViolation {
        /// The id of the document that was refused.
        id: String,
        /// The id of the document that has the values.
        other: String,
        /// The paths of the unique key.
        paths: Vec<String>,
    },
    /// Documents under several partition keys have this id, and the caller did not name a key.
    #[error("several partition keys have a document {:?}; name one", excerpt(.0))]
    AmbiguousId(String),
    /// A number of partitions, or the value of a partition key, was refused.
    #[error("{0}")]
    InvalidPartitioning(String),
    /// A cluster's transport could not get a partition's response, or the response was an error.
    #[error("{0}")]
    #[doc(hidden)]
    Transport(std::sync::Arc<dyn std::error::Error + Send + Sync>),
    /// The partition map of a cluster's client differs from the store's.
    #[error("collection {:?} has been repartitioned; open it again", excerpt(.0))]
    #[doc(hidden)]
    StaleMap(String),
    /// A cluster's client and a worker do not understand each other.
    #[error(
        "a message was not understood; the client and the workers must have one release of Chainleaf"
    )]
    #[doc(hidden)]
    InvalidMessage,
    /// The operation is not supported on a cluster.
    #[error("{0}")]
    #[doc(hidden)]
    Unsupported(&'static str),
    /// The text of a query or a filter was refused.
    #[error(transparent)]
    InvalidQuery(#[from] InvalidQuery),
    /// One row of a query, or the test of one document against a filter, would take too much memory
    /// or time. Or the query passes a limit of text search.
    #[error("{0}")]
    QueryLimit(String),
    /// The collection's change feed is not turned on, or has not yet listed the existing documents.
    #[error("collection {:?} has no change feed; turn it on first", excerpt(.0))]
    NoChangeFeed(String),
    /// The change feed no longer has every delete that came after the token.
    #[error(
        "the change feed has forgotten deletes that came after this token; read it again from the start"
    )]
    ChangesForgotten,
    /// A continuation is damaged, came from another query or collection, or is from before the
    /// vector index that it uses was added or dropped. If its page was not
    /// [final](crate::Page::is_final), it is also invalidated by a split or a merge of a partition
    /// that the query had not finished.
    #[error("the continuation is damaged, or belongs to another query, index or partition")]
    InvalidContinuation,
    /// A policy is malformed, or contradicts the collection.
    #[error("the policy cannot be used: {0}")]
    InvalidPolicy(String),
    /// The collection has used up its budget of request units. Nothing was done.
    #[error("the collection is over its budget of request units; try again in {retry_after:.1?}")]
    #[non_exhaustive]
    Throttled {
        /// How long until the collection is within its budget, if nothing else is charged
        /// meanwhile.
        retry_after: Duration,
    },
    /// The store has no collection of this name.
    #[error("there is no collection {:?}", excerpt(.0))]
    NoSuchCollection(String),
    /// A collection cannot be dropped or renamed while it has a handle, a cursor or a query.
    #[error("collection {:?} is in use", excerpt(.0))]
    InUse(String),
    /// A collection's name is empty or too long.
    #[error("the name of a collection must have 1 to {ID_BYTES_MAX} bytes")]
    InvalidName,
    /// A keyspace's name is one that the store may use itself.
    #[error("the keyspace {:?} is reserved; choose a name that does not start with \"collection\"", excerpt(.0))]
    ReservedName(String),
    /// A path does not start with a slash, or has an empty step.
    #[error("{:?} is not a path; write one as /embedding or /details/vector", excerpt(.0))]
    InvalidPath(String),
    /// The path that was named has no vector index, or no path was named and the collection does
    /// not have exactly one vector index.
    #[error("{}", no_such_index("vector", .wanted.as_deref(), .indexed))]
    #[non_exhaustive]
    NoSuchIndex {
        /// The path that was named.
        wanted: Option<String>,
        /// The paths that have an index.
        indexed: Vec<String>,
    },
    /// The path already has a different index, or it contains or lies within another indexed path.
    #[error("there already is another index on {0}; drop that first")]
    IndexExists(String),
    /// A collection's keyspaces hold something that this release did not write.
    #[error("collection {collection:?} cannot be read: {reason}")]
    #[non_exhaustive]
    Unreadable {
        /// The collection's name.
        collection: String,
        /// What was found.
        reason: String,
    },
    /// A batch was applied to some of its partitions, and then the disk failed for another.
    #[error("the batch was applied to only some of its partitions: {0}")]
    PartlyApplied(std::sync::Arc<Error>),
    /// The directory that a salvage was to fill was refused.
    #[error("cannot salvage into {path:?}: {reason}; name a new directory")]
    #[non_exhaustive]
    InvalidDestination {
        /// The directory.
        path: std::path::PathBuf,
        /// Why it was refused.
        reason: &'static str,
    },
    /// The operating system would not start a thread.
    #[error("cannot start a thread: {0}")]
    Thread(String),
    /// The path that was named has no text index, or no path was named and the collection has none.
    #[error("{}", no_such_index("text", .wanted.as_deref(), .indexed))]
    #[non_exhaustive]
    NoSuchTextIndex {
        /// The path that was named.
        wanted: Option<String>,
        /// The paths that have a text index.
        indexed: Vec<String>,
    },
    /// A search has too much text, or a setting that would have no effect.
    #[error("{0}")]
    InvalidSearch(String),
    /// A name is not that of a [`Language`].
    #[error("the language must be one of {}, not {:?}", Vec::from_iter(Language::ALL.iter().map(Language::to_string)).join(", "), excerpt(.0))]
    UnknownLanguage(String),
    /// The JSON of a patch is malformed.
    #[error("{0}")]
    InvalidPatch(String),
    /// The document with this id does not match the filter that a write requires of it.
    #[error("document {:?} does not match the condition", excerpt(.0))]
    Unmatched(String),
    /// The store already has a collection of this name.
    #[error("there already is a collection {:?}", excerpt(.0))]
    CollectionExists(String),
}

impl From<chainleaf_vectorindex::Error> for Error {
    fn from(error: chainleaf_vectorindex::Error) -> Self {
        match error {
            chainleaf_vectorindex::Error::Database(error) => Self::Database(error),
            error => Self::Index(error),
        }
    }
}

impl Error {
    /// The error for background work whose thread could not start, or has panicked.
    pub(crate) fn from_fault(fault: chainleaf_scheduler::Fault) -> Self {
        match fault {
            chainleaf_scheduler::Fault::NoThread(cause) => Self::Thread(cause),
            fault => Self::Index(chainleaf_vectorindex::Error::Internal(format!(
                "background work failed: {fault}"
            ))),
        }
    }
}

impl From<InvalidDocument> for Error {
    fn from(cause: InvalidDocument) -> Self {
        Self::InvalidDocument {
            id: String::new(),
            cause,
        }
    }
}

/// Why a document was refused.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidDocument {
    /// It is not a JSON object.
    #[error("a document must be a JSON object")]
    NotAnObject,
    /// It has no string or whole number where its id should be.
    #[error("there is no string or whole number at {0} to be its id")]
    NoId(String),
    /// Its id is empty, or longer than [`ID_BYTES_MAX`].
    #[error("an id must have 1 to {ID_BYTES_MAX} bytes")]
    IdLength,
    /// It is larger than [`DOCUMENT_BYTES_MAX`].
    #[error("it is over the limit of {} MiB", DOCUMENT_BYTES_MAX >> 20)]
    TooLarge,
    /// It is nested more deeply than [`DEPTH_MAX`].
    #[error("it is nested more than {DEPTH_MAX} levels deep")]
    TooDeep,
    /// An indexed path holds something other than an array of numbers.
    #[error("{0} is not an array of numbers")]
    NotAVector(String),
    /// A vector was given for a path that leads through something other than an object.
    #[error("a vector cannot be put at {0}, because a step of that path is not an object")]
    NoPlaceForVector(String),
    /// A level of its partition key is an array, an object or a string of 2 KiB or more.
    #[error("the partition key {0} must be null, a boolean, a number, or a string of under 2 KiB")]
    PartitionKey(String),
    /// A patch would give it another partition key.
    #[error("a patch cannot change the partition key")]
    PartitionKeyChanged,
    /// Its collection has expiry, and its `ttl` is not valid.
    #[error("ttl must be -1, or a whole number of seconds from 1 to {}", i32::MAX)]
    Ttl,
    /// A change of a patch cannot be made.
    #[error("cannot patch {path}: {cause}")]
    #[non_exhaustive]
    Patch {
        /// Where the change was to be.
        path: String,
        /// Why the change cannot be made.
        cause: &'static str,
    },
    /// A vector does not fit its index.
    #[error("{path}: {cause}")]
    #[non_exhaustive]
    Vector {
        /// The index's path.
        path: String,
        /// Why the vector does not fit.
        cause: InvalidVector,
    },
}

fn conflict(found: Option<Version>) -> String {
    found.map_or("does not exist".to_owned(), |version| {
        format!("exists, and has version {}", version.0)
    })
}

fn no_such_index(kind: &str, wanted: Option<&str>, indexed: &[String]) -> String {
    match (wanted, indexed.join(", ")) {
        _ if indexed.is_empty() => format!("the collection has no {kind} index"),
        (Some(wanted), all) => format!(
            "there is no {kind} index on {}, only on {all}",
            excerpt(wanted)
        ),
        (None, all) => format!("name the {kind} path: there are indexes on {all}"),
    }
}

/// The start of `text`, as a message quotes it.
pub(crate) fn excerpt(text: &str) -> String {
    const SHOWN_CHARS: usize = 60;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// Parses `value` as one of the named choices of `option`. The error message lists the choices.
pub(crate) fn choice<T: std::str::FromStr<Err = crate::UnknownName>>(
    option: &str,
    value: &serde_json::Value,
) -> std::result::Result<T, String> {
    let name = value.as_str().unwrap_or_default();
    name.parse()
        .map_err(|unknown| format!("{option} {unknown}, not {}", excerpt(&value.to_string())))
}
