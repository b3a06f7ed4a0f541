//! Scans the code or the full vector of every row that a search may return.

use super::{Search, Selection};
use crate::records::{Id, Key};
use crate::store::Keyspace;
use crate::{DocumentId, Result};

/// How many keys are read in one multi-get.
const GROUP_KEYS: usize = 384;

impl Search<'_> {
    /// The query's selection, if it has fewer rows than the shard, so that point reads by id read
    /// less than a range scan.
    pub(super) fn sparse_selection(&self) -> Option<&dyn Selection> {
        self.query
            .among
            .filter(|rows| rows.count() < self.shard.rows)
    }

    /// Calls `visit` with the value in `keyspace` of each eligible row, and returns the number of
    /// reads.
    pub(super) async fn scan(
        &self,
        keyspace: &Keyspace,
        mut visit: impl FnMut(Id, &[u8]) -> Option<()>,
    ) -> Result<u64> {
        let (reader, shard) = (&self.reader, self.query.shard);
        if let Some(rows) = self.sparse_selection() {
            let (mut ids, mut keys) = (rows.ids(), Vec::with_capacity(GROUP_KEYS));
            loop {
                keys.clear();
                keys.extend(
                    ids.by_ref()
                        .take(GROUP_KEYS)
                        .map(|id| Key::new(shard, id.0)),
                );
                if keys.is_empty() {
                    return Ok(rows.count());
                }
                reader
                    .each(keyspace, &keys, |at, value| visit(keys[at].id(), value))
                    .await?;
            }
        }
        let (low, high) = self
            .query
            .among
            .map_or((DocumentId(0), DocumentId(Id::MAX)), |rows| {
                rows.bounds().into_inner()
            });
        let (mut entries, mut count) = (
            reader
                .snapshot
                .range(keyspace, Key::new(shard, low.0)..=Key::new(shard, high.0)),
            0,
        );
        while let Some(entry) = entries.next_async().await {
            let entry = entry?;
            let key = reader.data.parse_key(entry.key())?;
            if self
                .query
                .among
                .is_none_or(|rows| rows.contains(DocumentId(key.id())))
            {
                visit(key.id(), entry.value())
                    .ok_or_else(|| reader.data.malformed_row(keyspace, key))?;
            }
            count += 1;
        }
        Ok(count)
    }
}
