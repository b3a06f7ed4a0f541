//! The command line's readers of users' files, which are otherwise private to its binary.
#![cfg(feature = "documents")]

#[path = "../../cli/src/input/mod.rs"]
pub mod input;
#[path = "../../cli/src/text.rs"]
pub mod text;
