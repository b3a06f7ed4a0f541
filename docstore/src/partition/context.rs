//! What a store gives each of its partitions.

use std::sync::Arc;

use super::clock::Clock;
use crate::partition::search_pool::SearchPool;
use crate::{Database, Linker, Playback};

#[derive(Clone, Debug)]
pub(crate) struct PartitionContext {
    pub database: Database,
    pub linker: Linker,
    pub clock: Clock,
    pub search_pool: Arc<SearchPool>,
    /// Whether threads may be started. A simulation starts none.
    pub threads: bool,
}

impl PartitionContext {
    pub fn playback(&self) -> Option<&Playback> {
        self.clock.playback.as_deref()
    }

    /// The same context, for a partition that is in another database, such as a child of the store's.
    pub fn in_database(&self, database: Database) -> Self {
        Self {
            database,
            ..self.clone()
        }
    }
}
