//! What to do next, for the errors of a store that a user can recover from.

use std::fmt;

use chainleaf_docstore::{Error, bwtree};

pub const SALVAGE: &str = "`chainleaf salvage DB DEST` copies all that can be read to a new store.";
const MAKE_ROOM: &str = "The store can still be read. To make room in it, run `chainleaf delete` or \
                         `chainleaf drop`, and then `chainleaf compact`.";

/// An error whose text has been rewritten, with the advice for its cause.
#[derive(Debug)]
pub struct Advised {
    pub text: String,
    pub advice: Option<&'static str>,
}

impl fmt::Display for Advised {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl std::error::Error for Advised {}

fn store_error(error: &anyhow::Error) -> Option<Error> {
    error.chain().find_map(|cause| {
        let in_database = || cause.downcast_ref::<bwtree::Error>().cloned();
        let in_store = cause.downcast_ref::<Error>().cloned();
        in_store.or_else(|| in_database().map(Error::from))
    })
}

pub fn with(error: &Error, advice: &'static str) -> anyhow::Error {
    anyhow::Error::new(Advised {
        text: error.to_string(),
        advice: Some(advice),
    })
}

pub fn for_error(error: &anyhow::Error) -> Option<&'static str> {
    match error.downcast_ref::<Advised>() {
        Some(advised) => advised.advice,
        None => store_error(error)?.is_damage().then_some(SALVAGE),
    }
}

/// Adds to `error`, which stopped a series of writes, a note of how far the writes had got.
pub fn after_writes(error: &anyhow::Error, progress: impl fmt::Display) -> anyhow::Error {
    let is_disk_full = store_error(error).is_some_and(|error| error.is_disk_full());
    anyhow::Error::new(Advised {
        text: format!("{error:#}. {progress}"),
        advice: is_disk_full
            .then_some(MAKE_ROOM)
            .or_else(|| for_error(error)),
    })
}
