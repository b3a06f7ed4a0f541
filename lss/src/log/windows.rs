//! The memory-mapped windows through which small records reach the operating system.
//!
//! The next window is mapped while the current one is still in use, and outside the log's locks.
//! It overlaps the current one by the longest record that a window takes, so every such record
//! lies wholly in one of them.

use crate::storage::Window;

/// For a longer record, a system call costs less than the page faults of a mapping.
const RECORD_BYTES_MAX: u64 = 2048;
/// Mapping a window costs about as much as one small write for each this many of its bytes.
const WINDOW_BYTES_PER_WRITE: u64 = 4096;

#[derive(Debug)]
pub(super) struct Mapped {
    /// Its offset in the file.
    pub start: u64,
    pub window: Box<dyn Window>,
}

/// The windows on one log file.
#[derive(Debug)]
pub(super) struct Windows {
    /// The length of each window, or zero if the file can have none.
    window_bytes: u64,
    current: Option<Mapped>,
    next: Option<Mapped>,
    /// The window before `current`. Unmapping is slow, so it is left to whoever maps the next one.
    passed: Option<Mapped>,
    /// How many small writes in a row have needed a system call, with no sync among them.
    small_writes: u64,
}

/// The work that [`Windows::plan`] leaves to be done outside the log's locks.
pub(super) struct Plan {
    pub start: u64,
    pub end: u64,
    pub _to_unmap: [Option<Mapped>; 2],
}

impl Windows {
    pub fn new(window_bytes: Option<usize>) -> Self {
        Self {
            window_bytes: window_bytes.unwrap_or(0) as u64,
            current: None,
            next: None,
            passed: None,
            small_writes: 0,
        }
    }

    fn record_bytes_max(&self) -> u64 {
        RECORD_BYTES_MAX.min(self.window_bytes / 4)
    }

    fn covers(&self, mapped: &Option<Mapped>, offset: u64, bytes: u64) -> bool {
        let covers = |start| start <= offset && offset + bytes <= start + self.window_bytes;
        mapped.as_ref().is_some_and(|mapped| covers(mapped.start))
    }

    /// The window for a record of `bytes` at `offset`, if there is one.
    #[inline]
    pub fn for_record(&mut self, offset: u64, bytes: u64) -> Option<&mut Mapped> {
        if bytes > self.record_bytes_max() {
            return None;
        }
        if !self.covers(&self.current, offset, bytes) {
            if !self.covers(&self.next, offset, bytes) {
                return None;
            }
            self.passed = std::mem::replace(&mut self.current, self.next.take());
        }
        self.current.as_mut()
    }

    /// Whether the record at `offset`, which went through a window, should have the next one mapped.
    #[inline]
    pub fn needs_next(&self, offset: u64) -> bool {
        self.next.is_none() && !self.covers(&self.current, offset, self.window_bytes / 2)
    }

    /// Notes a write of `bytes` by a system call. Returns whether a window would now pay.
    pub fn note_write(&mut self, bytes: u64) -> bool {
        self.small_writes = match bytes <= self.record_bytes_max() {
            true => self.small_writes + 1,
            false => 0,
        };
        self.small_writes > self.window_bytes / WINDOW_BYTES_PER_WRITE
    }

    /// A sync makes the next write to each mapped page fault, so frequent syncs rule a window out.
    pub fn note_sync(&mut self) {
        self.small_writes = 0;
    }

    /// What to map for a log that ends at `offset`, if anything. Its result must be given to
    /// [`Self::add`] before the next call.
    pub fn plan(&mut self, offset: u64) -> Option<Plan> {
        let overlap = self.record_bytes_max();
        self.small_writes = 0;
        if self.window_bytes == 0 || self.covers(&self.next, offset, overlap) {
            return None;
        }
        let start = match &self.current {
            Some(current) if self.covers(&self.current, offset, overlap) => {
                if self.next.is_some() {
                    return None;
                }
                current.start + self.window_bytes - overlap
            }
            _ => offset,
        };
        Some(Plan {
            start,
            end: start + self.window_bytes,
            _to_unmap: [self.passed.take(), self.next.take()],
        })
    }

    /// Takes the window that was planned. `None` means that it could not be mapped, and no more are
    /// then tried on this file.
    pub fn add(&mut self, mapped: Option<Mapped>) {
        match mapped {
            Some(mapped) => self.next = Some(mapped),
            None => *self = Self::new(None),
        }
    }
}
