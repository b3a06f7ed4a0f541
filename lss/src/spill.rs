//! A temporary file for work that does not fit in memory.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::directory::Directory;
use crate::storage::{Buffer, File, LocalOptions, LocalStorage};
use crate::{Error, Result};

/// Direct I/O copies through an aligned buffer of at most about this size.
const COPY_BYTES: usize = 256 << 10;

/// A file with no name in the store's folder. Its space is freed when it is dropped, or the process ends.
/// It is never synced, and uses direct I/O if the store does.
#[doc(hidden)]
#[derive(Debug)]
pub struct SpillFile {
    directory: Arc<Directory>,
    file: Arc<dyn File>,
    end: Mutex<u64>,
}

impl SpillFile {
    pub(crate) fn create(directory: Arc<Directory>) -> Result<Self> {
        let file = directory.storage.create_spill();
        Ok(Self {
            file: file.map_err(|cause| failure(&directory, "create a temporary file in", cause))?,
            directory,
            end: Mutex::default(),
        })
    }

    /// A file in the system's folder for temporary files, for a caller that has no store to write in.
    pub fn outside_store() -> Result<Self> {
        let options = LocalOptions {
            direct_io: false,
            read_only: false,
            io_uring: false,
        };
        let storage = LocalStorage::new(std::env::temp_dir(), options);
        Self::create(Directory::new(Arc::new(storage)))
    }

    /// Adds `bytes`, and returns their offset. Any thread may call it.
    pub fn append(&self, bytes: &[u8]) -> Result<u64> {
        let alignment = self.file.alignment();
        let start = {
            let mut end = self.end.lock();
            let next = *end + bytes.len().next_multiple_of(alignment) as u64;
            std::mem::replace(&mut *end, next)
        };
        let write = |offset, bytes: &[u8]| {
            let written = self.file.write_at(offset, bytes);
            written.map_err(|cause| failure(&self.directory, "write a temporary file in", cause))
        };
        if alignment == 1 {
            return write(start, bytes).map(|()| start);
        }
        let mut buffer = Buffer::zeroed(COPY_BYTES, alignment);
        for (piece, offset) in bytes.chunks(COPY_BYTES).zip((start..).step_by(COPY_BYTES)) {
            buffer[..piece.len()].copy_from_slice(piece);
            write(offset, &buffer[..piece.len().next_multiple_of(alignment)])?;
        }
        Ok(start)
    }

    /// Fills `into` with bytes that one [`Self::append`] added.
    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        let read = |offset, into: &mut [u8]| {
            let outcome = match self.file.read_at(offset, into) {
                Ok(length) if length < into.len() => Err(std::io::ErrorKind::UnexpectedEof.into()),
                outcome => outcome.map(drop),
            };
            outcome.map_err(|cause| failure(&self.directory, "read a temporary file in", cause))
        };
        let alignment = self.file.alignment();
        if alignment == 1 {
            return read(offset, into);
        }
        let skipped = (offset % alignment as u64) as usize;
        let aligned = |length: usize| (skipped + length).next_multiple_of(alignment);
        let mut buffer = Buffer::zeroed(aligned(into.len().min(COPY_BYTES)), alignment);
        let offsets = (offset - skipped as u64..).step_by(COPY_BYTES);
        for (piece, offset) in into.chunks_mut(COPY_BYTES).zip(offsets) {
            read(offset, &mut buffer[..aligned(piece.len())])?;
            piece.copy_from_slice(&buffer[skipped..][..piece.len()]);
        }
        Ok(())
    }
}

fn failure(directory: &Directory, action: &'static str, cause: std::io::Error) -> Error {
    Error::io(action, directory.storage.path().to_owned(), cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_part_of_an_append_comes_back_with_and_without_direct_io() {
        let mut random = fastrand::Rng::with_seed(1);
        for direct_io in [false, true] {
            let folder = tempfile::tempdir().unwrap();
            let options = LocalOptions {
                direct_io,
                read_only: false,
                io_uring: false,
            };
            let storage = LocalStorage::new(folder.path(), options);
            let file = SpillFile::create(Directory::new(Arc::new(storage))).unwrap();
            let appends = [1, 4096, 5000, 3 * COPY_BYTES + 7].map(|length| {
                let bytes: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
                (file.append(&bytes).unwrap(), bytes)
            });
            for (offset, bytes) in appends.iter().cycle().take(40) {
                let start = random.usize(..bytes.len());
                let mut found = vec![0; random.usize(..=bytes.len() - start)];
                file.read(offset + start as u64, &mut found).unwrap();
                assert!(found == bytes[start..][..found.len()]);
            }
            assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
        }
    }
}
