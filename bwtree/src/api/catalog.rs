//! Hidden methods on the catalog of keyspaces, for the other Chainleaf crates.

use std::sync::Arc;

use crate::{Database, Durability, Keyspace, KeyspaceOptions, MergeOperator, Result};

#[doc(hidden)]
impl Database {
    /// Whether there is a keyspace called `name`.
    pub fn has_keyspace(&self, name: &str) -> bool {
        self.engine().has_keyspace(name)
    }

    /// The names of the keyspaces that start with `prefix`, sorted. It does not visit the others.
    pub fn keyspace_names_with_prefix(&self, prefix: &str) -> Vec<String> {
        self.engine().keyspace_names_with_prefix(prefix)
    }

    /// [`Self::keyspace`], without waiting for a new or changed definition to be durable. The
    /// write-ahead log is ordered, so the definition is as durable as any batch that is committed
    /// after it. A caller who creates several keyspaces and then commits a batch pays for one sync.
    pub fn keyspace_buffered(&self, name: &str, options: KeyspaceOptions) -> Result<Keyspace> {
        let space = self
            .engine()
            .open_keyspace_at(name, &options, Durability::Buffered)?;
        Ok(Keyspace::new(self.clone(), name, space))
    }

    /// Raises the store's format version to 2, durably, so that release 0.1.0 refuses it. A layer above calls
    /// this before it stores anything that that release would misread.
    pub fn require_format_2(&self) -> Result<()> {
        if self.is_read_only() {
            return Err(crate::Error::ReadOnly);
        }
        Ok(self
            .engine()
            .store
            .require_format(chainleaf_lss::Format::V2)?)
    }

    /// Gives `operator` to every keyspace that names it, in this database and in its child
    /// databases, so that a compaction can apply the merge operands of keyspaces that nobody has
    /// opened. Opening such a keyspace still requires the operator in its options.
    ///
    /// This crate's own operators are always registered.
    pub fn register_merge_operator(&self, operator: impl MergeOperator) {
        self.register_shared_operator(&(Arc::new(operator) as Arc<dyn MergeOperator>));
    }

    fn register_shared_operator(&self, operator: &Arc<dyn MergeOperator>) {
        // The parent comes first, since a child that is opened meanwhile copies the parent's
        // operators.
        self.engine().register_operator(operator);
        for child in self.open_children() {
            child.register_shared_operator(operator);
        }
    }
}
