//! What an application knows of the entry that it is applying.

use std::io;

use chainleaf_docstore::Playback;
use chainleaf_docstore::bwtree::Keyspace;

use crate::format::{self, ProgressRecord};
use crate::types::IntoIo;

pub(crate) const PROGRESS: &str = "progress";

/// The application of one entry.
///
/// After a crash, the entry that was being applied is applied again. To take effect once, it is divided into
/// numbered *steps*. A step's number is committed in the same batch as its documents.
pub struct Turn<'a> {
    pub(crate) playback: &'a Playback,
    pub(crate) records: &'a Keyspace,
    pub(crate) index: u64,
    /// How many steps were committed before a crash.
    pub(crate) steps_done: u32,
    /// The time of the entry, in milliseconds since 1970.
    pub time_ms: u64,
    /// A random number, which is the same on every node.
    pub seed: u64,
}

impl Turn<'_> {
    fn progress_through(&self, step: u32) -> Vec<u8> {
        format::encode(&ProgressRecord {
            index: self.index,
            steps: step + 1,
        })
    }

    /// Whether `step`, or a later one, was committed before a crash.
    pub fn has_done(&self, step: u32) -> bool {
        step < self.steps_done
    }

    /// Makes the next batch of documents record that `step` is done.
    pub fn begin(&self, step: u32) {
        let progress = self.progress_through(step);
        self.playback
            .put_with_documents(self.records, PROGRESS, progress);
    }

    /// Records that `step`, which writes no documents, is done. It is durable no later than any write after it.
    ///
    /// # Errors
    ///
    /// It fails if the store does.
    pub fn finish(&self, step: u32) -> io::Result<()> {
        self.records.put(PROGRESS, self.progress_through(step)).io()
    }
}
