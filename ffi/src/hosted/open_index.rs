//! The state that a hosted index's handle shares with its calls.

use std::sync::Arc;

use chainleaf_vectorindex::HostedIndex;

use crate::calls::pool;

/// Closing an index waits for its host, so the close runs on one of the library's threads. The
/// thread that frees the handle may be the only one that the host has for replying.
pub struct OpenIndex {
    index: Option<HostedIndex>,
    /// A write blocks a thread while it waits for the host, so only one write runs at a time.
    pub writing: tokio::sync::Mutex<()>,
}

impl OpenIndex {
    pub fn new(index: HostedIndex) -> Arc<Self> {
        Arc::new(Self {
            index: Some(index),
            writing: tokio::sync::Mutex::default(),
        })
    }
}

impl std::ops::Deref for OpenIndex {
    type Target = HostedIndex;

    fn deref(&self) -> &HostedIndex {
        self.index.as_ref().expect("only the drop takes it")
    }
}

impl Drop for OpenIndex {
    fn drop(&mut self) {
        let index = self.index.take();
        pool::spawn(Box::new(|| drop(index)));
    }
}
