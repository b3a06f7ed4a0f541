//! Keeps some of a store's segments open for reading.
//!
//! The stores of a process share 25% of its limit on file descriptors equally.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

use super::SegmentId;
use crate::directory::{Directory, NamedFile};
use crate::file_kind::FileKind;
use crate::storage::Access;
use crate::{Error, Result};

/// The state of every store in the process. This lock is taken before that of any [`State`].
static STORES: Mutex<Vec<Weak<RwLock<State>>>> = Mutex::new(Vec::new());

#[derive(Debug)]
pub(super) struct OpenFiles {
    state: Arc<RwLock<State>>,
}

#[derive(Debug, Default)]
struct State {
    open: HashMap<SegmentId, Arc<NamedFile>>,
    /// The segments whose headers have been checked, so that reopening one reads nothing from the
    /// device.
    checked: HashSet<SegmentId>,
    evictions: usize,
    share: usize,
}

impl State {
    fn keep(&mut self, count: usize) {
        while self.open.len() > count {
            self.evictions += 1;
            let any = self
                .open
                .keys()
                .nth(self.evictions % self.open.len())
                .copied();
            any.map(|id| self.open.remove(&id));
        }
    }
}

/// Lets `change` add or remove a store, and then gives each store its share of the descriptors.
fn divide(change: impl FnOnce(&mut Vec<Weak<RwLock<State>>>)) {
    let mut stores = STORES.lock();
    change(&mut stores);
    let share = (descriptors_max().min(1 << 16) / 4 / stores.len().max(1)).max(1);
    for store in stores.iter().filter_map(Weak::upgrade) {
        let mut state = store.write();
        state.share = share;
        state.keep(share);
    }
}

#[cfg(target_os = "linux")]
pub(crate) fn descriptors_max() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.unwrap_or(u64::MAX).min(1 << 30) as usize
}

/// The lowest default limit among common systems.
#[cfg(not(target_os = "linux"))]
pub(crate) fn descriptors_max() -> usize {
    256
}

/// Opens a segment that a page address or a checkpoint refers to, so a missing file counts as
/// damage.
pub(super) fn open(directory: &Arc<Directory>, id: SegmentId) -> Result<NamedFile> {
    match directory.open(&id.file_name(), Access::Blocks) {
        Err(error) if error.io_kind() == Some(std::io::ErrorKind::NotFound) => {
            let path = directory.path(&id.file_name());
            Err(Error::damaged(path, 0, "the file is missing"))
        }
        file => file,
    }
}

impl OpenFiles {
    pub fn new() -> Self {
        let state = Arc::default();
        divide(|stores| stores.push(Arc::downgrade(&state)));
        Self { state }
    }

    pub fn get(&self, directory: &Arc<Directory>, id: SegmentId) -> Result<Arc<NamedFile>> {
        if let Some(file) = self.state.read().open.get(&id) {
            return Ok(file.clone());
        }
        // Opening under the lock orders this with `close`, so no removed file stays open.
        let state = &mut *self.state.write();
        if let Some(file) = state.open.get(&id) {
            return Ok(file.clone());
        }
        state.keep(state.share - 1);
        let file = Arc::new(open(directory, id)?);
        if !state.checked.contains(&id) {
            match file.check_header(FileKind::Segment, id.0.into()) {
                // Each page's checksum covers its segment's number, so a damaged header does not
                // make the pages unreadable.
                Ok(()) | Err(Error::Damaged { .. }) => state.checked.insert(id),
                Err(error) => return Err(error),
            };
        }
        state.open.insert(id, file.clone());
        Ok(file)
    }

    pub fn close(&self, id: SegmentId) {
        let mut state = self.state.write();
        state.open.remove(&id);
        state.checked.remove(&id);
    }
}

impl Drop for OpenFiles {
    fn drop(&mut self) {
        divide(|stores| stores.retain(|other| other.as_ptr() != Arc::as_ptr(&self.state)));
    }
}
