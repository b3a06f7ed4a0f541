//! Where an index's records are stored: in Chainleaf's Bw-tree, or in a [`Host`].
//!
//! These types mirror those of the Bw-tree. Each is an enum rather than a trait, so a cached read
//! costs only one extra branch, and no allocation or indirect call.
//!
//! A keyspace must only be used with snapshots and batches of the store that opened it.

mod batch;
mod host;
mod hosted;
mod snapshot;

use std::sync::Arc;

use chainleaf_bwtree::{self as tree, Database, Durability, KeyspaceOptions, MergeOperator};

pub(crate) use batch::Batch;
pub use host::{Host, HostError, HostFuture, HostSnapshot};
pub(crate) use hosted::Hosted;
pub(crate) use snapshot::{Entry, Snapshot};

use crate::Result;

#[derive(Clone)]
pub(crate) enum Store {
    Tree(Database),
    Host(Arc<Hosted>),
}

/// One keyspace of an index, in either kind of store.
pub(crate) struct Keyspace {
    name: String,
    /// The byte that prefixes this keyspace's keys in a host.
    tag: u8,
    operator: Option<Arc<dyn MergeOperator>>,
    tree: Option<tree::Keyspace>,
}

impl Keyspace {
    pub fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    fn in_tree(&self) -> &tree::Keyspace {
        self.tree.as_ref().expect("the tree opened this keyspace")
    }

    fn in_host(&self, key: &[u8]) -> Vec<u8> {
        [&[self.tag], key].concat()
    }
}

impl Store {
    /// Opens or creates a keyspace. A new one becomes durable with the next batch, which for a new
    /// index is the one that stores its options.
    pub fn keyspace(&self, name: String, tag: u8, options: KeyspaceOptions) -> Result<Keyspace> {
        let tree = match self {
            Self::Tree(database) => Some(database.keyspace_buffered(&name, options)?),
            Self::Host(_) => None,
        };
        Ok(Keyspace {
            name,
            tag,
            operator: None,
            tree,
        })
    }

    /// Opens or creates a keyspace that has a merge operator.
    pub fn merging_keyspace(
        &self,
        name: String,
        tag: u8,
        options: KeyspaceOptions,
        operator: impl MergeOperator + Copy,
    ) -> Result<Keyspace> {
        Ok(Keyspace {
            operator: Some(Arc::new(operator)),
            ..self.keyspace(name, tag, options.merge_operator(operator))?
        })
    }

    /// Whether the keyspace exists. In a host, every keyspace does.
    pub fn has_keyspace(&self, name: &str) -> bool {
        match self {
            Self::Tree(database) => database.has_keyspace(name),
            Self::Host(_) => true,
        }
    }

    /// The database, unless a host keeps the index.
    pub fn database(&self) -> Option<&Database> {
        match self {
            Self::Tree(database) => Some(database),
            Self::Host(_) => None,
        }
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Tree(database) if database.is_read_only())
    }

    pub fn snapshot(&self) -> Snapshot {
        match self {
            Self::Tree(database) => Snapshot::Tree(database.snapshot()),
            Self::Host(hosted) => Snapshot::Host(hosted.snapshot()),
        }
    }

    /// A batch at the store's usual durability.
    pub fn batch(&self) -> Batch {
        match self {
            Self::Tree(database) => Batch::Tree(database.batch()),
            Self::Host(hosted) => Batch::Host(hosted.batch(None)),
        }
    }

    /// A batch that a crash may lose.
    pub fn buffered_batch(&self) -> Batch {
        match self.batch() {
            Batch::Tree(batch) => Batch::Tree(batch.durability(Durability::Buffered)),
            batch => batch,
        }
    }
}
