//! The vector index over a host: an ordered map that the C caller implements.

mod host;
mod index;
pub mod open_index;
mod reply;
