//! Continuation tokens, which record where a query resumes.

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use crate::query::execute::sorted::Bookmark;
use crate::query::execute::statement::Place;
use crate::{Error, Result, token};

const KIND: u8 = 2;

/// A token that resumes a query. It prints as text and parses back. It holds no resources in the
/// store, so any process can use it at any time. A later release may refuse it.
///
/// The query resumes on the collection's current contents. A document that is written between two
/// pages may be seen in its old or its new state, and in both or neither if that moves it in the
/// query's order. Every other document is seen exactly once.
#[derive(Clone, Debug, PartialEq)]
pub struct Continuation(pub(crate) State);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    pub fingerprint: u32,
    /// The time of the first page, if the query reads the clock.
    pub now: Option<i64>,
    /// How many results have been produced, including those that `OFFSET` skipped.
    pub passed: u64,
    pub position: Position,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Position {
    #[default]
    Start,
    /// In a query with no order: the next row.
    At(Place),
    /// In a paged vector search: the ordinals of the documents that have been consumed.
    Delivered(RoaringTreemap),
    /// In a query whose pages must be merged: the number and the bookmark of each unfinished partition.
    Bookmarks(Vec<(u32, Bookmark)>),
    /// In a sorted query with pages of a fixed size: the sort key of the last result.
    After(Vec<u8>),
    /// In such a query whose results have no sort keys: how many have been returned. It is run again,
    /// and those are skipped.
    Returned(u64),
    /// In a query that has `ORDER BY RANK`: the ordinals of the documents that have been consumed.
    Ranked(RoaringTreemap),
}

impl std::fmt::Display for Continuation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&token::encode(KIND, &self.0))
    }
}

impl std::str::FromStr for Continuation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let state = token::decode(KIND, text).filter(|state: &State| state.passed < u64::MAX / 2);
        state.map(Self).ok_or(Error::InvalidContinuation)
    }
}
