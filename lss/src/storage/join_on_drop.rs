//! A thread that does not outlive its owner.

use std::thread::{self, JoinHandle};

/// A thread that is waited for when this is dropped.
#[derive(Debug)]
pub(super) struct JoinOnDrop(Option<JoinHandle<()>>);

impl JoinOnDrop {
    pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<Self> {
        Ok(Self(Some(
            thread::Builder::new().name(name.to_owned()).spawn(work)?,
        )))
    }
}

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        // A read's callback can hold the last reference to the storage, so this drop can run on the
        // thread itself, which must not join itself.
        let other = |handle: &JoinHandle<()>| handle.thread().id() != thread::current().id();
        if let Some(handle) = self.0.take().filter(other) {
            let _ = handle.join();
        }
    }
}
