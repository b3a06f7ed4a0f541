//! Reads through io_uring.
//!
//! The kernel cancels the requests of a thread that exits, and a caller's thread may exit at any
//! time. So only a blocking read submits from its own thread, on an io_uring instance borrowed from
//! a pool. Async reads share one instance, which a background thread drives.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use crossbeam_channel::{Receiver, SendError, Sender, TryRecvError};
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use super::Read;
use super::join_on_drop::JoinOnDrop;
use super::lacks_descriptors;
use super::ring::Ring;

/// The size of the pool for blocking reads. Each instance takes a file descriptor. Further
/// concurrent callers go through the background thread.
const POOLED_RINGS_MAX: usize = 16;

#[derive(Debug)]
pub(super) struct Uring {
    /// `None` only while dropping.
    queue: Option<Sender<Read>>,
    shared: Arc<Shared>,
    /// The pooled instances that are not in use. `None` stands for one that has not been created
    /// yet.
    spare: Mutex<Vec<Option<Ring>>>,
    _thread: JoinOnDrop,
}

#[derive(Debug)]
struct Shared {
    /// An eventfd that wakes the thread when the queue changes.
    doorbell: OwnedFd,
    failed: OnceLock<()>,
}

impl Uring {
    pub fn start() -> io::Result<Self> {
        let ring = Ring::new()?;
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let shared = Arc::new(Shared {
            doorbell,
            failed: OnceLock::new(),
        });
        let ((queue, reads), driver) = (crossbeam_channel::unbounded(), shared.clone());
        let thread = JoinOnDrop::spawn("chainleaf-uring", move || {
            let Err(cause) = driver.serve(ring, &reads) else {
                return;
            };
            tracing::warn!(%cause, "io_uring failed; falling back to positional reads");
            reads.iter().for_each(Read::run);
        })?;
        Ok(Self {
            queue: Some(queue),
            shared,
            spare: Mutex::new((0..POOLED_RINGS_MAX).map(|_| None).collect()),
            _thread: thread,
        })
    }

    pub fn is_working(&self) -> bool {
        self.shared.failed.get().is_none()
    }

    pub fn submit(&self, reads: impl IntoIterator<Item = Read>) {
        for read in reads {
            if let Some(Err(SendError(read))) = self.queue.as_ref().map(|queue| queue.send(read)) {
                read.run();
            }
        }
        self.ring_doorbell();
    }

    /// Does `reads` on this thread if it can borrow an io_uring instance, and otherwise submits
    /// them to the background thread.
    pub fn run(&self, reads: Vec<Read>) {
        let (spare, mut reads) = (self.spare.lock().pop(), reads.into_iter());
        let mut run_on = |mut ring: Ring| {
            while reads.len() > 0 || !ring.is_idle() {
                reads
                    .by_ref()
                    .take(ring.free_entries())
                    .try_for_each(|read| ring.push(read))?;
                ring.wait(false)?;
            }
            io::Result::Ok(ring)
        };
        match spare.map(|ring| ring.map_or_else(Ring::new, Ok).and_then(&mut run_on)) {
            Some(Ok(ring)) => self.spare.lock().push(Some(ring)),
            Some(Err(cause)) if lacks_descriptors(&cause) => {
                self.spare.lock().push(None);
                self.submit(reads);
            }
            // A ring that was refused, or that failed, is not tried again.
            _ => self.submit(reads),
        }
    }

    fn ring_doorbell(&self) {
        // This fails only when the eventfd's counter is full, and then the thread has been woken
        // anyway.
        let _ = rustix::io::write(&self.shared.doorbell, &1u64.to_ne_bytes());
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        self.queue = None;
        self.ring_doorbell();
    }
}

impl Shared {
    fn serve(&self, mut ring: Ring, reads: &Receiver<Read>) -> io::Result<()> {
        let mut serve = || {
            ring.watch(&self.doorbell)?;
            while take_queued(&mut ring, reads)? || !ring.is_idle() {
                if ring.wait(true)? {
                    let _ = rustix::io::read(&self.doorbell, &mut [0; 8]);
                    ring.watch(&self.doorbell)?;
                }
            }
            Ok(())
        };
        serve().inspect_err(|_| *self.failed.get_or_init(|| ()))
    }
}

/// Moves queued reads into the ring, and returns whether more can come.
fn take_queued(ring: &mut Ring, reads: &Receiver<Read>) -> io::Result<bool> {
    while ring.free_entries() > 0 {
        match reads.try_recv() {
            Ok(read) => ring.push(read)?,
            Err(reason) => return Ok(reason == TryRecvError::Empty),
        }
    }
    Ok(true)
}
