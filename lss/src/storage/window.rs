//! A [`Window`] on a real file.
//!
//! Bytes copied into a shared mapping are in the kernel's cache just as written bytes are: they
//! survive the process, and `fdatasync` makes them durable. But a mapping reports failure with
//! `SIGBUS`, so:
//!
//! 1. A window's blocks are allocated and its pages faulted in before it is used. Both report failure
//!    as an error, and the file is then written in the ordinary way.
//! 2. Only file systems that overwrite in place are mapped. The others can run out of space for a
//!    block that was allocated.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapMut, MmapOptions};
use rustix::fs::fstatfs;

use super::Window;

pub(super) const WINDOW_BYTES: usize = 256 << 10;
/// The magic numbers of ext4 and tmpfs. XFS is left out because it can share blocks with copies of
/// a file.
const IN_PLACE: [u32; 2] = [0xEF53, 0x0102_1994];

pub(super) fn map(file: &File, offset: u64) -> io::Result<Box<dyn Window>> {
    if !IN_PLACE.contains(&(fstatfs(file)?.f_type as u32)) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    // SAFETY: the directory's lock keeps other processes from changing the file. In this one, the
    // mapping is only written to, and the caller does not truncate it.
    let bytes = unsafe {
        MmapOptions::new()
            .offset(offset)
            .len(WINDOW_BYTES)
            .map_mut(file)
    }?;
    bytes.advise(Advice::PopulateWrite)?;
    Ok(Box::new(bytes))
}

impl Window for MmapMut {
    #[inline]
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        self[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}
