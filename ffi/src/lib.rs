//! The C ABI. The comments on exported items become those of `include/chainleaf.h`, which opens with
//! the rules for callers.
//!
//! Only C can call these functions, and every `unsafe` block here relies on callers following those
//! rules. Where possible, an argument's Rust type expresses the rule: `Option<&T>` for a borrowed
//! handle, `Option<Box<T>>` for a handle that the caller gives up, and the types in [`arguments`].
#![allow(unsafe_code)]

mod arguments;
mod buffer;
mod calls;
mod database;
mod documents;
mod hosted;
mod keys;
mod status;
