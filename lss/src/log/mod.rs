//! The write-ahead log: numbered records in a series of files.

mod file;
mod reader;
mod record;
mod replay;
#[cfg(all(test, loom))]
mod schedules;
mod turns;
mod windows;
mod writer;

pub use reader::{LogPosition, LogReader};
pub use record::RECORD_BYTES_MAX;
pub use replay::Replay;
pub(crate) use writer::create_file;
pub use writer::{Log, LogCut};

/// A record's position in the write-ahead log, which is also the MVCC version of its batch. The
/// first record is 1, and there are no gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SequenceNumber(pub u64);

impl SequenceNumber {
    /// Before every record.
    pub const ZERO: Self = Self(0);
    /// After every record.
    pub const MAX: Self = Self(u64::MAX);

    /// The number after this one.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
