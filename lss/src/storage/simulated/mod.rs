//! A disk in memory that fails in every way that the [`Storage`] contract allows.
//!
//! [`SimulatedDisk::crash`] gives what a power loss might leave: any subset of the unsynced changes
//! to names, and of the unsynced sectors of each file, in any order. A seed decides which.

mod contents;
mod file;

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use self::contents::Contents;
use self::file::SimulatedFile;
use super::{Access, File, IoMode, Read, Storage};

/// A failure to inject. Calls are numbered from 0, in the order in which the disk receives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This call and all later ones fail and change nothing.
    PowerLossAt(u64),
    /// This call alone fails. A write is applied in part, and a sync loses the writes that it was
    /// to save.
    ErrorAt(u64),
    /// From this call on, writes that need more space are applied in part and fail, and files
    /// cannot be created.
    FullFrom(u64),
    /// Every call that would change or sync anything fails, as on a read-only mount.
    ReadOnly,
    /// Every read fails.
    Unreadable,
    /// Reads that are submitted together fail, as when descriptors run out.
    BatchesFail,
    /// Closing the handle that created a file loses its unsynced writes, and no later sync says so.
    ForgetsOnClose,
}

/// A simulated directory. Clones are handles to the same one.
#[derive(Clone, Debug, Default)]
pub struct SimulatedDisk {
    state: Arc<Mutex<State>>,
    /// The prefix of this directory's file names. For a child store it ends in the child's name and
    /// a slash.
    folder: String,
}

type SharedContents = Arc<Mutex<Contents>>;

#[derive(Debug, Default)]
struct State {
    names: BTreeMap<String, SharedContents>,
    durable_names: BTreeMap<String, SharedContents>,
    unsynced_names: Vec<NameChange>,
    locks: BTreeMap<String, Weak<DirectoryLock>>,
    calls: u64,
    batched_reads: u64,
    fault: Option<Fault>,
    window_bytes: Option<usize>,
    capacity_bytes: Option<u64>,
    held_reads: Option<HeldReads>,
}

/// A creation, a removal or, if both fields are set, a rename.
#[derive(Debug)]
struct NameChange {
    removed: Option<String>,
    added: Option<(String, SharedContents)>,
}

#[derive(Default)]
struct HeldReads(Vec<Read>);

impl std::fmt::Debug for HeldReads {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} reads", self.0.len())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Read,
    Grow,
    Change,
    Other,
}

impl NameChange {
    fn path(&self) -> &str {
        let added = self.added.as_ref().map(|(path, _)| path);
        added.or(self.removed.as_ref()).map_or("", String::as_str)
    }

    fn apply(&self, names: &mut BTreeMap<String, SharedContents>) {
        if let Some(name) = &self.removed {
            names.remove(name);
        }
        names.extend(self.added.clone());
    }
}

impl State {
    fn change_name(&mut self, removed: Option<&str>, added: Option<(&str, SharedContents)>) {
        let change = NameChange {
            removed: removed.map(str::to_owned),
            added: added.map(|(name, contents)| (name.to_owned(), contents)),
        };
        change.apply(&mut self.names);
        self.unsynced_names.push(change);
    }

    fn used_bytes(&self) -> u64 {
        let files = self.names.values();
        files.map(|file| file.lock().bytes().len() as u64).sum()
    }

    fn free_bytes(&self) -> Option<u64> {
        Some(self.capacity_bytes?.saturating_sub(self.used_bytes()))
    }

