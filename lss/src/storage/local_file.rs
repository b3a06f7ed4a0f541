//! Positional reads and writes on a real file.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::Path;

#[cfg(target_os = "linux")]
use super::BLOCK_BYTES;
use super::File;

#[derive(Debug)]
pub(super) struct LocalFile {
    file: fs::File,
    /// The alignment that reads and writes need. It is 1 unless the file uses direct I/O.
    alignment: usize,
}

impl LocalFile {
    pub fn open(path: &Path, options: &OpenOptions) -> io::Result<Self> {
        options.open(path).map(Self::buffered)
    }

    pub fn buffered(file: fs::File) -> Self {
        Self { file, alignment: 1 }
    }

    /// Fails with `InvalidInput` where the file system has no direct I/O.
    #[cfg(target_os = "linux")]
    pub fn open_direct(path: &Path, mut options: OpenOptions) -> io::Result<Self> {
        use std::os::unix::fs::OpenOptionsExt;

        use rustix::fs::{AtFlags, StatxFlags, statx};
        options.custom_flags(rustix::fs::OFlags::DIRECT.bits().cast_signed());
        let file = options.open(path)?;
        // Reads are rounded up to the alignment, so use the smallest that works. Kernels before 6.1
        // do not report it.
        let told = statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok();
        let least = told.map(|told| told.stx_dio_offset_align.max(told.stx_dio_mem_align) as usize);
        Ok(Self {
            file,
            alignment: least
                .filter(|bytes| (2..BLOCK_BYTES).contains(bytes))
                .unwrap_or(BLOCK_BYTES),
        })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn open_direct(_: &Path, _: OpenOptions) -> io::Result<Self> {
        Err(io::ErrorKind::InvalidInput.into())
    }

    /// Switches `file` to direct I/O, unless its file system has none.
    pub fn direct_if_allowed(file: fs::File) -> Self {
        #[cfg(target_os = "linux")]
        if rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::DIRECT).is_ok() {
            return Self {
                alignment: BLOCK_BYTES,
                ..Self::buffered(file)
            };
        }
        Self::buffered(file)
    }

    fn read_some(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::read_at(&self.file, into, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_read(&self.file, into, offset);
    }

    fn write_some(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::write_at(&self.file, bytes, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_write(&self.file, bytes, offset);
    }
}

impl File for LocalFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        // A direct read ends off a block boundary only at the end of the file.
        while filled < into.len() && filled.is_multiple_of(self.alignment()) {
            match self.read_some(offset + filled as u64, &mut into[filled..]) {
                Ok(0) => break,
                Ok(len) => filled += len,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(filled)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut written = 0;
        while written < bytes.len() {
            match self.write_some(offset + written as u64, &bytes[written..]) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(len) => written += len,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(())
    }

    #[cfg(target_os = "linux")]
    fn window_bytes(&self) -> Option<usize> {
        Some(super::window::WINDOW_BYTES)
    }

    #[cfg(target_os = "linux")]
    fn map(&self, offset: u64) -> io::Result<Box<dyn super::Window>> {
        super::window::map(&self.file, offset)
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{FallocateFlags, fallocate};
            use rustix::io::{Errno, retry_on_intr};
            match retry_on_intr(|| fallocate(&self.file, FallocateFlags::empty(), offset, len)) {
                Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::PERM) => {}
                result => return Ok(result?),
            }
        }
        static ZEROS: [u8; 64 << 10] = [0; _];
        (0..len).step_by(ZEROS.len()).try_for_each(|done| {
            let zeros = &ZEROS[..(len - done).min(ZEROS.len() as u64) as usize];
            self.write_at(offset + done, zeros)
        })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn read_cached(&self, offset: u64, into: &mut [u8]) -> bool {
        use rustix::io::{ReadWriteFlags, preadv2};
        let len = into.len();
        let slices = &mut [io::IoSliceMut::new(into)];
        // With direct I/O, NOWAIT avoids locks but still waits for the device.
        self.alignment == 1
            && preadv2(&self.file, slices, offset, ReadWriteFlags::NOWAIT) == Ok(len)
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn os_file(&self) -> Option<&fs::File> {
        Some(&self.file)
    }
}
