//! What a store gives each of its partitions.

use crate::{Database, Linker};

#[derive(Clone, Debug)]
pub(crate) struct PartitionContext {
    pub database: Database,
    pub linker: Linker,
    pub threads: bool,
}

impl PartitionContext {
    /// The same, for a partition that is in a part of the database.
    pub fn in_part(&self, database: Database) -> Self {
        Self {
            database,
            ..self.clone()
        }
    }
}
