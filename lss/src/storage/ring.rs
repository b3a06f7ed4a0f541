//! One io_uring instance, and the reads that are in flight on it.
//!
//! 1. A read stays in `in_flight`, which keeps its buffer and its file alive, from before it is
//!    submitted until its completion has been taken. If the ring is dropped first, the buffer is
//!    leaked and the read is done again without it.
//! 2. At most `DEPTH` requests are outstanding, so neither of the ring's queues can overflow.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use io_uring::{IoUring, opcode, types::Fd};
use rustix::event::PollFlags;
use rustix::io::Errno;
use slab::Slab;

use super::{Buffer, Read};

const DEPTH: usize = 256;
/// The user data of the poll that [`Ring::watch`] makes. Reads use their key in `in_flight`.
const WATCHED: u64 = u64::MAX;

pub(super) struct Ring {
    ring: IoUring,
    in_flight: Slab<Read>,
}

impl std::fmt::Debug for Ring {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "a ring of {} reads", self.in_flight.len())
    }
}

impl Ring {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            ring: IoUring::new(DEPTH as u32)?,
            in_flight: Slab::new(),
        })
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// How many more reads the ring can take. One entry is kept for [`Self::watch`].
    pub fn free_entries(&self) -> usize {
        DEPTH - 1 - self.in_flight.len()
    }

    /// Makes [`Self::wait`] return, once, when `descriptor` becomes readable.
    pub fn watch(&mut self, descriptor: &OwnedFd) -> io::Result<()> {
        let poll = opcode::PollAdd::new(Fd(descriptor.as_raw_fd()), PollFlags::IN.bits().into());
        // SAFETY: a poll refers to no memory.
        unsafe {
            self.ring
                .submission()
                .push(&poll.build().user_data(WATCHED))
        }
        .map_err(io::Error::other)
    }

    pub fn push(&mut self, read: Read) -> io::Result<()> {
        let descriptor = read.file.os_file().map(AsRawFd::as_raw_fd);
        let (Some(descriptor), Ok(len)) = (descriptor, read.buffer.len().try_into()) else {
            read.run();
            return Ok(());
        };
        let key = self.in_flight.insert(read);
        let read = &mut self.in_flight[key];
        let entry = opcode::Read::new(Fd(descriptor), read.buffer.as_mut_ptr(), len)
            .offset(read.offset)
            .build()
            .user_data(key as u64);
        // SAFETY: by (1) the buffer and the descriptor outlive the request, and the buffer's bytes are
        // on the heap, so they stay put when the slab grows.
        unsafe { self.ring.submission().push(&entry) }.map_err(io::Error::other)
    }

    /// Submits what was pushed, waits for a completion, and finishes every read that has completed.
    /// Returns whether the watched descriptor is ready.
    pub fn wait(&mut self, is_watching: bool) -> io::Result<bool> {
        if let Err(cause) = self
            .ring
            .submit_and_wait((is_watching || !self.is_idle()).into())
            && !matches!(
                Errno::from_io_error(&cause),
                Some(Errno::INTR | Errno::AGAIN | Errno::BUSY)
            )
        {
            return Err(cause);
        }
        let mut is_ready = false;
        loop {
            let Some(completion) = self.ring.completion().next() else {
                return Ok(is_ready);
            };
            match (completion.user_data(), completion.result()) {
                (WATCHED, code @ ..0) => return Err(io::Error::from_raw_os_error(-code)),
                (WATCHED, _) => is_ready = true,
                (key, result) => {
                    let read = self.in_flight.remove(key as usize);
                    match usize::try_from(result) {
                        Ok(len) if len == read.buffer.len() => read.finish(Ok(len)),
                        // The read was short, interrupted, unsupported or failed. Retry it as a
                        // positional read, which handles each case.
                        _ => read.run(),
                    }
                }
            }
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Every buffer is out of the kernel's reach before any callback can panic.
        for (_, read) in &mut self.in_flight {
            let fresh = Buffer::zeroed(read.buffer.len(), read.file.alignment());
            std::mem::forget(std::mem::replace(&mut read.buffer, fresh));
        }
        self.in_flight.drain().for_each(Read::run);
    }
}
