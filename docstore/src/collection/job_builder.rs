//! Gives each operation of a batch its address, and checks and encodes its document.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::by_id::only_address;
use crate::catalog::partition_key::Address;
use crate::document::detached::DetachedPaths;
use crate::write::change::{Change, FilteredDelete};
use crate::write::coordinator::Job;
use crate::write::operation::Action;
use crate::{Collection, Error, Operation, Result, Stats};

pub(super) struct JobBuilder<'a, 'j> {
    collection: &'a Collection,
    paths: Arc<DetachedPaths>,
    /// If an id alone does not give the address: the addresses that the batch has upserted, by id, and
    /// those that it has deleted since.
    upserted: HashMap<String, Vec<Address>>,
    deleted: HashSet<Address>,
    job: Job<'j>,
}

impl<'a, 'j> JobBuilder<'a, 'j> {
    pub fn new(collection: &'a Collection, job: Job<'j>) -> Self {
        Self {
            collection,
            paths: collection.detached_paths(),
            upserted: HashMap::new(),
            deleted: HashSet::new(),
            job,
        }
    }

    pub fn build(
        mut self,
        stats: &mut Stats,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Result<Job<'j>> {
        for (operation, position) in operations.into_iter().zip(0..) {
            if let Err(error) = self.add(stats, operation, position) {
                if let Some(log) = self.job.log {
                    log.refused = Some(position);
                }
                return Err(error);
            }
        }
        Ok(self.job)
    }

    fn add(&mut self, stats: &mut Stats, operation: Operation, position: u64) -> Result<()> {
        let tracks_addresses = !self.collection.knows_addresses();
        let address = match &operation.action {
            Action::DeleteMatching(_)
                if operation.condition.is_some() || operation.guard.is_some() =>
            {
                return Err(Error::Unsupported("a delete by filter takes no condition"));
            }
            Action::DeleteMatching(filter) => {
                let filter = filter.clone();
                self.job
                    .filtered_deletes
                    .push(FilteredDelete { position, filter });
                return Ok(());
            }
            Action::Upsert(document) => {
                let address = self.collection.open.key.address_of(document)?;
                if tracks_addresses {
                    self.deleted.remove(&address);
                    let addresses = self.upserted.entry(document.id.clone()).or_default();
                    addresses.push(address.clone());
                }
                address
            }
            Action::Patch(id, _) | Action::Delete(id) | Action::Read(id) if tracks_addresses => {
                let mut found = self.collection.addresses_of(stats, id)?;
                found.extend(self.upserted.get(id).into_iter().flatten().cloned());
                found.sort_unstable();
                found.dedup();
                if found.len() > 1 {
                    found.retain(|address| !self.deleted.contains(address));
                }
                let address = only_address(id, found)?;
                if matches!(operation.action, Action::Delete(_)) {
                    self.deleted.insert(address.clone());
                }
                address
            }
            Action::Patch(id, _) | Action::Delete(id) | Action::Read(id) => {
                self.collection.locate(stats, id)?
            }
        };
        let change = Change::of(address, operation, position, &self.paths);
        let change = change.inspect_err(|_| stats.request_units += Stats::default().price())?;
        self.job.changes.push(change);
        Ok(())
    }
}
