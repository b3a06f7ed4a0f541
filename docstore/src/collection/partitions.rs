//! How many partitions a collection has, and how large they may grow.

use super::Backend;
use crate::partition::counts::Counts;
use crate::query::fan_out::Route;
use crate::query::requests::Measure;
use crate::{Collection, Error, Result, Stats};

/// The most partitions that a collection can have.
pub const PARTITIONS_MAX: usize = 1024;
const LIMIT_BYTES_MIN: u64 = 64 << 10;

/// One of a collection's partitions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartitionInfo {
    /// Its name within the collection. A split or a merge makes partitions with new numbers.
    pub number: u32,
    /// How many documents it has.
    pub documents: u64,
    /// The size of its documents, each with a vector for every index. Its files take more.
    pub bytes: u64,
}

impl PartitionInfo {
    /// The object that the command line prints.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({"number": self.number, "documents": self.documents, "bytes": self.bytes})
    }
}

impl Collection {
    /// How many documents it has.
    pub fn count(&self) -> Result<u64> {
        Ok(self
            .partitions()?
            .iter()
            .map(|partition| partition.documents)
            .sum())
    }

    /// The paths of the levels of its partition key.
    pub fn partition_key(&self) -> Vec<String> {
        match &self.open.key {
            key if key.is_id() => vec!["/id".to_owned()],
            key => key.clone().into(),
        }
    }

    /// Its partitions, in order of hash.
    pub fn partitions(&self) -> Result<Vec<PartitionInfo>> {
        let mut fan_out = self.fan_out(Route::All);
        let measures = fan_out.send_to_all(&mut Stats::default(), &Measure)?;
        if let Backend::Remote(remote) = &self.open.backend {
            measures
                .iter()
                .for_each(|(counts, _)| remote.observe(counts));
        }
        let describe = |(&number, (counts, bytes)): (_, (Counts, _))| PartitionInfo {
            number,
            documents: counts.documents,
            bytes,
        };
        Ok(fan_out.numbers.iter().zip(measures).map(describe).collect())
    }

    /// Splits or merges it into `count` partitions, with equal ranges of hashes.
    ///
    /// Reads go on. So do writes, but they slow down to let the copy gain on them, and pause for its
    /// last step. It needs free space for a second copy of what moves. A crash or a failure leaves
    /// the old partitions or the new ones.
    pub fn repartition(&self, count: usize) -> Result<()> {
        self.repartition_while(count, |_| true).map(drop)
    }

    /// [`Self::repartition`], for as long as `keep_going` says so. That is told how many documents have
    /// been copied, between steps, and must not repartition or change indexes itself. This returns
    /// whether it finished; if not, nothing has changed.
    pub fn repartition_while(
        &self,
        count: usize,
        keep_going: impl FnMut(u64) -> bool,
    ) -> Result<bool> {
        if !(1..=PARTITIONS_MAX).contains(&count) {
            return Err(Error::InvalidPartitioning(format!(
                "a collection can have 1 to {PARTITIONS_MAX} partitions, not {count}"
            )));
        }
        self.local()?.0.repartition(count, false, keep_going)
    }

    /// Makes sure that none of its partitions is in the store's own database.
    pub(crate) fn move_out_of_root(&self) -> Result<()> {
        let (local, _) = self.local()?;
        if local.routing().map.is_in_root() {
            local.repartition(1, true, |_| true)?;
        }
        Ok(())
    }

    /// Has a partition split in two, in the background, when its [size](PartitionInfo::bytes) passes
    /// `bytes`; or lifts the limit. Two neighbours merge when together they have under a quarter of
    /// it, down to the count that was last asked for. The collection remembers the limit.
    pub fn set_partition_limit(&self, bytes: Option<u64>) -> Result<()> {
        if bytes.is_some_and(|bytes| bytes < LIMIT_BYTES_MIN) {
            return Err(Error::InvalidPartitioning(
                "the limit of a partition must be at least 64 KiB".to_owned(),
            ));
        }
        let (local, balancer) = self.local()?;
        local.amend_map(|map| map.bytes_max = bytes)?;
        balancer.start();
        Ok(())
    }
}
