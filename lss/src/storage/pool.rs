//! Asynchronous reads without io_uring: a few threads doing positional reads.

use crossbeam_channel::{SendError, Sender};

use super::Read;
use super::join_on_drop::JoinOnDrop;

/// The threads only wait for the device, so this is a queue depth rather than a count of cores.
const THREADS: usize = 8;

#[derive(Debug)]
pub(super) struct ReadPool {
    queue: Sender<Read>,
    /// Declared after `queue`, because dropping the queue is what ends the threads.
    _threads: Vec<JoinOnDrop>,
}

impl ReadPool {
    pub fn start() -> Self {
        let (queue, reads) = crossbeam_channel::unbounded();
        let threads = (0..THREADS).map_while(|_| {
            let reads = reads.clone();
            JoinOnDrop::spawn("chainleaf-read", move || reads.iter().for_each(Read::run)).ok()
        });
        Self {
            queue,
            _threads: threads.collect(),
        }
    }

    pub fn submit(&self, reads: Vec<Read>) {
        for read in reads {
            // The queue is closed only if no thread could be started.
            if let Err(SendError(read)) = self.queue.send(read) {
                read.run();
            }
        }
    }
}
