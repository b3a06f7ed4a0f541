//! Finds where a log ends while it is being written, and presents it as ending there.
//!
//! The log is cut off after its last byte that is not zero. A record that was being written there then looks
//! like a torn tail, and no later record can make it look like damage.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::checkpoint_files::open_if_present;
use crate::Result;
use crate::directory::{Directory, NamedFile};
use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::{Access, File};

const SCAN_BYTES: usize = 32 << 10;
const PROBE_BYTES: usize = 4 << 10;

#[derive(Debug, Default)]
pub(super) struct LogFiles {
    /// By number, each with its size.
    files: BTreeMap<u64, (NamedFile, u64)>,
    /// The number of the file that the last record is in, and how many of its bytes have been written.
    pub end: (u64, u64),
}

/// The length of `bytes` without the zeros at its end.
fn len_without_zeros(bytes: &[u8]) -> usize {
    // For bytes that are all zero, this is far faster than the search.
    match bytes.iter().fold(0, |any, byte| any | byte) {
        0 => 0,
        _ => bytes
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |last| last + 1),
    }
}

fn written_bytes(file: &NamedFile, size: u64) -> Result<u64> {
    let (mut buffer, mut end) = (vec![0; SCAN_BYTES], size);
    while end > 0 {
        let start = end.saturating_sub(SCAN_BYTES as u64);
        let read = file.read_at(start, &mut buffer[..(end - start) as usize])?;
        if let len @ 1.. = len_without_zeros(&buffer[..read]) {
            return Ok(start + len as u64);
        }
        end = start;
    }
    Ok(0)
}

impl LogFiles {
    /// Opens the files from number `first` on. The last comes first: once a file has a record, all earlier
    /// files are complete.
    pub fn open(directory: &Arc<Directory>, first: u64) -> Result<Self> {
        let mut logs = Self::default();
        let numbers = directory.numbers(FileKind::Log)?.into_iter().rev();
        for number in numbers.take_while(|&number| number >= first) {
            if let Some(file) =
                open_if_present(directory, &FileKind::Log.name(number), Access::Bytes)?
            {
                let size = file.size()?;
                if logs.end.0 == 0 && (size > HEADER_BYTES as u64 || number == first) {
                    logs.end = (number, written_bytes(&file, size)?);
                }
                logs.files.insert(number, (file, size));
            }
        }
        Ok(logs)
    }

    /// Moves the end past whatever has been written just after it, and returns whether there was anything.
    /// If not, it takes one small read.
    pub fn extend(&mut self) -> Result<bool> {
        let (number, before) = self.end;
        let Some((file, size)) = self.files.get_mut(&number) else {
            return Ok(false);
        };
        let mut probe = [0; PROBE_BYTES];
        loop {
            let read = file.read_at(self.end.1, &mut probe)?;
            match len_without_zeros(&probe[..read]) {
                0 => break,
                len => self.end.1 += len as u64,
            }
        }
        if self.end.1 > before {
            *size = file.size()?.max(self.end.1);
        }
        Ok(self.end.1 > before)
    }

    /// Whether a long run of zeros in a record may have hidden writes from [`Self::extend`].
    pub fn has_missed_writes(&self) -> Result<bool> {
        let (number, end) = self.end;
        let Some((file, _)) = self.files.get(&number) else {
            return Ok(false);
        };
        let mut probe = [0; PROBE_BYTES];
        Ok(written_bytes(file, file.size()?)? > end && {
            let read = file.read_at(end, &mut probe)?;
            len_without_zeros(&probe[..read]) == 0
        })
    }

    /// Whether the writer has gone on to a file after that of the end.
    pub fn has_rotated(&self, directory: &Arc<Directory>) -> Result<bool> {
        for number in directory.numbers(FileKind::Log)? {
            if number > self.end.0
                && self.end.0 > 0
                && let Some(file) =
                    open_if_present(directory, &FileKind::Log.name(number), Access::Bytes)?
                && file.size()? > HEADER_BYTES as u64
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.files.keys().map(|&number| FileKind::Log.name(number))
    }

    pub fn file(&self, name: &str) -> Option<Arc<dyn File>> {
        let number = FileKind::Log.number_in(name)?;
        let &(ref file, size) = self.files.get(&number)?;
        Some(Arc::new(FrozenLog {
            file: file.file.clone(),
            size,
            written: if number == self.end.0 {
                self.end.1
            } else {
                size
            },
        }))
    }
}

/// A log file that keeps the `size` that it had, and reads as zeros from `written` on.
#[derive(Debug)]
struct FrozenLog {
    file: Arc<dyn File>,
    size: u64,
    written: u64,
}

impl File for FrozenLog {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let len_up_to = |end: u64| end.saturating_sub(offset).min(into.len() as u64) as usize;
        let (written, len) = (len_up_to(self.written), len_up_to(self.size));
        // A new writer may have truncated a torn tail.
        let read = self.file.read_at(offset, &mut into[..written])?;
        into[read..len].fill(0);
        Ok(len)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn allocate(&self, _: u64, _: u64) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}
