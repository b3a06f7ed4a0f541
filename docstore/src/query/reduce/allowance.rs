//! The memory that one operator of a query may use before it spills to disk.

use chainleaf_bwtree::WorkingMemory;
use chainleaf_lss::SpillFile;

use crate::{Database, Result};

/// An operator may use this much without borrowing, so a small query does not disturb the cache.
const FREE_BYTES: usize = 256 << 10;
/// Sorting more at a time gains little, and would make one step long.
const BORROWED_BYTES_MAX: u64 = 32 << 20;
/// A query has up to 4 operators at work at once.
const OPERATORS: u64 = 4;

/// Where a query's operators get their memory and their temporary files.
#[derive(Clone, Debug)]
pub(crate) enum Workspace {
    Store(Database),
    /// A cluster's client, which has no store.
    Client,
    /// Nothing spills.
    Unlimited,
}

#[derive(Debug)]
pub(super) struct Allowance {
    workspace: Workspace,
    bytes: usize,
    has_asked: bool,
    _borrowed: Option<WorkingMemory>,
}

impl Allowance {
    pub fn new(workspace: &Workspace) -> Self {
        Self {
            bytes: match workspace {
                Workspace::Store(_) => FREE_BYTES,
                Workspace::Client => BORROWED_BYTES_MAX as usize,
                Workspace::Unlimited => usize::MAX,
            },
            workspace: workspace.clone(),
            has_asked: false,
            _borrowed: None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether `bytes` fit. The first time that they do not, it borrows from the store's limit, as
    /// much as other borrowers have left.
    pub fn admits(&mut self, bytes: usize) -> bool {
        if bytes > self.bytes
            && let Workspace::Store(database) = &self.workspace
            && !std::mem::replace(&mut self.has_asked, true)
        {
            let wanted = (database.working_memory_max() / OPERATORS).min(BORROWED_BYTES_MAX);
            let mut sizes = [1, 2, 4, 8].into_iter().map(|divisor| wanted / divisor);
            if let Some((borrowed, size)) =
                sizes.find_map(|size| Some((database.borrow_memory(size)?, size)))
            {
                self.bytes += size as usize;
                self._borrowed = Some(borrowed);
            }
        }
        bytes <= self.bytes
    }

    pub fn create_file(&self) -> Result<SpillFile> {
        Ok(match &self.workspace {
            Workspace::Store(database) => database.create_spill_file()?,
            _ => SpillFile::outside_store().map_err(chainleaf_bwtree::Error::from)?,
        })
    }
}
