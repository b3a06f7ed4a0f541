//! Child databases, which the public methods and the folder on disk call *parts*.
//!
//! Lock order: `removals`, `known`, `names`.
//!
//! 1. A child is opened while `known` is locked, so all callers get the same database.
//! 2. A backup holds a read lock on `removals`, so no child is removed while it runs.
//! 3. A child copies its parent's merge operators while `known` is locked, so it misses no
//!    registration.
//! 4. Only the process that holds the parent's exclusive file lock creates and removes children, so
//!    their names can be cached once the folder has been listed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::engine::SharedBudget;
use crate::{Database, Error, Options, Result, StorageError};

const NAME_BYTES_MAX: usize = 100;

#[derive(Debug, Default)]
pub(super) struct ChildDatabases {
    /// The children that have been opened. `None` marks one that has been removed, though a handle
    /// may still keep its files on disk.
    known: Mutex<BTreeMap<String, Option<Database>>>,
    removals: RwLock<()>,
    /// The cached names of the children (4). It is `None` until it is first needed, and after a
    /// creation or a removal fails, since that may or may not have left a folder.
    names: Mutex<Option<BTreeSet<String>>>,
}

impl ChildDatabases {
    /// Keeps every child database from being removed, until the guard is dropped.
    pub fn pin(&self) -> RwLockReadGuard<'_, ()> {
        self.removals.read()
    }

    fn update_names(&self, change: impl FnOnce(&mut BTreeSet<String>) -> bool) {
        self.names.lock().as_mut().map(change);
    }

    fn forget_names(&self) {
        *self.names.lock() = None;
    }
}

fn is_name(name: &str) -> bool {
    (1..=NAME_BYTES_MAX).contains(&name.len())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

/// A *part* is a child database: a whole database in the folder `parts/NAME`, with its own
/// write-ahead log and lock. It shares its parent's options and memory limit, and stays open as
/// long as its parent does.
///
/// The parent's `compact`, `backup`, `verify`, `stats` and `close` cover its children. The parent's
/// batches, snapshots, transactions and syncs do not.
#[doc(hidden)]
impl Database {
    /// Opens the child database called `name`, creating it if there is none. A name is ASCII
    /// letters, digits and hyphens.
    pub fn create_part(&self, name: &str) -> Result<Self> {
        self.engine().log()?;
        self.find_child(name, false, true)
    }

    /// Opens the child database called `name`, or returns it if it is already open. A child may be
    /// writable though its parent is not, so that several processes can share the parent and each
    /// write to some children.
    pub fn open_part(&self, name: &str, read_only: bool) -> Result<Self> {
        self.find_child(name, read_only, false)
    }

    fn find_child(&self, name: &str, read_only: bool, create: bool) -> Result<Self> {
        let mut known = self.0.children.known.lock();
        match known.get(name) {
            Some(Some(child)) => return Ok(child.clone()),
            found if !is_name(name) || (found.is_some() && !create) => {
                return Err(Error::NoSuchPart {
                    part: name.to_owned(),
                });
            }
            // An earlier removal may have failed, and the old data must not reappear.
            Some(None) => self.engine().store.destroy_part(name)?,
            None => {}
        }
        let start = |options: Options, budget| {
            let mut options = options.read_only(read_only).create(create);
            match self.frozen_files().filter(|_| read_only) {
                Some(files) => Self::start_view(&options, files.child(name)?, budget),
                None => {
                    options.excludes_writers = true;
                    Self::start(&options, self.engine().store.part(name, read_only), budget)
                }
            }
        };
        let child = self
            .start_relative(start)
            .inspect_err(|_| self.0.children.forget_names())?;
        self.0
            .children
            .update_names(|names| names.insert(name.to_owned()));
        known.insert(name.to_owned(), Some(child.clone()));
        Ok(child)
    }

    /// Has `start` open a database that shares this one's options, memory limit and merge operators.
    pub(super) fn start_relative(
        &self,
        start: impl FnOnce(Options, Arc<SharedBudget>) -> Result<Self>,
    ) -> Result<Self> {
        let (engine, budget) = (self.engine(), &self.0.background.shared_budget);
        let options = engine
            .options
            .clone()
            .memory_bytes(budget.new_member_bytes());
        let relative = start(options, budget.clone())?;
        for operator in engine.registered_operators() {
            relative.engine().register_operator(&operator);
        }
        Ok(relative)
    }

    pub(super) fn adopt_child(&self, name: String, child: Self) {
        self.0.children.known.lock().insert(name, Some(child));
    }

    /// The names of the child databases, sorted.
    pub fn part_names(&self) -> Result<Vec<String>> {
        self.list_children(&self.0.children.known.lock())
    }

    /// The names of the child databases that start with `prefix`, sorted. Only the first call lists
    /// the folder.
    pub fn part_names_with_prefix(&self, prefix: &str) -> Result<Vec<String>> {
        let known = self.0.children.known.lock();
        let mut cached = self.0.children.names.lock();
        let names = match &mut *cached {
            Some(names) => names,
            None => cached.insert(self.list_children(&known)?.into_iter().collect()),
        };
        Ok(names
            .range::<str, _>((Bound::Included(prefix), Bound::Unbounded))
            .take_while(|name| name.starts_with(prefix))
            .cloned()
            .collect())
    }

    fn list_children(&self, known: &BTreeMap<String, Option<Self>>) -> Result<Vec<String>> {
        let mut names = match self.frozen_files() {
            Some(files) => files.child_names(),
            None => self.engine().store.part_names()?,
        };
        names.retain(|name| is_name(name) && !matches!(known.get(name), Some(None)));
        names.sort_unstable();
        Ok(names)
    }

    /// Removes a child database, if it exists, after waiting for any backup in progress. Its files
    /// are deleted when its last handle is dropped, so a crash before then undoes the removal.
    pub fn remove_part(&self, name: &str) -> Result<()> {
        self.engine().log()?;
        let (_no_backups, mut known) = (
            self.0.children.removals.write(),
            self.0.children.known.lock(),
        );
        match known.get_mut(name).map(Option::take) {
            Some(Some(child)) => drop(child.engine().marked_for_deletion.set(())),
            None if is_name(name) => {
                let destroyed = self.engine().store.destroy_part(name);
                destroyed.inspect_err(|_| self.0.children.forget_names())?;
            }
            _ => {}
        }
        self.0.children.update_names(|names| names.remove(name));
        Ok(())
    }

    pub(super) fn open_children(&self) -> Vec<Self> {
        let named = self.named_open_children().into_iter();
        named.map(|(_, child)| child).collect()
    }

    pub(super) fn named_open_children(&self) -> Vec<(String, Self)> {
        let known = self.0.children.known.lock();
        let open = known
            .iter()
            .filter_map(|(name, child)| Some((name.clone(), child.clone()?)));
        open.collect()
    }

    /// Opens every child database, except those that have just been removed or whose creation was
    /// interrupted.
    pub(super) fn all_children(&self) -> Result<Vec<(String, Self)>> {
        let open = |name: String| match self.open_part(&name, self.is_read_only()) {
            Err(Error::NoSuchPart { .. } | Error::Storage(StorageError::NotFound { .. })) => None,
            // A salvage opens each child itself, and reports the error there.
            Err(Error::Storage(_)) if self.engine().options.is_salvaging => None,
            child => Some(child.map(|child| (name, child))),
        };
        self.part_names()?.into_iter().filter_map(open).collect()
    }
}
