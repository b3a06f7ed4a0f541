//! The property index: for each path and value, the documents that have it.
//!
//! A key is a [term](term) and a bucket of 65,536 document numbers, and its value is the
//! [posting](posting) of that bucket. Writers change postings by blind merges, in the batch that
//! holds the document.
//!
//! 1. A document's terms follow from its stored record and the collection's [`Rules`] alone, and
//!    the rules never change. So the old record says which terms to take away.
//! 2. The index never misses a match. Where it cannot be sure, it says so, and the document decides.

mod lookup;
mod posting;
mod reader;
mod rules;
pub(crate) mod term;
mod updates;

pub(crate) use lookup::{Lookup, Translator};
pub(crate) use posting::Postings;
pub(crate) use reader::{Answer, Reader};
pub(crate) use rules::{Rule, Rules};
pub(crate) use updates::{Digest, Updates};
