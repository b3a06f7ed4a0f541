//! Reads pages from segments.
//!
//! A page that the operating system has cached is copied at once. The others go to the device in
//! one batch. Adjacent pages of a batch share one read, and so do concurrent requests for one page.

use std::collections::HashMap;
use std::ops::Range;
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
/// Pages are joined into reads of at most this size. Each page is then copied to a buffer of its
/// own, so that keeping one does not keep the others.
const JOINED_BYTES_MAX: u64 = 128 << 10;
/// A read goes across a gap between two pages if it is at most this long, or no longer than the
/// second page.
const GAP_BYTES_MAX: u64 = 512;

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

/// One read of a file, which covers one or more pages.
#[derive(Clone, Copy)]
struct Extent {
    offset: u64,
    len: usize,
}

impl Extent {
    /// The aligned extent from the start of `first` to the end of `last`.
    fn of(file: &NamedFile, first: PageAddress, last: PageAddress) -> Self {
        let alignment = file.file.alignment();
        let offset = u64::from(first.offset) - u64::from(first.offset) % alignment as u64;
        Self {
            offset,
            len: ((last.end() - offset) as usize).next_multiple_of(alignment),
        }
    }

    fn buffer(self, file: &NamedFile) -> Buffer {
        Buffer::zeroed(self.len, file.file.alignment())
    }

    /// Where the page at `address` is in the extent.
    fn span(self, address: PageAddress) -> Range<usize> {
        (u64::from(address.offset) - self.offset) as usize..(address.end() - self.offset) as usize
    }

    /// Checks each of `addresses` in the extent's `bytes`, and gives it to `take`.
    fn divide(
        self,
        file: &NamedFile,
        addresses: &[PageAddress],
        bytes: Buffer,
        mut take: impl FnMut(Result<PageBytes>),
    ) {
        if let [only] = *addresses {
            return take(verify(file, only, bytes.narrow(self.span(only))));
        }
        for &address in addresses {
            let stored = bytes.get(self.span(address)).unwrap_or_default();
            take(verify(file, address, Buffer::copy_of(stored)));
        }
    }
}

/// Checks the bytes that were read for the page at `address`.
fn verify(file: &NamedFile, address: PageAddress, stored: Buffer) -> Result<PageBytes> {
    let stored_bytes = address.stored_bytes() as usize;
    if stored.len() < stored_bytes {
        return Err(file.damaged(address.offset.into(), "the file ends inside a page"));
    }
    if stored[..CRC_BYTES] != address.checksum(&stored[CRC_BYTES..]) {
        return Err(file.damaged(address.offset.into(), "a page does not match its checksum"));
    }
    Ok(PageBytes(Arc::new(stored.narrow(CRC_BYTES..stored_bytes))))
}

/// Reads one page on this thread.
fn read_alone(file: &NamedFile, address: PageAddress) -> Result<PageBytes> {
    let extent = Extent::of(file, address, address);
    let mut buffer = extent.buffer(file);
    let len = file.read_at(extent.offset, &mut buffer)?;
    verify(
        file,
        address,
        buffer.narrow(0..len).narrow(extent.span(address)),
    )
}

/// How many pages from the front of `addresses`, which is not empty, one read should cover.
fn joinable_len(addresses: &[PageAddress]) -> usize {
    let start = u64::from(addresses[0].offset);
    let follows = |pair: &&[PageAddress]| {
        let (left, right) = (pair[0], pair[1]);
        let gap = u64::from(right.offset).checked_sub(left.end());
        left.segment == right.segment
            && gap.is_some_and(|gap| gap <= GAP_BYTES_MAX.max(right.stored_bytes()))
            && right.end() - start <= JOINED_BYTES_MAX
    };
    1 + addresses.windows(2).take_while(follows).count()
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
    /// keeps its segment open until it is done. Sort the addresses, so that neighbours share a read.
    pub fn read(&self, mut addresses: &[PageAddress], mode: ReadMode) -> Vec<PageRead> {
        let (mut reads, mut for_device) = (Vec::with_capacity(addresses.len()), Vec::new());
        while !addresses.is_empty() {
            let (joined, rest) = addresses.split_at(joinable_len(addresses));
            match self.start(joined, &mut reads) {
                Ok(read) => for_device.extend(read),
                Err(error) => {
                    reads.extend(joined.iter().map(|_| PageRead::done(Err(error.clone()))))
                }
            }
            addresses = rest;
        }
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

    /// Adds to `reads` a future for each of the adjacent pages `joined`, unless it fails. Returns the
    /// read that the device must do for them, if any.
    fn start(&self, joined: &[PageAddress], reads: &mut Vec<PageRead>) -> Result<Option<Read>> {
        let (first, last) = (joined[0], joined[joined.len() - 1]);
        let file = self.files.get(&self.directory, first.segment)?;
        if first.stored_bytes() > UNCHECKED_BYTES_MAX && first.end() > file.size()? {
            return Err(file.damaged(first.offset.into(), "the file ends inside a page"));
        }
        let extent = Extent::of(&file, first, last);
        let mut buffer = extent.buffer(&file);
        if file.file.read_cached(extent.offset, &mut buffer) {
            self.directory.count_read(extent.len);
            extent.divide(&file, joined, buffer, |page| {
                reads.push(PageRead::done(page))
            });
            return Ok(None);
        }

        // The pages that no other read is bringing, and their futures.
        let (mut addresses, mut waiters) = (Vec::new(), Vec::new());
        let mut in_flight = self.in_flight.lock();
        for &address in joined {
            let read = in_flight.entry(address).or_insert_with(|| {
                let read = PageRead::waiting();
                addresses.push(address);
                waiters.push(read.clone());
                read
            });
            reads.push(read.clone());
        }
        drop(in_flight);
        if addresses.is_empty() {
            return Ok(None);
        }
        self.directory.count_read(extent.len);
        let (in_flight, is_joined) = (self.in_flight.clone(), joined.len() > 1);
        Ok(Some(Read {
            file: file.file.clone(),
            offset: extent.offset,
            buffer,
            done: Box::new(move |result| {
                let mut pages = Vec::with_capacity(addresses.len());
                match result {
                    Ok(bytes) => extent.divide(&file, &addresses, bytes, |page| pages.push(page)),
                    // One bad sector must not fail its neighbours.
                    Err(_) if is_joined => {
                        pages.extend(addresses.iter().map(|&address| read_alone(&file, address)));
                    }
                    Err(cause) => pages.push(Err(Error::io("read", file.path.clone(), cause))),
                }
                // Drop the file before waking anyone, since a woken task may close the store.
                drop(file);
                for ((address, waiter), page) in addresses.iter().zip(waiters).zip(pages) {
                    in_flight.lock().remove(address);
                    waiter.complete(page);
                }
            }),
        }))
    }

    /// Closes a segment that has been removed, so that its disk space is freed.
    pub(crate) fn close(&self, id: SegmentId) {
        self.files.close(id);
    }
}
