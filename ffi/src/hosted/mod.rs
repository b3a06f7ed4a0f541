//! The vector index, over a store that C keeps.

mod host;
mod index;
mod reply;
