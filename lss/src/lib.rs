//! The log-structured store under Chainleaf. It keeps bytes on disk and knows nothing of keys.
//!
//! A store is a directory with four kinds of file:
//!
//! - a write-ahead [`Log`] of numbered records, with group commit;
//! - append-only segments of checksummed pages, written by a [`SegmentWriter`] and read by a
//!   [`SegmentReader`];
//! - one [`Checkpoint`], replaced atomically, that says which pages and log files matter;
//! - a [`Reserve`] of disk space, for the time when the disk is full.
//!
//! All file access goes through the [`storage::Storage`] trait. [`Store::open`] is the way in.
//!
//! This crate is internal: depend on `chainleaf-bwtree`. Any release can change all of it but
//! [`Error`], which that crate exports as `StorageError`.

mod backup;
mod checkpoint;
mod checksum;
pub mod codec;
mod directory;
mod error;
mod file_kind;
mod frozen;
mod log;
mod reserve;
mod segment;
mod spill;
pub mod storage;
mod store;
pub mod sync;

pub use checkpoint::Checkpoint;
#[cfg(fuzzing)]
pub use checksum::CHECKSUMS_ARE_ZERO;
pub use directory::IoStats;
pub use error::{Error, Result};
pub use file_kind::{Format, is_store_file};
pub use frozen::FrozenStore;
pub use log::{Log, LogCut, LogPosition, LogReader, RECORD_BYTES_MAX, Replay, SequenceNumber};
pub use reserve::Reserve;
pub use segment::{
    Lane, PageAddress, PageBytes, PageRead, ReadMode, SegmentId, SegmentReader, SegmentTable,
    SegmentUse, SegmentWriter, UnsyncedSegments, WritePosition,
};
#[doc(hidden)]
pub use spill::SpillFile;
pub use store::{OpenMode, PinnedCheckpoint, Recovery, Store};
