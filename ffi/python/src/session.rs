//! Lets `close` take a store back from the Python objects that refer to it, and keeps a forked child off it.
//!
//! 1. A lock here is waited for only with the GIL released, and only in the process that made it.
//! 2. A child has none of its parent's threads, and perhaps their locks. So it frees nothing of theirs,
//!    and if they were running at the fork it opens no store: all stores share one epoch collector.

use std::process;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use pyo3::prelude::*;

use crate::errors::{ClosedError, Result};

/// How many sessions have a store, and the process that they are in.
static RUNNING: AtomicUsize = AtomicUsize::new(0);
static RUNNING_IN: AtomicU32 = AtomicU32::new(0);

/// What was opened together.
pub struct Session {
    process: u32,
    /// `None` once it is closed.
    open: Mutex<Option<Vec<Weak<dyn Release>>>>,
    running: Mutex<Option<Running>>,
}

struct Running;

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, SeqCst);
    }
}

struct Slot<T> {
    value: RwLock<Option<T>>,
    /// Turns new calls away. They pass a waiting writer, and could keep it waiting for ever.
    is_ending: AtomicBool,
    /// The collection that it keeps in use.
    collection: Option<Arc<str>>,
}

impl<T> Slot<T> {
    fn take(&self) -> Option<T> {
        self.is_ending.store(true, SeqCst);
        self.value.write().take()
    }
}

trait Release: Send + Sync {
    fn collection(&self) -> Option<&str>;
    fn release(&self);
}

impl<T: Send + Sync> Release for Slot<T> {
    fn collection(&self) -> Option<&str> {
        self.collection.as_deref()
    }

    fn release(&self) {
        drop(self.take());
    }
}

/// Something that works until its session is closed.
pub struct Held<T: Send + Sync> {
    // The order matters: the session counts as running until this is dropped.
    slot: Arc<Slot<T>>,
    session: Arc<Session>,
}

fn closed() -> PyErr {
    ClosedError::new_err("the store has been closed, or the collection dropped or renamed")
}

fn forked() -> PyErr {
    ClosedError::new_err(
        "a store was open when this process was forked; use multiprocessing's \"spawn\", or close the store first",
    )
}

/// Calls a Python function that says whether to go on. An exception means no.
pub fn ask(keep_going: &Py<PyAny>) -> bool {
    Python::attach(|py| keep_going.bind(py).call0()?.is_truthy()).unwrap_or(false)
}

impl Session {
    pub fn new() -> Result<Arc<Self>> {
        let process = process::id();
        if RUNNING.load(SeqCst) > 0 && RUNNING_IN.load(SeqCst) != process {
            return Err(forked().into());
        }
        RUNNING_IN.store(process, SeqCst);
        RUNNING.fetch_add(1, SeqCst);
        Ok(Arc::new(Self {
            process,
            open: Mutex::new(Some(Vec::new())),
            running: Mutex::new(Some(Running)),
        }))
    }

    fn is_inherited(&self) -> bool {
        self.process != process::id()
    }

    /// Call it with the GIL released.
    pub fn hold<T: Send + Sync + 'static>(
        self: &Arc<Self>,
        value: T,
        collection: Option<Arc<str>>,
    ) -> Result<Held<T>> {
        let slot = Arc::new(Slot {
            value: RwLock::new(Some(value)),
            is_ending: AtomicBool::new(false),
            collection,
        });
        let mut open = self.open.lock();
        let all = open.as_mut().ok_or_else(closed)?;
        if all.len() == all.capacity() {
            all.retain(|other| other.strong_count() > 0);
            all.reserve(all.len());
        }
        all.push(Arc::downgrade(&slot) as Weak<dyn Release>);
        Ok(Held {
            slot,
            session: self.clone(),
        })
    }
}

impl<T: Send + Sync> Held<T> {
    fn detach<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce() -> Result<R> + Send,
    ) -> Result<R> {
        match () {
            () if self.session.is_inherited() => Err(forked().into()),
            () if self.slot.is_ending.load(SeqCst) => Err(closed().into()),
            () => py.detach(work),
        }
    }

    pub fn with<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&T) -> Result<R> + Send,
    ) -> Result<R> {
        // Recursive, since a signal's handler can run within a call and make another.
        self.detach(py, || {
            work(
                self.slot
                    .value
                    .read_recursive()
                    .as_ref()
                    .ok_or_else(closed)?,
            )
        })
    }

    pub fn with_mut<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut T) -> Result<R> + Send,
    ) -> Result<R> {
        self.detach(py, || {
            work(self.slot.value.write().as_mut().ok_or_else(closed)?)
        })
    }

    /// Holds what `make` makes in the same session, for the same collection.
    pub fn derive<U: Send + Sync + 'static>(
        &self,
        py: Python<'_>,
        make: impl FnOnce(&T) -> Result<U> + Send,
    ) -> Result<Held<U>> {
        self.derive_for(py, self.slot.collection.clone(), make)
    }

    pub fn derive_for<U: Send + Sync + 'static>(
        &self,
        py: Python<'_>,
        collection: Option<Arc<str>>,
        make: impl FnOnce(&T) -> Result<U> + Send,
    ) -> Result<Held<U>> {
        self.with(py, |value| self.session.hold(make(value)?, collection))
    }

    /// Releases everything that keeps a collection in use. Call it with the GIL released.
    pub fn release(&self, collection: &str) {
        let all = self.session.open.lock().clone();
        let live = all.iter().flatten().filter_map(Weak::upgrade);
        live.filter(|other| other.collection() == Some(collection))
            .for_each(|other| other.release());
    }

    /// Releases everything in the session, and gives this value to `finish` last. In a forked child
    /// it does nothing, so that a `with` block can end there.
    pub fn close(&self, py: Python<'_>, finish: impl FnOnce(T) -> Result<()> + Send) -> Result<()> {
        if self.session.is_inherited() {
            return Ok(());
        }
        py.detach(|| {
            // A second caller waits here until the first is done.
            let mut running = self.session.running.lock();
            let value = self.slot.take();
            let others = self.session.open.lock().take();
            others
                .iter()
                .flatten()
                .filter_map(Weak::upgrade)
                .for_each(|other| other.release());
            let outcome = value.map_or(Ok(()), finish);
            *running = None;
            outcome
        })
    }
}

impl<T: Send + Sync> Drop for Held<T> {
    fn drop(&mut self) {
        if self.session.is_inherited() {
            std::mem::forget((self.slot.clone(), self.session.clone()));
        } else if Arc::strong_count(&self.session) == 1 {
            // This closes the store, which takes a while.
            Python::try_attach(|py| py.detach(|| self.slot.release()));
        }
    }
}
