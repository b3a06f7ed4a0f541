//! Asynchronous reads through io_uring.
//!
//! One thread owns the ring and submits everything, because the kernel cancels the requests of a
//! thread that exits, and callers' threads are not ours to keep alive.
//!
//! 1. A read stays in `in_flight`, which keeps its buffer and its file alive, from before it is
//!    submitted until its completion has been taken. If the ring fails first, its buffer is leaked.
//! 2. At most `DEPTH` requests are outstanding, so neither of the ring's queues can overflow.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use crossbeam_channel::{Receiver, SendError, Sender, TryRecvError};
use io_uring::{IoUring, opcode, types::Fd};
use rustix::event::{EventfdFlags, PollFlags, eventfd};
use rustix::io::Errno;
use slab::Slab;

use super::pool::Joined;
use super::{Buffer, Read};

const DEPTH: usize = 256;
/// The user data of the poll on the doorbell. Reads use their key in `in_flight`.
const DOORBELL: u64 = u64::MAX;

#[derive(Debug)]
pub(super) struct Ring {
    /// `None` only while dropping.
    queue: Option<Sender<Read>>,
    shared: Arc<Shared>,
    _thread: Joined,
}

#[derive(Debug)]
struct Shared {
    /// An eventfd that wakes the thread when the queue changes.
    doorbell: OwnedFd,
    failed: OnceLock<()>,
}

impl Ring {
    pub fn start() -> io::Result<Self> {
        let ring = IoUring::new(DEPTH as u32)?;
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let shared = Arc::new(Shared {
            doorbell,
            failed: OnceLock::new(),
        });
        let (queue, reads) = crossbeam_channel::unbounded();
        let driver = Driver {
            ring,
            reads,
            in_flight: Slab::new(),
            shared: shared.clone(),
        };
        let thread = Joined::spawn("chainleaf-uring", move || driver.run())?;
        Ok(Self {
            queue: Some(queue),
            shared,
            _thread: thread,
        })
    }

    pub fn is_working(&self) -> bool {
        self.shared.failed.get().is_none()
    }

    pub fn submit(&self, reads: Vec<Read>) {
        for read in reads {
            if let Some(Err(SendError(read))) = self.queue.as_ref().map(|queue| queue.send(read)) {
                read.run();
            }
        }
        self.ring_doorbell();
    }

    fn ring_doorbell(&self) {
        // This fails only when the count is full, and then the thread has been woken anyway.
        let _ = rustix::io::write(&self.shared.doorbell, &1u64.to_ne_bytes());
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.queue = None;
        self.ring_doorbell();
    }
}

struct Driver {
    ring: IoUring,
    reads: Receiver<Read>,
    in_flight: Slab<Read>,
    shared: Arc<Shared>,
}

impl Driver {
    fn run(mut self) {
        let Err(cause) = self.serve() else { return };
        tracing::warn!(%cause, "io_uring failed; falling back to positional reads");
        self.shared.failed.get_or_init(|| ());
        for mut read in self.in_flight.drain() {
            let fresh = Buffer::zeroed(read.buffer.len(), read.file.alignment());
            std::mem::forget(std::mem::replace(&mut read.buffer, fresh));
            read.run();
        }
        self.reads.iter().for_each(Read::run);
    }

    fn serve(&mut self) -> io::Result<()> {
        self.poll_doorbell()?;
        while self.take_queued()? || !self.in_flight.is_empty() {
            if let Err(cause) = self.ring.submit_and_wait(1) {
                let errno = Errno::from_io_error(&cause);
                if !matches!(errno, Some(Errno::INTR | Errno::AGAIN | Errno::BUSY)) {
                    return Err(cause);
                }
            }
            self.reap()?;
        }
        Ok(())
    }

    fn poll_doorbell(&mut self) -> io::Result<()> {
        let doorbell = Fd(self.shared.doorbell.as_raw_fd());
        let poll = opcode::PollAdd::new(doorbell, PollFlags::IN.bits().into());
        // SAFETY: a poll refers to no memory, and `shared` keeps the descriptor open.
        unsafe {
            self.ring
                .submission()
                .push(&poll.build().user_data(DOORBELL))
        }
        .map_err(io::Error::other)
    }

    /// Moves queued reads into the ring, and says whether more can come.
    fn take_queued(&mut self) -> io::Result<bool> {
        while self.in_flight.len() < DEPTH - 1 {
            let read = match self.reads.try_recv() {
                Ok(read) => read,
                Err(reason) => return Ok(reason == TryRecvError::Empty),
            };
            let descriptor = read.file.os_file().map(AsRawFd::as_raw_fd);
            let (Some(descriptor), Ok(len)) = (descriptor, read.buffer.len().try_into()) else {
                read.run();
                continue;
            };
            let key = self.in_flight.insert(read);
            let read = &mut self.in_flight[key];
            let entry = opcode::Read::new(Fd(descriptor), read.buffer.as_mut_ptr(), len)
                .offset(read.offset)
                .build()
                .user_data(key as u64);
            // SAFETY: by (1) the buffer and the descriptor outlive the request, and the buffer's
            // bytes are on the heap, so they stay put when the slab grows.
            unsafe { self.ring.submission().push(&entry) }.map_err(io::Error::other)?;
        }
        Ok(true)
    }

    fn reap(&mut self) -> io::Result<()> {
        loop {
            let Some(completion) = self.ring.completion().next() else {
                return Ok(());
            };
            if completion.user_data() == DOORBELL {
                if completion.result() < 0 {
                    return Err(io::Error::from_raw_os_error(-completion.result()));
                }
                let _ = rustix::io::read(&self.shared.doorbell, &mut [0; 8]);
                self.poll_doorbell()?;
                continue;
            }
            let read = self.in_flight.remove(completion.user_data() as usize);
            if usize::try_from(completion.result()) == Ok(read.buffer.len()) {
                (read.done)(Ok(read.buffer));
            } else {
                // Short, interrupted, unsupported or failed: a positional read sorts out which.
                read.run();
            }
        }
    }
}
