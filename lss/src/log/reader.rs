//! Reads the write-ahead log from any record on, while it is being written and its old files are
//! being removed. Unlike a [replay](super::replay), it does not judge why a record is missing.

use std::io::ErrorKind;
use std::sync::Arc;

use super::SequenceNumber;
use super::file::{LogFile, READ_AHEAD_BYTES};
use super::record::RECORD_HEADER_BYTES;
use crate::Result;
use crate::directory::Directory;
use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::Storage;

/// The point in the log just after a record.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogPosition {
    /// That record's number.
    pub last: SequenceNumber,
    /// Zero if it is not known yet which file has the record.
    pub(super) file: u64,
    pub(super) offset: u64,
}

impl LogPosition {
    /// The point after record `last`, which a reader will search for.
    pub fn after(last: SequenceNumber) -> Self {
        Self {
            last,
            ..Self::default()
        }
    }
}

/// The records after some position, in order.
#[derive(Debug)]
pub struct LogReader {
    directory: Arc<Directory>,
    position: LogPosition,
    /// The file of `position`, once it has been opened. It stays readable if it is removed.
    current: Option<LogFile>,
}

impl LogReader {
    /// The memory that a reader takes, unless it is reading a longer record.
    pub const BUFFER_BYTES: usize = READ_AHEAD_BYTES;

    /// A reader of the log in `storage`.
    pub fn new(storage: Arc<dyn Storage>, position: LogPosition) -> Self {
        Self {
            directory: Directory::new(storage),
            position,
            current: None,
        }
    }

    /// Where the records so far end.
    pub fn position(&self) -> LogPosition {
        self.position
    }

    /// The next record, or `None` if no file has it whole.
    pub fn next_record(&mut self) -> Result<Option<(SequenceNumber, &[u8])>> {
        let sequence = self.position.last.next();
        let len = match self.find_in_current_file(sequence)? {
            None => self.find_in_any_file(sequence)?,
            len => len,
        };
        let (Some(len), Some(file)) = (len, &mut self.current) else {
            return Ok(None);
        };
        let start = self.position.offset + RECORD_HEADER_BYTES as u64;
        let payload = file.bytes(start, len)?;
        self.position.offset = start + len as u64;
        self.position.last = sequence;
        Ok(Some((sequence, payload)))
    }

    /// Syncs the file that the last record came from. A read-only mount has nothing to sync, so errors
    /// are ignored.
    pub fn sync_if_possible(&self) {
        if let Some(current) = &self.current {
            let _ = current.file.file.sync();
        }
    }

    fn find_in_current_file(&mut self, sequence: SequenceNumber) -> Result<Option<usize>> {
        let Some(file) = &mut self.current else {
            return Ok(None);
        };
        if let Some(len) = file.intact_payload_len(self.position.offset, sequence)? {
            return Ok(Some(len));
        }
        file.reload()?;
        file.intact_payload_len(self.position.offset, sequence)
    }

    /// Moves to record `sequence`, which can only be in the last file that starts at or before it.
    fn find_in_any_file(&mut self, sequence: SequenceNumber) -> Result<Option<usize>> {
        let LogPosition { file, offset, .. } = self.position;
        // Usually it is first in the next file, and the directory need not be listed.
        for (number, offset) in [(file, offset), (file + 1, HEADER_BYTES as u64)] {
            if let Some(len) = self.find_from(number, offset, sequence)? {
                return Ok(Some(len));
            }
        }
        let mut numbers = self.directory.numbers(FileKind::Log)?;
        numbers.retain(|&number| number > file);
        let (mut low, mut high) = (0, numbers.len());
        while low < high {
            let middle = low.midpoint(high);
            // Only the oldest files are removed, and only the newest have no record.
            let starts_in_time = match self.open(numbers[middle])? {
                Some(mut file) => file
                    .header_at(HEADER_BYTES as u64, |first| first <= sequence)?
                    .is_some(),
                None => true,
            };
            (low, high) = if starts_in_time {
                (middle + 1, high)
            } else {
                (low, middle)
            };
        }
        match numbers[..low].last() {
            Some(&number) => self.find_from(number, HEADER_BYTES as u64, sequence),
            None => Ok(None),
        }
    }

    /// Moves to record `sequence`, if file `number` has it at `offset` or later.
    fn find_from(
        &mut self,
        number: u64,
        mut offset: u64,
        sequence: SequenceNumber,
    ) -> Result<Option<usize>> {
        let Some(mut file) = self.open(number)? else {
            return Ok(None);
        };
        while let Some(earlier) = file.header_at(offset, |found| found < sequence)? {
            offset += RECORD_HEADER_BYTES as u64 + u64::from(earlier.payload_bytes);
        }
        let len = file.intact_payload_len(offset, sequence)?;
        if len.is_some() {
            (self.position.file, self.position.offset) = (number, offset);
            self.current = Some(file);
        }
        Ok(len)
    }

    fn open(&self, number: u64) -> Result<Option<LogFile>> {
        match LogFile::open(&self.directory, number) {
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => Ok(None),
            file => file.map(Some),
        }
    }
}
