//! Reads the records of one log file, through a buffer.

use std::sync::Arc;

use super::SequenceNumber;
use super::record::{RECORD_HEADER_BYTES, RecordHeader};
use crate::directory::{Directory, NamedFile};
use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::Access;
use crate::{Error, Result};

pub(super) const READ_AHEAD_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct LogFile {
    pub file: NamedFile,
    pub number: u64,
    pub size: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl LogFile {
    pub fn open(directory: &Arc<Directory>, number: u64) -> Result<Self> {
        let file = directory.open(&FileKind::Log.name(number), Access::Bytes)?;
        let size = file.size()?;
        Ok(Self {
            file,
            number,
            size,
            window: Vec::new(),
            window_offset: 0,
        })
    }

    /// The `len` bytes at `offset`, or as many as the file has.
    pub fn bytes(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let left = usize::try_from(self.size.saturating_sub(offset)).unwrap_or(usize::MAX);
        let len = len.min(left);
        let window_end = self.window_offset + self.window.len() as u64;
        if offset < self.window_offset || offset + len as u64 > window_end {
            self.window.resize(len.max(READ_AHEAD_BYTES).min(left), 0);
            let filled = self.file.read_at(offset, &mut self.window)?;
            self.window.truncate(filled);
            self.window.shrink_to(READ_AHEAD_BYTES);
            self.window_offset = offset;
        }
        let rest = &self.window[(offset - self.window_offset) as usize..];
        Ok(&rest[..len.min(rest.len())])
    }

    /// Whether there is nothing from `offset` on, or nothing but zeros.
    pub fn ends_at(&mut self, mut offset: u64) -> Result<bool> {
        loop {
            match self.bytes(offset, RECORD_HEADER_BYTES)? {
                [] => return Ok(offset >= self.size),
                bytes if bytes.iter().any(|&byte| byte != 0) => return Ok(false),
                bytes => offset += bytes.len() as u64,
            }
        }
    }

    pub fn header_at(
        &mut self,
        offset: u64,
        plausible: impl FnOnce(SequenceNumber) -> bool,
    ) -> Result<Option<RecordHeader>> {
        let number = self.number;
        let bytes = self.bytes(offset, RECORD_HEADER_BYTES)?;
        Ok(RecordHeader::decode(bytes, number, offset, plausible))
    }

    /// The length of the payload of record `sequence`, if that record is whole at `offset`.
    pub fn intact_payload_len(
        &mut self,
        offset: u64,
        sequence: SequenceNumber,
    ) -> Result<Option<usize>> {
        let Some(header) = self.header_at(offset, |found| found == sequence)? else {
            return Ok(None);
        };
        let len = header.payload_bytes as usize;
        let payload = self.bytes(offset + RECORD_HEADER_BYTES as u64, len)?;
        let is_intact =
            payload.len() == len && crate::checksum::of(&[payload]) == header.payload_crc;
        Ok(is_intact.then_some(len))
    }

    /// Forgets what has been read, since the file may have been written meanwhile.
    pub fn reload(&mut self) -> Result<()> {
        self.window.clear();
        self.size = self.file.size()?;
        Ok(())
    }

    /// Checks the file's header. Damage to it is harmless if the first record is intact or absent,
    /// since each record has its own checksums.
    pub fn check_header(&mut self) -> Result<()> {
        let start = HEADER_BYTES as u64;
        match self.file.check_header(FileKind::Log, self.number) {
            Err(Error::Damaged { .. })
                if self.size == start || self.header_at(start, |_| true)?.is_some() =>
            {
                Ok(())
            }
            checked => checked,
        }
    }

    /// Whether any record from `offset` on says that `missing` was synced.
    pub fn proves_synced(&mut self, missing: SequenceNumber, mut offset: u64) -> Result<bool> {
        let plausible = |found: SequenceNumber| found > missing && found.0 - missing.0 < 1 << 32;
        while offset < self.size {
            offset += match self.header_at(offset, plausible)? {
                Some(header) if header.proves_synced(missing) => return Ok(true),
                Some(header) => RECORD_HEADER_BYTES as u64 + u64::from(header.payload_bytes),
                None => 1,
            };
        }
        Ok(false)
    }
}
