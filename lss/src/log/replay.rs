//! Reads the write-ahead log back after a checkpoint, and repairs its end.
//!
//! Replay stops at the first place where the next record is not whole. What happens then:
//!
//! | Found there | A later record says that it was synced | Outcome |
//! |---|---|---|
//! | The end of a file that has a successor | | Go on in the successor |
//! | The end of the last file | | Done |
//! | Anything else | no | A torn tail: truncate it, and remove later files |
//! | Anything else | yes | Damage: an error, and nothing is changed |
//!
//! A file may end in zeros. Later files are removed, durably and last first, before the tail is
//! truncated. So a crash during the repair leaves a log that replays to the same record.

use std::collections::VecDeque;
use std::sync::Arc;

use super::file::LogFile;
use super::record::RECORD_HEADER_BYTES;
use super::{Log, LogCut, LogPosition, SequenceNumber};
use crate::directory::{Directory, NamedFile};
use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::Access;
use crate::{Error, Result};

const DRAFT_NAME: &str = "log.draft";

/// The records that came after a checkpoint, in order.
#[derive(Debug)]
pub struct Replay {
    directory: Arc<Directory>,
    current: LogFile,
    /// Where in `current` the last record starts, and where the next should.
    record_offset: u64,
    offset: u64,
    later_files: VecDeque<u64>,
    /// The earlier file that had the last record, and the offset at which that record ended, once
    /// replay has moved to a later file. An error may need to name it.
    left: Option<(NamedFile, u64)>,
    last: SequenceNumber,
    replayed_bytes: u64,
    read_only: bool,
}

impl Replay {
    pub(crate) fn start(directory: Arc<Directory>, from: LogCut, read_only: bool) -> Result<Self> {
        let mut current = LogFile::open(&directory, from.file)?;
        current.check_header()?;
        let mut later_files = directory.numbers(FileKind::Log)?;
        later_files.retain(|&number| number > from.file);
        Ok(Self {
            directory,
            current,
            record_offset: 0,
            offset: HEADER_BYTES as u64,
            later_files: later_files.into(),
            left: None,
            last: from.sequence,
            replayed_bytes: 0,
            read_only,
        })
    }

    /// The bytes of the records so far.
    pub fn replayed_bytes(&self) -> u64 {
        self.replayed_bytes
    }

    /// Where the records so far end.
    pub fn position(&self) -> LogPosition {
        LogPosition {
            last: self.last,
            file: self.current.number,
            offset: self.offset,
        }
    }

    /// The next record, or `None` if the next sequence number is missing or its record is not
    /// intact.
    pub fn next_record(&mut self) -> Result<Option<(SequenceNumber, &[u8])>> {
        while self.current.ends_at(self.offset)? && self.enter_next_file()? {}
        let expected = self.last.next();
        let Some(len) = self.current.intact_payload_len(self.offset, expected)? else {
            return Ok(None);
        };
        let start = self.offset + RECORD_HEADER_BYTES as u64;
        let payload = self.current.bytes(start, len)?;
        (self.record_offset, self.left) = (self.offset, None);
        self.offset = start + payload.len() as u64;
        self.replayed_bytes += self.offset - self.record_offset;
        self.last = expected;
        Ok(Some((expected, payload)))
    }

    fn enter_next_file(&mut self) -> Result<bool> {
        for (position, &number) in self.later_files.iter().enumerate() {
            let mut next = LogFile::open(&self.directory, number)?;
            // A file gets no record until its header is synced. A file without records may come
            // from an interrupted creation, so its header is not checked.
            if next.size > HEADER_BYTES as u64 {
                next.check_header()?;
                match self.read_only {
                    true => self.sync_if_possible(),
                    false => self.current.file.sync()?,
                }
                self.later_files.drain(..=position);
                let left = std::mem::replace(&mut self.current, next);
                // A file that ends right after its last record shows no sign of damage. One that
                // ends in zeros may have lost a record there, so remember it.
                if left.size > self.offset {
                    self.left.get_or_insert((left.file, self.offset));
                }
                self.offset = HEADER_BYTES as u64;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Syncs the records that have been read from the current file, for a read-only store. After a crash
    /// of the writer they may be only in the kernel's cache, and a reader may pass them on.
    pub fn sync_if_possible(&self) {
        if self.offset > HEADER_BYTES as u64 {
            // This bypasses the directory, which would refuse to spill pages after a failed sync.
            let _a_read_only_mount_has_nothing_to_sync = self.current.file.file.sync();
        }
    }

    /// The error for a record whose checksums match but that the caller cannot decode.
    pub fn reject_record(&self, reason: &str) -> Error {
        self.current.file.damaged(self.record_offset, reason)
    }

    /// Call this after the last record. It fails if what follows is damage and not a torn tail.
    pub fn check_end(&mut self) -> Result<()> {
        let missing = self.last.next();
        let mut was_synced = !self.current.ends_at(self.offset)?
            && self.current.proves_synced(missing, self.offset)?;
        for &number in &self.later_files {
            let mut file = LogFile::open(&self.directory, number)?;
            was_synced |= file.proves_synced(missing, HEADER_BYTES as u64)?;
        }
        if !was_synced {
            return Ok(());
        }
        let reason = format!("record {} was synced but cannot be read", missing.0);
        let later = self
            .current
            .header_at(self.offset, |found| found > missing)?;
        Err(match &self.left {
            Some((file, offset)) if later.is_some() => file.damaged(*offset, reason),
            _ => self.current.file.damaged(self.offset, reason),
        })
    }

    /// Replaces a file that has only a torn record by an empty one. A reader in another process may
    /// hold the old file, and must not find new records where the torn one was. A file that has whole
    /// records needs no replacing, since the checkpoint after the recovery starts a new one.
    fn replace_current_file(&mut self) -> Result<()> {
        let number = self.current.number;
        let draft = self.directory.create(DRAFT_NAME, Access::Bytes)?;
        draft.write_at(0, &FileKind::Log.header(number))?;
        draft.sync()?;
        self.directory
            .rename(DRAFT_NAME, &FileKind::Log.name(number))?;
        self.directory.sync()?;
        self.current = LogFile::open(&self.directory, number)?;
        Ok(())
    }

    /// Call this after the last record. It truncates a torn tail, and opens the log for appends.
    pub fn finish(mut self) -> Result<Log> {
        self.check_end()?;
        for &number in self.later_files.iter().rev() {
            self.directory.remove(&FileKind::Log.name(number))?;
            self.directory.sync()?;
        }
        if self.offset == HEADER_BYTES as u64 && !self.current.ends_at(self.offset)? {
            match self.replace_current_file() {
                Err(error) if error.is_disk_full() => {}
                replaced => replaced?,
            }
        }
        let LogFile {
            file, number, size, ..
        } = self.current;
        if size > self.offset {
            file.truncate(self.offset)?;
        }
        // After a crash of the process, replayed records may be only in the kernel's cache. They
        // are about to count as synced, so sync them.
        if size > HEADER_BYTES as u64 {
            file.sync()?;
        }
        let end = (file, number, self.offset);
        Ok(Log::resume(
            self.directory,
            end,
            self.last,
            self.replayed_bytes,
        ))
    }
}