    fn find(&self, name: &str) -> io::Result<SharedContents> {
        self.names
            .get(name)
            .cloned()
            .ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl SimulatedDisk {
    /// An empty disk.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets or clears the fault.
    pub fn inject(&self, fault: Option<Fault>) {
        self.state.lock().fault = fault;
    }

    /// Lets files be mapped, in windows of `bytes`. By default they cannot be.
    pub fn map_windows_of(&self, bytes: Option<usize>) {
        self.state.lock().window_bytes = bytes;
    }

    /// Limits the total length of the files, including those of child stores.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.state.lock().capacity_bytes = bytes;
    }

    /// The total length of the files, including those of child stores.
    pub fn used_bytes(&self) -> u64 {
        self.state.lock().used_bytes()
    }

    /// How many calls the disk has received.
    pub fn calls(&self) -> u64 {
        self.state.lock().calls
    }

    /// How many reads were submitted, rather than made one at a time.
    pub fn batched_reads(&self) -> u64 {
        self.state.lock().batched_reads
    }

    /// Cuts the power, and returns a new disk with what is left.
    pub fn crash(&self, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut state = self.state.lock();
        state.fault = Some(Fault::PowerLossAt(0));
        let mut names = state.durable_names.clone();
        for change in state.unsynced_names.iter().filter(|_| random.bool()) {
            change.apply(&mut names);
        }
        for contents in names.values_mut() {
            let survivor = contents.lock().after_power_loss(&mut random);
            *contents = Arc::new(Mutex::new(survivor));
        }
        let state = State {
            durable_names: names.clone(),
            names,
            window_bytes: state.window_bytes,
            capacity_bytes: state.capacity_bytes,
            ..State::default()
        };
        Self {
            state: Arc::new(Mutex::new(state)),
            folder: self.folder.clone(),
        }
    }

    /// Changes a file behind the store's back, as a failing medium would.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        self.state.lock().find(name)?.lock().tamper(change);
        Ok(())
    }

    /// Keeps submitted reads waiting until [`Self::release_reads`].
    pub fn hold_reads(&self) {
        self.state.lock().held_reads.get_or_insert_default();
    }

    /// Completes the held reads, last first, and returns how many there were.
    pub fn release_reads(&self) -> usize {
        let HeldReads(reads) = self.state.lock().held_reads.take().unwrap_or_default();
        reads.into_iter().rev().map(Read::run).count()
    }

    /// Counts a call and applies the fault to it.
    fn call(&self, call: Call) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        let number = state.calls;
        state.calls += 1;
        let kind = match state.fault {
            Some(Fault::PowerLossAt(first)) if number >= first => POWER_LOSS,
            Some(Fault::ErrorAt(only)) if number == only => io::ErrorKind::Other,
            Some(Fault::Unreadable) if call == Call::Read => io::ErrorKind::Other,
            Some(Fault::ReadOnly) if matches!(call, Call::Grow | Call::Change) => {
                io::ErrorKind::ReadOnlyFilesystem
            }
            Some(Fault::FullFrom(first)) if number >= first && call == Call::Grow => {
                io::ErrorKind::StorageFull
            }
            _ => return Ok(state),
        };
        Err(io::Error::new(kind, "simulated fault"))
    }

    fn path_of(&self, name: &str) -> String {
        format!("{}{name}", self.folder)
    }

    /// The name of the file at `path`, if that is in this directory itself.
    fn own_name<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.strip_prefix(&self.folder)
            .filter(|name| !name.contains('/'))
    }

    fn handle(&self, contents: SharedContents, forgets: bool) -> Arc<dyn File> {
        Arc::new(SimulatedFile {
            disk: self.clone(),
            contents,
            forgets,
        })
    }
}

const POWER_LOSS: io::ErrorKind = io::ErrorKind::NotConnected;

#[derive(Debug)]
struct DirectoryLock {
    shared: bool,
}

impl Storage for SimulatedDisk {
    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn create_directory(&self) -> io::Result<()> {
        self.call(Call::Other).map(drop)
    }

