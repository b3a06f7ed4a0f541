//! Memory and disk space for work that a layer above does outside the tree, such as building an index.

use std::sync::Arc;

use chainleaf_lss::SpillFile;

use crate::engine::SharedBudget;
use crate::{Database, Result};

/// A part of a database's memory limit that the cache does without until this is dropped.
#[doc(hidden)]
#[derive(Debug)]
pub struct WorkingMemory {
    budget: Arc<SharedBudget>,
    bytes: u64,
}

impl Drop for WorkingMemory {
    fn drop(&mut self) {
        self.budget.take_back(self.bytes);
    }
}

#[doc(hidden)]
impl Database {
    /// The most working memory that the database and its children can lend at once: half of their limit.
    pub fn working_memory_max(&self) -> u64 {
        self.0.background.shared_budget.lendable_bytes()
    }

    /// Shrinks the cache by `bytes`, which the caller may then allocate. It returns `None` while others
    /// have borrowed too much.
    pub fn borrow_memory(&self, bytes: u64) -> Option<WorkingMemory> {
        let budget = &self.0.background.shared_budget;
        budget.lend(bytes).then(|| WorkingMemory {
            budget: budget.clone(),
            bytes,
        })
    }

    /// Creates a temporary file in the database's folder.
    pub fn create_spill_file(&self) -> Result<SpillFile> {
        Ok(self.engine().store.create_spill_file()?)
    }

    /// The free space on the database's disk, if that is known.
    pub fn free_disk_bytes(&self) -> Option<u64> {
        self.engine().store.free_bytes()
    }
}
