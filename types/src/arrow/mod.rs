//! Goes between Arrow's arrays and JSON.

mod read;
mod write;

pub use read::{Converter, EXTENSION_KEY, UUID_EXTENSION};
pub use write::ColumnType;
