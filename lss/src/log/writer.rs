//! Appends to the write-ahead log, with group commit.
//!
//! A record passes three stages, each of which one thread at a time may do: appended to the buffer
//! (`tail`), written to the operating system (`writer`), synced (`syncer`). That thread does the stage
//! for all the records that wait, so threads behind it find their work done.
//!
//! In a long run of small commits, a record skips the buffer. It is copied into a mapped
//! [window](super::windows) of the file as it is appended, so a commit takes only `tail`, once.
//!
//! 1. Locks are taken in the order `syncer`, `mapper`, `writer`, `tail`.
//! 2. `synced <= written <= tail.last`, and each of the three covers every record up to its number.
//! 3. Bytes whose write failed stay queued and are written again at the same offset. Until that
//!    succeeds no record is accepted.
//! 4. A record's space in the file is allocated before it gets its number. So a full disk refuses a
//!    record instead of failing to write one that was accepted.
//! 5. A record goes through a window only if all earlier ones have been written. So a crash of the
//!    process leaves no gap before a record that counts as written.

use std::convert::Infallible;
use std::sync::Arc;

use super::SequenceNumber;
use super::record::{RECORD_BYTES_MAX, RECORD_HEADER_BYTES, RecordHeader};
use super::turns::Turns;
use super::windows::{Mapped, Windows};
use crate::Result;
use crate::directory::{Directory, NamedFile};
use crate::file_kind::{FileKind, HEADER_BYTES};
use crate::storage::Access;
use crate::sync::relaxed::Counter;
use crate::sync::{AtomicBool, AtomicU64, Lock, Ordering};

/// Past this, an append first writes the buffer out.
const BUFFER_BYTES: usize = 128 << 10;
/// A longer record goes to the file without being copied into the buffer.
const BUFFERED_RECORD_BYTES_MAX: usize = 256 << 10;
/// A file grows by half of its length at a time, within these bounds.
const GROWTH_BYTES_MIN: u64 = 1 << 10;
const GROWTH_BYTES_MAX: u64 = 1 << 20;

/// The open end of the write-ahead log. Any thread may call any method.
#[derive(Debug)]
pub struct Log {
    directory: Arc<Directory>,
    /// The file that the next rotation will start, and its number, if it has been created already.
    next_file: Lock<Option<(u64, NamedFile)>>,
    syncer: Turns,
    /// Held by the one thread that maps the next window.
    mapper: Lock<()>,
    writer: Lock<Writer>,
    end: End,
    /// The last record that has been synced. It is stored with `Release` when a sync is done, and
    /// loaded with `Acquire` to skip one.
    synced: AtomicU64,
    must_write: AtomicBool,
    must_map: AtomicBool,
}

/// What every append changes. It is kept together, and apart from what appends only read, so that
/// few cache lines move between the writers' cores.
#[derive(Debug)]
#[repr(C, align(128))]
struct End {
    /// The last record that the operating system has. Its memory ordering is that of `synced`.
    written: AtomicU64,
    appended_bytes: Counter,
    tail: Lock<Tail>,
}

/// A rotation of the write-ahead log: the boundary between two log files. Each checkpoint is taken
/// at one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogCut {
    /// The last record before the rotation. For a checkpoint, this is the checkpoint sequence
    /// number.
    pub sequence: SequenceNumber,
    /// The number of the log file that starts after that record.
    pub(crate) file: u64,
    /// [`Log::appended_bytes`] at the rotation, or zero if that was before the store was opened.
    pub appended_bytes: u64,
}

#[derive(Debug)]
#[repr(C)]
struct Tail {
    last: SequenceNumber,
    /// Where in the file the next record goes.
    offset: u64,
    /// The bytes that have gone through windows, and are not yet in the directory's statistics.
    uncounted_bytes: u64,
    allocated_bytes: u64,
    file: u64,
    handle: Arc<NamedFile>,
    buffer: Vec<u8>,
    /// Where in the file the buffer's first byte goes.
    buffer_offset: u64,
    windows: Windows,
}

impl Tail {
    /// The end of file `number`, at `offset`.
    fn new(handle: Arc<NamedFile>, number: u64, offset: u64, last: SequenceNumber) -> Self {
        Self {
            last,
            offset,
            uncounted_bytes: 0,
            allocated_bytes: offset,
            file: number,
            buffer: Vec::new(),
            buffer_offset: offset,
            windows: Windows::new(handle.file.window_bytes()),
            handle,
        }
    }

