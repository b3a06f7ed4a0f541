//! The one mapping from typed values to JSON, for every way into Chainleaf.
//!
//! Parquet, Arrow, NumPy and Python all go through these functions, so a value has the same form
//! however it came. `docs/files.md` has the table. This crate is internal, and its API can change.

#[cfg(feature = "arrow")]
pub mod arrow;
mod number;
mod time;

use base64::Engine;
use serde_json::Value;

pub use number::{decimal, float16, float32};
pub use time::{Zone, date, duration, parse_instant, time_of_day, timestamp};

/// A value that JSON cannot be given.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A date or a time is beyond the calendar or the clock.
    #[error("the {0} is out of range")]
    OutOfRange(&'static str),
    /// The type has no mapping.
    #[error("the type {0} has no form in JSON; cast it to text or a number")]
    Unsupported(String),
    /// An object can have each name only once.
    #[error("the key {0:.40?} comes twice")]
    RepeatedKey(String),
}

/// Lower-case hexadecimal, with hyphens.
pub fn uuid(bytes: [u8; 16]) -> Value {
    let mut text = format!("{:032x}", u128::from_be_bytes(bytes));
    for at in [20, 16, 12, 8] {
        text.insert(at, '-');
    }
    text.into()
}

/// Base64, with padding.
pub fn binary(bytes: &[u8]) -> Value {
    base64::prelude::BASE64_STANDARD.encode(bytes).into()
}