    fn lock(&self, shared: bool) -> io::Result<Box<dyn Any + Send + Sync>> {
        let mut state = self.call(Call::Other)?;
        let lock = match state.locks.get(&self.folder).and_then(Weak::upgrade) {
            None => Arc::new(DirectoryLock { shared }),
            Some(held) if held.shared && shared => held,
            Some(_) => return Err(io::ErrorKind::WouldBlock.into()),
        };
        state
            .locks
            .insert(self.folder.clone(), Arc::downgrade(&lock));
        Ok(Box::new(lock))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let state = self.call(Call::Other)?;
        Ok(state
            .names
            .keys()
            .filter_map(|path| self.own_name(path))
            .map(str::to_owned)
            .collect())
    }

    fn create(&self, name: &str, _: Access) -> io::Result<Arc<dyn File>> {
        let (mut state, name) = (self.call(Call::Grow)?, &self.path_of(name));
        let contents = state.find(name).unwrap_or_else(|_| {
            let contents = SharedContents::default();
            state.change_name(None, Some((name, contents.clone())));
            contents
        });
        contents.lock().truncate(0);
        Ok(self.handle(contents, state.fault == Some(Fault::ForgetsOnClose)))
    }

    /// The file is on a separate simulated disk, which has no faults.
    fn create_temporary(&self) -> io::Result<Arc<dyn File>> {
        Ok(Self::new().handle(SharedContents::default(), false))
    }

    /// Creating it is a call that can fail, or at which the disk can crash.
    fn create_spill(&self) -> io::Result<Arc<dyn File>> {
        drop(self.call(Call::Change)?);
        self.create_temporary()
    }

    fn free_bytes(&self) -> Option<u64> {
        self.state.lock().free_bytes()
    }

    fn open(&self, name: &str, _: Access) -> io::Result<Arc<dyn File>> {
        Ok(self.handle(self.call(Call::Other)?.find(&self.path_of(name))?, false))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (mut state, from, to) = (
            self.call(Call::Change)?,
            &self.path_of(from),
            &self.path_of(to),
        );
        let contents = state.find(from)?;
        state.change_name(Some(from), Some((to, contents)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let (mut state, name) = (self.call(Call::Change)?, &self.path_of(name));
        state.find(name)?;
        state.change_name(Some(name), None);
        Ok(())
    }

    fn sync_directory(&self) -> io::Result<()> {
        let state = &mut *self.call(Call::Change)?;
        for change in state
            .unsynced_names
            .extract_if(.., |change| self.own_name(change.path()).is_some())
        {
            change.apply(&mut state.durable_names);
        }
        Ok(())
    }

    fn part(&self, name: &str, _: bool) -> Arc<dyn Storage> {
        Arc::new(Self {
            state: self.state.clone(),
            folder: self.path_of(name) + "/",
        })
    }

    fn parts(&self) -> io::Result<Vec<String>> {
        let state = self.call(Call::Other)?;
        let folders = state
            .names
            .keys()
            .filter_map(|path| path.strip_prefix(&self.folder)?.split_once('/'));
        let mut names: Vec<_> = folders.map(|(name, _)| name.to_owned()).collect();
        names.dedup();
        Ok(names)
    }

    fn destroy(&self) -> io::Result<()> {
        let mut state = self.call(Call::Change)?;
        state
            .names
            .retain(|path, _| !path.starts_with(&self.folder));
        state
            .durable_names
            .retain(|path, _| !path.starts_with(&self.folder));
        state
            .unsynced_names
            .retain(|change| !change.path().starts_with(&self.folder));
        Ok(())
    }

    fn submit(&self, mut reads: Vec<Read>) {
        self.state.lock().batched_reads += reads.len() as u64;
        if self.state.lock().fault == Some(Fault::BatchesFail) {
            let fail = |read: Read| (read.done)(Err(io::ErrorKind::Other.into()));
            return reads.into_iter().for_each(fail);
        }
        if let Some(HeldReads(held)) = &mut self.state.lock().held_reads {
            held.append(&mut reads);
        }
        reads.into_iter().for_each(Read::run);
    }

    fn io_mode(&self) -> IoMode {
        IoMode::default()
    }
}