    /// Makes sure that the file has space up to the offset `needed` (4).
    #[inline]
    fn allocate(&mut self, needed: u64) -> Result<()> {
        if needed > self.allocated_bytes {
            let ample = needed + (self.offset / 2).clamp(GROWTH_BYTES_MIN, GROWTH_BYTES_MAX);
            let grow = |size| (self.handle.allocate(self.allocated_bytes, size)).map(|()| size);
            self.allocated_bytes = grow(ample).or_else(|_| grow(needed)).inspect_err(|_| {
                // A file system may keep the part that it managed to allocate.
                let _still_zeros = self.handle.truncate(self.allocated_bytes);
            })?;
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Writer {
    file: Arc<NamedFile>,
    offset: u64,
    queued: Vec<u8>,
    queued_through: SequenceNumber,
    /// Earlier files that may hold unsynced records, oldest first.
    unsynced_files: Vec<Arc<NamedFile>>,
}

/// Creates an empty log file that survives a power loss.
pub(crate) fn create_file(directory: &Arc<Directory>, number: u64) -> Result<NamedFile> {
    let file = directory.create(&FileKind::Log.name(number), Access::Bytes)?;
    file.write_at(0, &FileKind::Log.header(number))?;
    file.sync()?;
    directory.sync()?;
    Ok(file)
}

impl Writer {
    fn take_buffer(&mut self, tail: &mut Tail) {
        if self.queued.is_empty() {
            self.offset = tail.buffer_offset;
            std::mem::swap(&mut self.queued, &mut tail.buffer);
        } else {
            self.queued.append(&mut tail.buffer);
        }
        self.queued_through = tail.last;
    }

    fn write_queued(&mut self) -> Result<()> {
        if !self.queued.is_empty() {
            self.file.write_at(self.offset, &self.queued)?;
            self.offset += self.queued.len() as u64;
            self.queued.clear();
            self.queued.shrink_to(2 * BUFFER_BYTES);
        }
        Ok(())
    }
}

impl Log {
    /// Continues after record `last`, which is synced and ends at `offset` of file `number`.
    pub(super) fn resume(
        directory: Arc<Directory>,
        (file, number, offset): (NamedFile, u64, u64),
        last: SequenceNumber,
        replayed_bytes: u64,
    ) -> Self {
        let appended_bytes = Counter::default();
        appended_bytes.set(replayed_bytes);
        let file = Arc::new(file);
        Self {
            directory,
            next_file: Lock::default(),
            syncer: Turns::default(),
            mapper: Lock::new(()),
            writer: Lock::new(Writer {
                file: file.clone(),
                offset,
                queued: Vec::new(),
                queued_through: last,
                unsynced_files: Vec::new(),
            }),
            end: End {
                written: AtomicU64::new(last.0),
                appended_bytes,
                tail: Lock::new(Tail::new(file, number, offset, last)),
            },
            synced: AtomicU64::new(last.0),
            must_write: AtomicBool::new(false),
            must_map: AtomicBool::new(false),
        }
    }

    /// Gives `payload` the next sequence number and buffers it. After an error it is not in the
    /// log.
    ///
    /// # Panics
    ///
    /// If `payload` is longer than [`RECORD_BYTES_MAX`].
    pub fn append(&self, payload: &[u8]) -> Result<SequenceNumber> {
        let Ok(sequence) = self.append_if(payload, |_| Ok::<(), Infallible>(()))?;
        Ok(sequence)
    }

    /// Like [`Self::append`], if `admit` returns `Ok`. `admit` is given the last record's sequence
    /// number and runs under the log's lock, so no other record can come between that one and this.
    pub fn append_if<Refusal>(
        &self,
        payload: &[u8],
        admit: impl FnOnce(SequenceNumber) -> std::result::Result<(), Refusal>,
    ) -> Result<std::result::Result<SequenceNumber, Refusal>> {
        self.append_pieces_if(&[payload], admit)
    }

    /// Like [`Self::append_if`], for one record whose payload is all of `pieces` in a row.
    #[inline]
    pub fn append_pieces_if<Refusal>(
        &self,
        pieces: &[&[u8]],
        admit: impl FnOnce(SequenceNumber) -> std::result::Result<(), Refusal>,
    ) -> Result<std::result::Result<SequenceNumber, Refusal>> {
        let payload_bytes: usize = pieces.iter().map(|piece| piece.len()).sum();
        assert!(payload_bytes <= RECORD_BYTES_MAX);
        self.directory.check_writable()?;
        if self.must_write.load(Ordering::Relaxed) {
            self.write_through(self.last())?;
        }
        let payload_crc = crate::checksum::of(pieces);
        let record_bytes = (RECORD_HEADER_BYTES + payload_bytes) as u64;

        let writer = (payload_bytes > BUFFERED_RECORD_BYTES_MAX).then(|| self.writer.lock());
        let mut tail = self.end.tail.lock();
        let offset = tail.offset;
        tail.allocate(offset + record_bytes)?;
        if let Err(refusal) = admit(tail.last) {
            return Ok(Err(refusal));
        }
        let sequence = tail.last.next();
        let sync_lag = sequence.0 - self.synced.load(Ordering::Acquire);
        let header = RecordHeader {
            sequence,
            sync_lag: sync_lag.try_into().unwrap_or(u32::MAX),
            payload_bytes: payload_bytes as u32,
            payload_crc,
        };
        let header = header.encode(tail.file, offset);
        let is_all_written = self.end.written.load(Ordering::Acquire) == tail.last.0;
        tail.last = sequence;
        tail.offset += record_bytes;
        let appended_bytes = &self.end.appended_bytes;
        appended_bytes.set(appended_bytes.get() + record_bytes);

        if is_all_written && let Some(mapped) = tail.windows.for_record(offset, record_bytes) {
            let mut within = (offset - mapped.start) as usize;
            for part in [&header[..]].iter().chain(pieces) {
                mapped.window.write(within, part);
                within += part.len();
            }
            self.end.written.store(sequence.0, Ordering::Release);
            tail.uncounted_bytes += record_bytes;
            if tail.windows.needs_next(offset) && !self.must_map.load(Ordering::Relaxed) {
                self.must_map.store(true, Ordering::Relaxed);
            }
            return Ok(Ok(sequence));
        }
        if tail.buffer.is_empty() {
            tail.buffer_offset = offset;
        }
        tail.buffer.extend_from_slice(&header);
        if let Some(mut writer) = writer {
            writer.take_buffer(&mut tail);
            drop(tail);
            self.write_unbuffered(&mut writer, pieces);
        } else {
            for piece in pieces {
                tail.buffer.extend_from_slice(piece);
            }
            if tail.buffer.len() >= BUFFER_BYTES {
                self.must_write.store(true, Ordering::Relaxed);
            }
        }
        Ok(Ok(sequence))
    }

    /// Writes the queued bytes, which end in a record's header, and then that record's payload.
    /// Whatever cannot be written is queued, and whoever waits for the record gets the error (3).
    #[cold]
    fn write_unbuffered(&self, writer: &mut Writer, pieces: &[&[u8]]) {
        let mut failed = writer.write_queued().is_err();
        for piece in pieces {
            failed = failed || writer.file.write_at(writer.offset, piece).is_err();
            if failed {
                writer.queued.extend_from_slice(piece);
            } else {
                writer.offset += piece.len() as u64;
            }
        }
        if failed {
            self.must_write.store(true, Ordering::Relaxed);
        } else {
            self.note_written(writer);
        }
    }

    /// If the writer had nothing to write, records may have gone through a window meanwhile.
    fn note_written(&self, writer: &Writer) {
        let written = &self.end.written;
        written.fetch_max(writer.queued_through.0, Ordering::Release);
    }

    /// The number of the last record appended.
    pub fn last(&self) -> SequenceNumber {
        self.end.tail.lock().last
    }

    /// The bytes of the records replayed at open and appended since.
    pub fn appended_bytes(&self) -> u64 {
        self.end.appended_bytes.get()
    }

    /// Returns once the operating system has every record through `sequence`.
    #[inline]
    pub fn write_through(&self, sequence: SequenceNumber) -> Result<()> {
        let is_written = || self.end.written.load(Ordering::Acquire) >= sequence.0;
        if !is_written() {
            let mut writer = self.writer.lock();
            if !is_written() {
                self.drain(&mut writer, |tail| {
                    if tail.windows.note_write(tail.buffer.len() as u64) {
                        self.must_map.store(true, Ordering::Relaxed);
                    }
                })?;
            }
        }
        Ok(())
    }

    /// Maps the next window if it is due. Call it after a commit, when no other commit can be
    /// waiting for this thread.
    #[inline]
    pub fn map_ahead(&self) {
        if self.must_map.load(Ordering::Relaxed) {
            self.map_next_window();
        }
    }

    #[cold]
    fn map_next_window(&self) {
        let Some(_mapper) = self.mapper.try_lock() else {
            return;
        };
        let mut tail = self.end.tail.lock();
        let (offset, handle) = (tail.offset, tail.handle.clone());
        self.count_mapped_bytes(&mut tail);
        let Some(plan) = tail.windows.plan(offset) else {
            return self.must_map.store(false, Ordering::Relaxed);
        };
        let is_allocated = tail.allocate(plan.end).is_ok();
        drop(tail);

        let refused = |cause: &std::io::Error| tracing::debug!(%cause, "the log is not mapped");
        let map = || handle.file.map(plan.start).inspect_err(refused).ok();
        let mapped = is_allocated.then(map).flatten().map(|window| Mapped {
            start: plan.start,
            window,
        });
        let mut tail = self.end.tail.lock();
        if Arc::ptr_eq(&tail.handle, &handle) {
            tail.windows.add(mapped);
        }
        self.must_map.store(false, Ordering::Relaxed);
    }

    fn count_mapped_bytes(&self, tail: &mut Tail) {
        let bytes = std::mem::take(&mut tail.uncounted_bytes);
        self.directory.count_written(bytes);
    }

    /// Writes the buffer. `before` sees the tail first, under the same lock.
    fn drain(&self, writer: &mut Writer, before: impl FnOnce(&mut Tail)) -> Result<()> {
        {
            let mut tail = self.end.tail.lock();
            before(&mut tail);
            self.count_mapped_bytes(&mut tail);
            writer.take_buffer(&mut tail);
            self.must_write.store(false, Ordering::Relaxed);
        }
        self.write_queued(writer)
    }

    fn write_queued(&self, writer: &mut Writer) -> Result<()> {
        let written = writer.write_queued();
        written.inspect_err(|_| self.must_write.store(true, Ordering::Relaxed))?;
        self.note_written(writer);
        Ok(())
    }

    /// Returns once every record through `sequence` would survive a power loss.
    pub fn sync_through(&self, sequence: SequenceNumber) -> Result<()> {
        let is_synced = || self.synced.load(Ordering::Acquire) >= sequence.0;
        let Some(_syncer) = self.syncer.take_unless(is_synced) else {
            return Ok(());
        };
        let (files, through) = {
            let mut writer = self.writer.lock();
            self.drain(&mut writer, |tail| tail.windows.note_sync())?;
            let mut files = std::mem::take(&mut writer.unsynced_files);
            files.push(writer.file.clone());
            (files, writer.queued_through)
        };
        files.iter().try_for_each(|file| file.sync())?;
        self.synced.store(through.0, Ordering::Release);
        Ok(())
    }

    /// Creates the file for the next rotation, so that [`Self::cut`] need not wait for any sync.
    pub fn prepare_cut(&self) -> Result<()> {
        let number = match &*self.end.tail.lock() {
            tail if tail.offset == HEADER_BYTES as u64 => return Ok(()),
            tail => tail.file + 1,
        };
        let file = self.take_file(number)?;
        *self.next_file.lock() = Some((number, file));
        Ok(())
    }

    fn take_file(&self, number: u64) -> Result<NamedFile> {
        let prepared = self.next_file.lock().take();
        match prepared {
            Some((prepared, file)) if prepared == number => Ok(file),
            _ => create_file(&self.directory, number),
        }
    }

    /// Rotates the log: starts a new file, unless the current one is empty. `at_cut` is given the
    /// last sequence number before the rotation, and runs before any later record gets a number.
    /// Only one thread at a time may rotate.
    pub fn cut<T>(&self, at_cut: impl FnOnce(SequenceNumber) -> T) -> Result<(LogCut, T)> {
        let cut_at = |tail: &Tail| {
            let cut = LogCut {
                sequence: tail.last,
                file: tail.file,
                appended_bytes: self.appended_bytes(),
            };
            (cut, at_cut(tail.last))
        };
        let number = match &*self.end.tail.lock() {
            // An empty file is reused. Otherwise a checkpoint that keeps failing would add a file
            // each time.
            tail if tail.offset == HEADER_BYTES as u64 => return Ok(cut_at(tail)),
            tail => tail.file + 1,
        };
        let file = Arc::new(self.take_file(number)?);

        let mut writer = self.writer.lock();
        // Most of the buffer goes out here, while appends can still proceed.
        self.drain(&mut writer, |_| ())?;
        let mut tail = self.end.tail.lock();
        writer.take_buffer(&mut tail);
        self.write_queued(&mut writer)?;

        let old = std::mem::replace(&mut writer.file, file.clone());
        writer.unsynced_files.push(old);
        self.count_mapped_bytes(&mut tail);
        let next = Tail::new(file, number, HEADER_BYTES as u64, tail.last);
        let _unmapped_after_the_locks = std::mem::replace(&mut *tail, next);
        let cut = cut_at(&tail);
        drop((tail, writer));
        Ok(cut)
    }

    /// Notes that a durable checkpoint holds every record before the rotation `cut`, so none of
    /// them needs a sync.
    pub(crate) fn supersede(&self, cut: LogCut) {
        let _syncer = self.syncer.take_unless(|| false);
        self.writer.lock().unsynced_files.clear();
        self.synced.fetch_max(cut.sequence.0, Ordering::Release);
    }
}
