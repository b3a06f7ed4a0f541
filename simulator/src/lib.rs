//! Drives the key-value store against a model, and panics where they differ.
//!
//! A [`Script`] is decoded from bytes, which come from a seed in the tests and from the fuzzer in
//! `fuzz/`. Its pages, cache, log and segments are tiny, so a few dozen steps cause splits, merges,
//! evictions and segment cleaning.
//!
//! - [`check_agreement`] compares every read with the model.
//! - [`check_recovery`] injects a fault, cuts the power, and compares the recovered state with the
//!   model.
//! - [`check_damage`] damages pages, and checks that only the keys in those pages are affected.
//! - [`check_threads`] runs writers and readers at once, and checks what each one saw.
#![allow(clippy::unwrap_used, reason = "a failure here is a finding")]
#![forbid(unsafe_code)]

mod agreement;
mod damage;
mod image;
mod model;
mod recovery;
mod script;
mod subject;
mod threads;

pub use agreement::check_agreement;
pub use damage::{Met, check_damage};
pub use image::{Image, assert_pinned};
pub use recovery::{check_recovery, count_calls};
pub use script::{Script, seeds};
pub use threads::check_threads;
