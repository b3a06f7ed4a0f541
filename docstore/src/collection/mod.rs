//! A collection of documents: it sends each request to the partitions that can answer it, and merges
//! what they say. They are [in this process](local), or [on a cluster's workers](remote).

mod by_id;
mod documents;
mod indexes;
mod local;
mod partitions;
mod query;
mod reading;
pub(crate) mod remote;
mod search;
mod shares;
mod writing;

use std::sync::Arc;

pub use by_id::Fetched;
pub use documents::Documents;
use local::{Balancer, Local};
pub use partitions::{PARTITIONS_MAX, PartitionInfo};
pub use query::{Continuation, Merger, Page, Rows};
use remote::Remote;
pub use search::Cursor;
use serde_json::Value;

use crate::budget::{Budget, Request};
use crate::catalog::{Catalog, Description};
use crate::partition::PartitionContext;
use crate::partition_key::PartitionKey;
use crate::{Durability, Error, Result};

/// JSON documents by id, with any number of vector indexes. Clones are handles to the same one.
#[derive(Clone)]
pub struct Collection {
    open: Arc<Open>,
    durability: Durability,
    /// The partition key in which it looks for an id: a value for each level.
    key_values: Option<Arc<[Value]>>,
}

struct Open {
    name: String,
    key: PartitionKey,
    budget: Budget,
    backend: Backend,
}

enum Backend {
    Local(Arc<Local>, Balancer),
    Remote(Arc<Remote>),
}

impl std::fmt::Debug for Collection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_tuple("Collection")
            .field(&self.name())
            .finish()
    }
}

impl Collection {
    pub(crate) fn open(
        context: PartitionContext,
        catalog: Catalog,
        name: &str,
        description: Description,
    ) -> Result<Self> {
        let key = description.partition_key.clone();
        let local = Arc::new(Local::open(context, catalog, name, description)?);
        let balancer = Balancer::new(local.clone());
        balancer.start()?;
        Ok(Self::new(name, key, Backend::Local(local, balancer)))
    }

    fn new(name: &str, key: PartitionKey, backend: Backend) -> Self {
        let open = Open {
            name: name.to_owned(),
            key,
            budget: Budget::default(),
            backend,
        };
        Self {
            open: Arc::new(open),
            durability: Durability::Synced,
            key_values: None,
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.open.name
    }

    /// A handle whose writes return once they have got as far as `durability`, instead of synced.
    #[must_use]
    pub fn with_durability(&self, durability: Durability) -> Self {
        Self {
            durability,
            ..self.clone()
        }
    }

    /// Limits the request units that its operations may use each second, or lifts the limit, until
    /// the store is closed. Up to a second's worth is saved while it is idle. An operation that finds
    /// the budget overdrawn fails with [`Error::Throttled`].
    pub fn set_budget(&self, units_per_second: Option<f64>) {
        self.open.budget.set(units_per_second);
    }

    /// Whether this is its only handle.
    pub(crate) fn is_unshared(&self) -> bool {
        Arc::strong_count(&self.open) == 1
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.local()?
            .0
            .for_each(|partition| Ok(partition.database().sync()?))
            .map(drop)
    }

    fn begin(&self, operation: &'static str) -> Result<Request<'_>> {
        self.open.budget.begin(self.name(), operation)
    }

    fn local(&self) -> Result<(&Local, &Balancer)> {
        match &self.open.backend {
            Backend::Local(local, balancer) => Ok((local, balancer)),
            Backend::Remote(_) => Err(Error::Unsupported(
                "that needs the store to be open in this process",
            )),
        }
    }
}
