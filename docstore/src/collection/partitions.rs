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
    /// Identifies the partition within its collection. A split or a merge creates partitions with
    /// new numbers.
    pub number: u32,
    /// How many documents it has.
    pub documents: u64,
    /// The size of its documents, counting one vector for each document in each index. Its files
    /// take more space.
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
        if let Backend::Remote(client) = &self.open.backend {
            measures
                .iter()
                .for_each(|(counts, _)| client.observe(counts));
        }
        let describe = |(&number, (counts, bytes)): (_, (Counts, _))| PartitionInfo {
            number,
            documents: counts.documents,
            bytes,
        };
        Ok(fan_out.numbers.iter().zip(measures).map(describe).collect())
    }

    /// Splits or merges the collection into `count` partitions, with equal ranges of hashes.
    ///
    /// Reads continue meanwhile. Writes continue too, but are slowed so that the copy can catch up,
    /// and are paused for its last step. The disk needs space for a second copy of the documents
    /// that move. A crash or a failure leaves either the old partitions or the new ones.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::new("emma", json!({}))])?;
    /// books.repartition(2)?;
    /// assert_eq!(books.partitions()?.len(), 2);
    /// assert_eq!(books.count()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPartitioning`] unless `count` is from 1 to [`PARTITIONS_MAX`].
    /// - [`Error::Database`] if the store is read-only, or the disk is full or fails. If the new
    ///   partition map may or may not have become durable, every later write fails too, until the
    ///   store is reopened.
    /// - [`Error::Index`] if a vector index cannot be read, or its background work failed.
    /// - [`Error::Unreadable`] if the stored data is malformed.
    pub fn repartition(&self, count: usize) -> Result<()> {
        self.repartition_while(count, |_| true).map(drop)
    }

    /// Like [`Self::repartition`], but stops if `keep_going` returns false. The callback is called
    /// between steps with the number of documents copied so far, and must not repartition or change
    /// indexes. Returns whether the repartition finished. If it did not, nothing has changed.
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
        let (router, _) = self.local()?;
        if router.routing().map.is_in_root() {
            router.repartition(1, true, |_| true)?;
        }
        Ok(())
    }

    /// Sets or lifts the limit on a partition's [size](PartitionInfo::bytes). A partition that
    /// grows past `bytes` is split in two in the background. Two neighbours are merged when
    /// together they are under 25% of the limit, but never to fewer partitions than were last
    /// requested. The limit is stored with the collection.
    pub fn set_partition_limit(&self, bytes: Option<u64>) -> Result<()> {
        if bytes.is_some_and(|bytes| bytes < LIMIT_BYTES_MIN) {
            return Err(Error::InvalidPartitioning(
                "the limit of a partition must be at least 64 KiB".to_owned(),
            ));
        }
        let (router, balancer) = self.local()?;
        if bytes.is_some() {
            router.admit_partitions(2, &router.routing().partitions[0].definitions())?;
        }
        router.amend_map(|map| map.bytes_max = bytes)?;
        balancer.start()
    }
}
