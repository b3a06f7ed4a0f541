//! Batched reads of rows' records, as of one snapshot.

use std::sync::Arc;

use super::meta::{self, Summary};
use super::{Adjacency, IndexData, Key};
use crate::Result;
use crate::quantizer::{Codebooks, PreparedQuery};
use crate::store::{Keyspace, Snapshot};

#[derive(Clone)]
pub(crate) struct Reader {
    pub data: Arc<IndexData>,
    pub snapshot: Snapshot,
    pub summary: Summary,
    pub codebooks: Option<Codebooks>,
    /// Whether reads may block the thread. A caller that waits for the result anyway sets this, so
    /// that its own thread does the I/O.
    pub may_block: bool,
    /// Whether background work that uses it should offer its core to other threads after each row.
    pub gives_way: bool,
}

impl Reader {
    pub async fn new(data: &Arc<IndexData>, snapshot: Snapshot) -> Result<Self> {
        let summary = Summary::read(data, &snapshot).await?;
        let codebooks = meta::read_codebooks(data, &snapshot, &summary.progress).await?;
        Ok(Self {
            data: data.clone(),
            snapshot,
            summary,
            codebooks,
            may_block: false,
            gives_way: false,
        })
    }

    /// A reader of the index as it is now.
    pub async fn latest(data: &Arc<IndexData>) -> Result<Self> {
        Self::new(data, data.store.snapshot()).await
    }

    /// The codebooks, for callers that have seen a code or a link-queue entry. Neither exists
    /// before the first training, so missing codebooks mean that the index is malformed.
    pub fn codebooks(&self) -> Result<&Codebooks> {
        self.codebooks
            .as_ref()
            .ok_or_else(|| self.data.malformed("the record of the quantizer"))
    }

    /// Calls `visit` with the position and the value of each of `keys` that exists in `keyspace`,
    /// in any order. `visit` returns `None` for a malformed value, which makes this call fail.
    #[inline]
    pub async fn each(
        &self,
        keyspace: &Keyspace,
        keys: &[Key],
        mut visit: impl FnMut(usize, &[u8]) -> Option<()>,
    ) -> Result<()> {
        let _span = tracing::trace_span!("read", keyspace = keyspace.name());
        let mut malformed = None;
        let visit = |index, value: Option<&[u8]>| {
            if value.is_some_and(|value| visit(index, value).is_none()) {
                malformed = Some(keys[index]);
            }
        };
        self.snapshot
            .multi_get(keyspace, keys, self.may_block, visit)
            .await?;
        malformed.map_or(Ok(()), |key| Err(self.data.malformed_row(keyspace, key)))
    }

    /// Calls `visit` with the position and the estimated distance of each of `keys` that has a code, in any order.
    #[inline]
    pub async fn distances(
        &self,
        prepared: &PreparedQuery,
        keys: &[Key],
        mut visit: impl FnMut(usize, f32),
    ) -> Result<()> {
        let codes = &self.data.codes;
        let _span = tracing::trace_span!("read", keyspace = codes.name());
        let mut malformed = None;
        let measure = |group: &[(usize, &[u8])]| {
            if let Err(index) = prepared.distances(group, &mut visit) {
                malformed = Some(keys[index]);
            }
        };
        self.snapshot
            .multi_get_groups(codes, keys, self.may_block, measure)
            .await?;
        malformed.map_or(Ok(()), |key| Err(self.data.malformed_row(codes, key)))
    }

    /// Applies `parse` to the value of each of `keys`, and returns the results in the order of
    /// `keys`. A missing key gives `None`.
    pub async fn map<T>(
        &self,
        keyspace: &Keyspace,
        keys: &[Key],
        mut parse: impl FnMut(usize, &[u8]) -> Option<T>,
    ) -> Result<Vec<Option<T>>> {
        let mut found: Vec<Option<T>> = keys.iter().map(|_| None).collect();
        let visit = |index, value: &[u8]| parse(index, value).map(|item| found[index] = Some(item));
        self.each(keyspace, keys, visit).await?;
        Ok(found)
    }

    pub async fn has(&self, keyspace: &Keyspace, keys: &[Key]) -> Result<Vec<bool>> {
        let found = self.map(keyspace, keys, |_, _| Some(())).await?;
        Ok(found.iter().map(Option::is_some).collect())
    }

    pub async fn vectors(&self, keys: &[Key]) -> Result<Vec<Option<Vec<f32>>>> {
        let parse = |index: usize, bytes: &[u8]| self.data.decode_vector(keys[index], bytes).ok();
        self.map(&self.data.vectors, keys, parse).await
    }

    pub async fn adjacency_lists(&self, keys: &[Key]) -> Result<Vec<Option<Adjacency>>> {
        self.map(&self.data.edges, keys, |_, bytes| Adjacency::decode(bytes))
            .await
    }
}
