//! Hands small writes at the end of a file to the kernel through a memory-mapped window, with no
//! system call.
//!
//! Bytes copied into a shared mapping are in the kernel's cache just as written bytes are: they
//! survive the process, and `fdatasync` makes them durable. But a mapping reports failure with
//! `SIGBUS`, so:
//!
//! 1. A window's blocks are allocated and its pages faulted in before it is used. Both report failure
//!    as an error, and the file is then written in the ordinary way.
//! 2. Only file systems that overwrite in place are mapped. The others can run out of space for a
//!    block that was allocated.
//!
//! The file can be left with up to a window of zeros at its end.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapMut, MmapOptions};
use rustix::fs::{FallocateFlags, fallocate, fstatfs};

const WINDOW_BYTES: usize = 256 << 10;
/// For a longer write, a system call costs less than the page faults of a mapping.
const WRITE_BYTES_MAX: usize = 2048;
/// A window is mapped only after this many consecutive small writes, since mapping it has a cost.
const RUN_MIN: u32 = 64;
/// The magic numbers of ext4 and tmpfs. XFS is left out because it can share blocks with copies of
/// a file.
const IN_PLACE: [u32; 2] = [0xEF53, 0x0102_1994];

#[derive(Debug, Default)]
pub(super) struct Window {
    /// Its offset in the file, and its bytes.
    mapped: Option<(u64, MmapMut)>,
    run: u32,
    refused: bool,
}

fn map(file: &File, offset: u64) -> io::Result<MmapMut> {
    if !IN_PLACE.contains(&(fstatfs(file)?.f_type as u32)) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    fallocate(file, FallocateFlags::empty(), offset, WINDOW_BYTES as u64)?;
    // SAFETY: the directory's lock keeps other processes from writing. In this one, appends take
    // turns under the window's lock, and the window is dropped before the file is truncated.
    let bytes = unsafe {
        MmapOptions::new()
            .offset(offset)
            .len(WINDOW_BYTES)
            .map_mut(file)
    }?;
    bytes.advise(Advice::PopulateWrite)?;
    Ok(bytes)
}

impl Window {
    /// Returns whether the bytes were written through the mapping. If not, the caller must write
    /// them before it releases the window's lock.
    pub fn write(&mut self, file: &File, offset: u64, bytes: &[u8]) -> bool {
        self.run = if bytes.len() <= WRITE_BYTES_MAX {
            self.run.saturating_add(1)
        } else {
            0
        };
        if self.copy(offset, bytes).is_some() {
            return true;
        }
        if self.refused || self.run < RUN_MIN {
            return false;
        }
        let refused = |cause: &io::Error| tracing::debug!(%cause, "the log is not mapped");
        self.mapped = map(file, offset)
            .inspect_err(refused)
            .ok()
            .map(|bytes| (offset, bytes));
        self.refused = self.mapped.is_none();
        self.copy(offset, bytes).is_some()
    }

    fn copy(&mut self, offset: u64, bytes: &[u8]) -> Option<()> {
        let (start, window) = self.mapped.as_mut()?;
        let within = usize::try_from(offset.checked_sub(*start)?).ok()?;
        window
            .get_mut(within..)?
            .get_mut(..bytes.len())?
            .copy_from_slice(bytes);
        Some(())
    }
}
