//! A collection's indexes and their background work, across its partitions.

use std::time::{Duration, Instant};

use super::Backend;
use crate::catalog::description::VECTOR_KIND;
use crate::catalog::partition_key::PartitionKey;
use crate::catalog::policy::unquoted;
use crate::query::fan_out::Route;
use crate::query::requests::{CatchUp, Indexes};
use crate::{
    Checked, Collection, Error, IndexInfo, IndexOptions, IndexState, Policy, Result, Stats,
    VectorIndex,
};

/// How long a cluster's worker waits before it is free for other requests again.
const WORKERS_WAIT: Duration = Duration::from_millis(200);

/// Adds to `total` what another partition has of the same index.
fn add(total: &mut IndexInfo, part: &IndexInfo) {
    let (sum, more) = (&mut total.stats, &part.stats);
    (sum.rows, sum.backlog) = (sum.rows + more.rows, sum.backlog + more.backlog);
    (sum.encoding, sum.sweeping) = (sum.encoding || more.encoding, sum.sweeping || more.sweeping);
    sum.trainings = sum.trainings.max(more.trainings);
    sum.background_time += more.background_time;
    if part.state == IndexState::Filling {
        total.state = part.state;
    }
}

impl Collection {
    /// Indexes the vectors at `path`. It does nothing if such an index is there, however tuned.
    ///
    /// Documents that are already stored are indexed in the background, and searches scan them
    /// until then. One whose value at `path` does not fit is kept as it is, and is never found.
    pub fn add_index(&self, path: &str, options: IndexOptions) -> Result<()> {
        self.add_vector_index(&VectorIndex::new(path, options))
    }

    /// [`Self::add_index`], for an index that may have a shard key.
    pub fn add_vector_index(&self, index: &VectorIndex) -> Result<()> {
        self.local()?.0.add_index(&index.definition()?)
    }

    /// What it was made with, and the vector indexes that it has now. [`Store::collection_with_policy`]
    /// makes another like it.
    ///
    /// [`Store::collection_with_policy`]: crate::Store::collection_with_policy
    pub fn policy(&self) -> Result<Policy> {
        let index = |IndexInfo {
                         path,
                         options,
                         shard_key,
                         ..
                     }| VectorIndex {
            path,
            options,
            shard_key,
        };
        Ok(Policy {
            rules: self.local()?.0.description.properties.clone(),
            indexes: self.indexes()?.into_iter().map(index).collect(),
            partition_key: Some(self.open.key.clone()),
        })
    }

    /// Release 0.1.0 kept the quotes of a policy's paths. Its collections still agree with that policy, and
    /// keep their routing.
    fn has_partition_key(&self, key: &PartitionKey) -> bool {
        let paths = Vec::from_iter(self.partition_key().iter().map(|path| unquoted(path)));
        *key == self.open.key || PartitionKey::try_from(paths).is_ok_and(|own| own == *key)
    }

    /// The same goes for the quotes of a shard key.
    fn add_index_of_policy(&self, index: &VectorIndex) -> Result<()> {
        let mut index = index.clone();
        if index.shard_key.is_some()
            && let Some(made) = self
                .indexes()?
                .into_iter()
                .find(|made| made.path == index.path)
            && made.shard_key.as_deref().map(unquoted) == index.shard_key
        {
            index.shard_key = made.shard_key;
        }
        self.add_vector_index(&index)
    }

    pub(crate) fn conform_to(&self, policy: &Policy) -> Result<()> {
        let is_key_alone = policy.partition_key.is_some()
            && Policy {
                partition_key: None,
                ..policy.clone()
            } == Policy::new();
        let made_with = if !is_key_alone
            && !self
                .local()?
                .0
                .description
                .properties
                .agree_with(&policy.rules)
        {
            "other included and excluded paths".to_owned()
        } else if policy
            .partition_key
            .as_ref()
            .is_some_and(|key| !self.has_partition_key(key))
        {
            format!("the partition key {:?}", self.partition_key())
        } else {
            return policy
                .indexes
                .iter()
                .try_for_each(|index| self.add_index_of_policy(index));
        };
        Err(Error::InvalidPolicy(format!(
            "collection {:?} was made with {made_with}",
            self.name()
        )))
    }

    /// Drops the index on `path`, and puts the vectors that it holds back into their documents.
    /// Reads and writes go on. If it is interrupted, it is finished later, or by another call.
    ///
    /// Those vectors need space. On a full disk the index goes out of use, this fails, and the rest is
    /// done once there is room.
    pub fn drop_index(&self, path: &str) -> Result<()> {
        self.local()?.0.drop_index(VECTOR_KIND, path)
    }

    /// Its vector indexes.
    pub fn indexes(&self) -> Result<Vec<IndexInfo>> {
        let mut lists = self
            .fan_out(Route::All)
            .send_to_all(&mut Stats::default(), &Indexes)?
            .into_iter();
        let mut totals = lists.next().unwrap_or_default();
        for list in lists {
            totals.retain_mut(|total| {
                list.iter()
                    .find(|part| part.path == total.path)
                    .map(|part| add(total, part))
                    .is_some()
            });
        }
        Ok(totals)
    }

    /// Caps the background work of each vector index of each partition at this many cores on average,
    /// such as 0.25, or lifts the cap, until the store is closed. Writers slow down to match.
    pub fn set_background_cores(&self, cores: Option<f64>) {
        if let Backend::Local(local, _) = &self.open.backend {
            local.cap_background_work(cores);
        }
    }

    /// Returns when there is no background work left, or with a failure of that work. Searches do
    /// not need this; they are fastest after it. Writes that go on meanwhile prolong the wait.
    pub fn catch_up(&self) -> Result<()> {
        while !self.wait(None)? {}
        Ok(())
    }

    /// [`Self::catch_up`], but it gives up after the first step that ends past `deadline`. It says
    /// whether it caught up.
    pub fn catch_up_by(&self, deadline: Instant) -> Result<bool> {
        self.wait(Some(deadline))
    }

    fn wait(&self, deadline: Option<Instant>) -> Result<bool> {
        let Backend::Local(local, balancer) = &self.open.backend else {
            let time = deadline.map_or(WORKERS_WAIT, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            return Ok(!self
                .fan_out(Route::All)
                .send_to_all(&mut Stats::default(), &CatchUp(time))?
                .contains(&false));
        };
        Ok(balancer.catch_up(deadline)?
            && !local
                .for_each(|partition| partition.catch_up(deadline))?
                .contains(&false))
    }

    /// Does one step of each kind of background work, in a [manual](crate::Store::manual) store.
    #[cfg(feature = "simulation")]
    pub fn work(&self) -> Result<()> {
        self.local()?
            .0
            .for_each(crate::partition::Partition::work)
            .map(drop)
    }

    /// Reads every document and index term, compares them with each other, and walks each graph.
    pub fn check(&self) -> Result<Checked> {
        let (routing, snapshots) = self.local()?.0.snapshots();
        let mut each = routing.partitions.iter().zip(&snapshots).enumerate();
        each.try_fold(Checked::default(), |all, (slot, (partition, snapshot))| {
            Ok(all.combine(partition.check(snapshot, &routing.map.hashes(slot))?))
        })
    }
}
