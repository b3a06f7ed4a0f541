//! What the handle of a hosted index and its calls share.

use std::sync::Arc;

use chainleaf_vectorindex::HostedIndex;

use crate::calls::pool;

/// Closing an index waits for its host, so that is done on a thread of ours: the host may have only one.
pub struct OpenIndex {
    index: Option<HostedIndex>,
    /// A write holds a thread while it waits for the host, so only one may at a time.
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
