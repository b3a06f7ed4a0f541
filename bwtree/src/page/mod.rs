//! The bytes of pages and deltas, in memory and on disk. Nothing here is shared between threads.

mod compression;
mod dense;
mod disk_copy;
mod fragment;
mod key;
mod op;
mod range_map;
mod stored;
mod table;

pub use compression::Compression;
pub(crate) use compression::{expand, expanded_bytes_max};
pub(crate) use dense::{Dense, IdKey};
pub(crate) use disk_copy::DiskCopy;
pub(crate) use fragment::Fragment;
pub(crate) use key::{KeyRange, OwnedRange, PrefixedKey, Seek, shared_len, successor};
pub(crate) use op::{KeyFilter, Op, OpKind, Run, sort_ops};
pub(crate) use range_map::RangeMap;
pub(crate) use stored::{EncodedLocation, FRAGMENTS_USUAL_MAX, Stored};
pub(crate) use table::{Row, Table};
