//! Reads pages from segments.
//!
//! A page that the operating system has cached is copied at once. The others go to the device in
//! one batch, and concurrent requests for the same page share one read.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::open_files::{self, OpenFiles};
use super::{CRC_BYTES, PageAddress, PageBytes, PageRead, SegmentId};
use crate::directory::{Directory, NamedFile};
use crate::file_kind::FileKind;
use crate::storage::{Buffer, Read};
use crate::{Error, Result};

/// A page longer than this is checked against the size of its file before a buffer is allocated for
/// it.
const UNCHECKED_BYTES_MAX: u64 = 1 << 20;

/// Whether the caller's thread may wait for the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadMode {
    /// The thread may wait, which saves handing its reads to another thread.
    Blocking,
    /// The thread must not wait, so a background thread does the reads.
    Async,
}

/// Reads the pages that a [`SegmentWriter`](super::SegmentWriter) wrote. Any thread may use it.
#[derive(Debug)]
pub struct SegmentReader {
    directory: Arc<Directory>,
    files: OpenFiles,
    in_flight: Arc<Mutex<HashMap<PageAddress, PageRead>>>,
}

/// Checks the page at `address`, which starts `skip` bytes into `buffer`.
fn verify(
    file: &NamedFile,
    address: PageAddress,
    buffer: Buffer,
    skip: usize,
) -> Result<PageBytes> {
    let stored_bytes = address.stored_bytes() as usize;
    let stored = buffer.narrow(skip..skip + stored_bytes);
    if stored.len() < stored_bytes {
        return Err(file.damaged(address.offset.into(), "the file ends inside a page"));
    }
    if stored[..CRC_BYTES] != address.checksum(&stored[CRC_BYTES..]) {
        return Err(file.damaged(address.offset.into(), "a page does not match its checksum"));
    }
    Ok(PageBytes(Arc::new(stored.narrow(CRC_BYTES..stored_bytes))))
}

impl SegmentReader {
    pub(crate) fn new(directory: Arc<Directory>) -> Self {
        Self {
            directory,
            files: OpenFiles::new(),
            in_flight: Arc::default(),
        }
    }

    /// Starts reading every one of `addresses`, and returns their futures in the same order. Each
    /// keeps its segment open until it is done.
    pub fn read(&self, addresses: &[PageAddress], mode: ReadMode) -> Vec<PageRead> {
        let mut for_device = Vec::new();
        let start = |&address| {
            let read = self.start(address, &mut for_device);
            read.unwrap_or_else(|error| PageRead::done(Err(error)))
        };
        let reads = addresses.iter().map(start).collect();
        match mode {
            _ if for_device.is_empty() => {}
            ReadMode::Blocking => self.directory.storage.run(for_device),
            ReadMode::Async => self.directory.storage.submit(for_device),
        }
        reads
    }

    /// [`Self::read`], for one page.
    pub fn read_one(&self, address: PageAddress, mode: ReadMode) -> PageRead {
        self.read(&[address], mode).remove(0)
    }

    /// The file that has the page at `address`, and the page's offset in it.
    pub fn locate(&self, address: PageAddress) -> (PathBuf, u64) {
        let path = self.directory.path(&address.segment.file_name());
        (path, address.offset.into())
    }

    /// Checks a segment's header, which reads of its pages do not need.
    pub fn check_header(&self, id: SegmentId) -> Result<()> {
        open_files::open(&self.directory, id)?.check_header(FileKind::Segment, id.0.into())
    }

    fn start(&self, address: PageAddress, for_device: &mut Vec<Read>) -> Result<PageRead> {
        let file = self.files.get(&self.directory, address.segment)?;
        let end = u64::from(address.offset) + address.stored_bytes();
        if address.stored_bytes() > UNCHECKED_BYTES_MAX && end > file.size()? {
            return Err(file.damaged(address.offset.into(), "the file ends inside a page"));
        }
        let alignment = file.file.alignment();
        let skip = address.offset as usize % alignment;
        let offset = u64::from(address.offset) - skip as u64;
        let len = (skip + address.stored_bytes() as usize).next_multiple_of(alignment);
        let mut buffer = Buffer::zeroed(len, alignment);
        if file.file.read_cached(offset, &mut buffer) {
            self.directory.count_read(len);
            return Ok(PageRead::done(verify(&file, address, buffer, skip)));
        }

        let read = match self.in_flight.lock().entry(address) {
            Entry::Occupied(shared) => return Ok(shared.get().clone()),
            Entry::Vacant(vacant) => vacant.insert(PageRead::waiting()).clone(),
        };
        self.directory.count_read(len);
        let (in_flight, waiters) = (self.in_flight.clone(), read.clone());
        for_device.push(Read {
            file: file.file.clone(),
            offset,
            buffer,
            done: Box::new(move |result| {
                let result = result
                    .map_err(|cause| Error::io("read", file.path.clone(), cause))
                    .and_then(|buffer| verify(&file, address, buffer, skip));
                // Drop the file before waking anyone, since a woken task may close the store.
                drop(file);
                in_flight.lock().remove(&address);
                waiters.complete(result);
            }),
        });
        Ok(read)
    }

    /// Closes a segment that has been removed, so that its disk space is freed.
    pub(crate) fn close(&self, id: SegmentId) {
        self.files.close(id);
    }
}
