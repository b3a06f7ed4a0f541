//! The public methods of a collection. They send each request to the partitions that can answer it, which
//! are [in this process](crate::partition::routing) or [on a cluster's workers](crate::cluster::client).

mod by_id;
mod changes;
mod cursor;
mod documents;
mod indexes;
mod job_builder;
mod partitions;
mod preferences;
mod search;
mod settings;
mod text;
mod writing;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::RwLock;
use serde_json::Value;

pub use self::by_id::Fetched;
pub use self::changes::{Change, ChangeToken, Changes};
pub use self::cursor::Cursor;
pub use self::documents::Documents;
pub use self::partitions::{PARTITIONS_MAX, PartitionInfo};
use crate::catalog::Catalog;
use crate::catalog::description::Description;
use crate::catalog::partition_key::PartitionKey;
use crate::catalog::preferences::Preferences;
use crate::cluster::client::Client;
use crate::metering::budget::{Budget, Metered};
use crate::partition::context::PartitionContext;
use crate::partition::routing::Router;
use crate::partition::split::balancer::Balancer;
use crate::partition::sweeper::Sweeper;
use crate::{Durability, Error, Result};

/// JSON documents stored by id, with any number of vector indexes. Clones are handles to the same
/// collection.
#[derive(Clone)]
pub struct Collection {
    pub(crate) open: Arc<Open>,
    durability: Durability,
    /// The partition key within which this handle looks up ids: a value for each level.
    key_values: Option<Arc<[Value]>>,
    /// Whether its operations run even while the budget is overdrawn.
    is_admitted: bool,
}

pub(crate) struct Open {
    name: String,
    pub key: PartitionKey,
    budget: Budget,
    preferences: RwLock<Preferences>,
    /// Whether closing should leave an unfinished graph to the next open.
    leaves_backlog: AtomicBool,
    /// `None` on a cluster.
    sweeper: Option<Sweeper>,
    pub backend: Backend,
}

pub(crate) enum Backend {
    Local(Arc<Router>, Balancer),
    Remote(Arc<Client>),
}

/// The writers of a large load did not wait for its graph. If closing did not either, every later search by
/// a read-only or short-lived process would have to scan.
impl Drop for Open {
    fn drop(&mut self) {
        const STEP_TIME: Duration = Duration::from_millis(50);
        let Backend::Local(router, balancer) = &self.backend else {
            return;
        };
        if std::thread::panicking() {
            return;
        }
        let _otherwise_left_to_the_next_writer = router.settle_change_feed();
        if self.leaves_backlog.load(Relaxed) || !router.context.threads {
            return;
        }
        balancer.stop();
        for partition in &router.routing().partitions {
            if partition
                .state
                .indexes()
                .active()
                .any(|index| index.deferred_rows() > 0)
            {
                partition.backfill.stop();
                // After a failure the rows are still queued, and the next open tries again.
                while let Ok(1..) = partition.do_deferred_work(STEP_TIME) {}
            }
        }
    }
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
        let preferences = catalog.preferences(name)?;
        let router = Arc::new(Router::open(context, catalog, name, description)?);
        let balancer = Balancer::new(router.clone());
        balancer.start()?;
        let collection = Self::new(name, key, preferences, Backend::Local(router, balancer));
        collection.resume_settings().map(|()| collection)
    }

    pub(crate) fn new(
        name: &str,
        key: PartitionKey,
        preferences: Preferences,
        backend: Backend,
    ) -> Self {
        let open = Open {
            name: name.to_owned(),
            key,
            budget: Budget::default(),
            preferences: RwLock::new(preferences),
            leaves_backlog: AtomicBool::new(false),
            sweeper: match &backend {
                Backend::Local(router, _) => Some(Sweeper::new(router.clone())),
                Backend::Remote(_) => None,
            },
            backend,
        };
        Self {
            open: Arc::new(open),
            durability: Durability::Synced,
            key_values: None,
            is_admitted: false,
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.open.name
    }

    /// A handle whose writes return as soon as they reach `durability`. By default, writes are
    /// synced.
    #[must_use]
    pub fn with_durability(&self, durability: Durability) -> Self {
        Self {
            durability,
            ..self.clone()
        }
    }

    /// Limits the request units that the collection's operations may use each second, or lifts the
    /// limit, until the store is closed. An idle collection saves up to one second's worth. An
    /// operation that finds the budget overdrawn fails with [`Error::Throttled`].
    pub fn set_budget(&self, units_per_second: Option<f64>) {
        self.open.budget.set(units_per_second);
    }

    /// Checks the budget once, for a request that takes several operations. Those of the returned handle
    /// are charged, and never refused.
    #[doc(hidden)]
    pub fn admitted(&self) -> Result<Self> {
        self.open.budget.admit()?;
        Ok(Self {
            is_admitted: true,
            ..self.clone()
        })
    }

    /// Makes closing it quick: the graph of a large load is then left for the next writable open to build.
    #[doc(hidden)]
    pub fn leave_backlog(&self) {
        self.open.leaves_backlog.store(true, Relaxed);
    }

    /// Whether this is the only handle to the collection.
    pub(crate) fn is_unshared(&self) -> bool {
        Arc::strong_count(&self.open) == 1
    }

    /// Makes every write so far durable.
    #[doc(hidden)]
    pub fn sync(&self) -> Result<()> {
        self.local()?
            .0
            .for_each(|partition| Ok(partition.database().sync()?))
            .map(drop)
    }

    pub(crate) fn begin(&self, operation: &'static str) -> Result<Metered<'_>> {
        if !self.is_admitted {
            self.open.budget.admit()?;
        }
        Ok(self.open.budget.begin(self.name(), operation))
    }

    pub(crate) fn local(&self) -> Result<(&Router, &Balancer)> {
        match &self.open.backend {
            Backend::Local(router, balancer) => Ok((router, balancer)),
            Backend::Remote(_) => Err(Error::Unsupported(
                "that needs the store to be open in this process",
            )),
        }
    }
}
