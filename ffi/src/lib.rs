//! The C ABI. The comments on exported items become those of `include/chainleaf.h`, which opens with
//! the rules for callers.
//!
//! Only C can call these functions, and those rules are the contract that every `unsafe` block here
//! rests on. Wherever it can, an argument has a Rust type that says the same: `Option<&T>` for a
//! handle, `Option<Box<T>>` for one that is given up, and the types of [`arguments`].
#![allow(unsafe_code)]

mod arguments;
mod buffer;
mod calls;
mod database;
mod documents;
mod hosted;
mod keys;
mod status;
