//! A directory that is only read, under a layer of temporary files.
//!
//! A read-only open of a crashed store replays its write-ahead log. The pages that do not fit in
//! memory go to segments here, so the store itself is never written.

use std::any::Any;
use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Access, File, IoMode, Read, Storage};
use crate::FrozenStore;

/// [`Storage`] whose new files are temporary. They do not appear in `list`, and they shadow files
/// of the same name in `base`.
#[derive(Debug)]
pub(crate) struct Overlay {
    base: Arc<dyn Storage>,
    /// If it is set, its files stand in for those of `base`, and no lock is needed.
    frozen: Option<Arc<FrozenStore>>,
    temporary: Mutex<HashMap<String, Arc<dyn File>>>,
}

impl Overlay {
    pub fn new(base: Arc<dyn Storage>, frozen: Option<Arc<FrozenStore>>) -> Self {
        Self {
            base,
            frozen,
            temporary: Mutex::default(),
        }
    }
}

fn refuse() -> io::Result<()> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Storage for Overlay {
    fn path(&self) -> &Path {
        self.base.path()
    }

    fn create_directory(&self) -> io::Result<()> {
        refuse()
    }

    fn lock(&self, shared: bool) -> io::Result<Box<dyn Any + Send + Sync>> {
        match self.frozen {
            Some(_) => Ok(Box::new(())),
            None => self.base.lock(shared),
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        match &self.frozen {
            Some(frozen) => Ok(frozen.file_names()),
            None => self.base.list(),
        }
    }

    fn create(&self, name: &str, _: Access) -> io::Result<Arc<dyn File>> {
        let file = self.base.create_temporary()?;
        self.temporary.lock().insert(name.to_owned(), file.clone());
        Ok(file)
    }

    fn create_temporary(&self) -> io::Result<Arc<dyn File>> {
        self.base.create_temporary()
    }

    fn free_bytes(&self) -> Option<u64> {
        None
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let temporary = self.temporary.lock().get(name).cloned();
        match (temporary, &self.frozen) {
            (Some(file), _) => Ok(file),
            (None, Some(frozen)) => frozen.file(name),
            (None, None) => self.base.open(name, access),
        }
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refuse()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let removed = self.temporary.lock().remove(name);
        removed.map_or_else(refuse, |_| Ok(()))
    }

    fn sync_directory(&self) -> io::Result<()> {
        Ok(())
    }

    fn part(&self, name: &str, read_only: bool) -> Arc<dyn Storage> {
        self.base.part(name, read_only)
    }

    fn parts(&self) -> io::Result<Vec<String>> {
        self.base.parts()
    }

    fn destroy(&self) -> io::Result<()> {
        refuse()
    }

    fn submit(&self, reads: Vec<Read>) {
        self.base.submit(reads);
    }

    fn run(&self, reads: Vec<Read>) {
        self.base.run(reads);
    }

    fn io_mode(&self) -> IoMode {
        self.base.io_mode()
    }
}
