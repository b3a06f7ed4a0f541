//! The vector index, over a store that C keeps.

mod host;
mod index;
pub mod open_index;
mod reply;
