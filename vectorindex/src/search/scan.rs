//! Scans the code or the full vector of every row that a search may return.

use super::{Search, Selection};
use crate::quantizer::PreparedQuery;
use crate::records::{Id, Key};
use crate::store::{Entry, Keyspace};
use crate::{DocumentId, Result};

/// A multi-get reads at least this many keys, unless it is the last.
const GROUP_KEYS: usize = 384;
/// How many entries of a range are visited together.
const GROUP_ENTRIES: usize = 32;

/// The visitor of [`Search::scan`].
pub(super) trait Visit:
    FnMut(&[(usize, &[u8])], &[Key]) -> std::result::Result<(), usize>
{
}

impl<F: FnMut(&[(usize, &[u8])], &[Key]) -> std::result::Result<(), usize>> Visit for F {}

impl Search<'_> {
    /// The query's selection, if it has fewer rows than the shard, so that point reads by id read
    /// less than a range scan.
    pub(super) fn sparse_selection(&self) -> Option<&dyn Selection> {
        self.query
            .among
            .filter(|rows| rows.count() < self.shard.rows)
    }

    /// Calls `visit` with the estimated distance of each eligible row, and returns the number of reads.
    pub(super) async fn scan_codes(
        &self,
        prepared: &PreparedQuery,
        mut visit: impl FnMut(Id, f32),
    ) -> Result<u64> {
        let measure = |codes: &[(usize, &[u8])], keys: &[Key]| {
            prepared.distances(codes, |at, distance| visit(keys[at].id(), distance))
        };
        self.scan(&self.reader.data.codes, measure).await
    }

    /// Calls `visit` with groups of the values in `keyspace` of the eligible rows, and returns the number of reads.
    /// Each value comes with its position in a slice of keys, which `visit` returns if the value is malformed.
    pub(super) async fn scan(&self, keyspace: &Keyspace, mut visit: impl Visit) -> Result<u64> {
        let Some(rows) = self.sparse_selection() else {
            return self.scan_range(keyspace, visit).await;
        };
        let (reader, shard) = (&self.reader, self.query.shard);
        let mut groups = rows.id_groups().fuse();
        let mut keys = Vec::new();
        loop {
            keys.clear();
            while keys.len() < GROUP_KEYS
                && let Some(ids) = groups.next()
            {
                keys.extend(ids.iter().map(|id| Key::new(shard, id.0)));
            }
            if keys.is_empty() {
                return Ok(rows.count());
            }
            let mut outcome = Ok(());
            let visit =
                |values: &[(usize, &[u8])]| outcome = outcome.and_then(|()| visit(values, &keys));
            reader
                .snapshot
                .multi_get_groups(keyspace, &keys, reader.may_block, visit)
                .await?;
            outcome.map_err(|at| reader.data.malformed_row(keyspace, keys[at]))?;
        }
    }

    async fn scan_range(&self, keyspace: &Keyspace, mut visit: impl Visit) -> Result<u64> {
        let (reader, shard, among) = (&self.reader, self.query.shard, self.query.among);
        let (low, high) = among.map_or((DocumentId(0), DocumentId(Id::MAX)), |rows| {
            rows.bounds().into_inner()
        });
        let mut entries = reader
            .snapshot
            .range(keyspace, Key::new(shard, low.0)..=Key::new(shard, high.0));
        let (mut keys, mut group, mut count) = (Vec::new(), Vec::new(), 0);
        loop {
            let entry = entries.next_async().await.transpose()?;
            let is_end = entry.is_none();
            if let Some(entry) = entry {
                count += 1;
                let key = reader.data.parse_key(entry.key())?;
                if among.is_none_or(|rows| rows.contains(DocumentId(key.id()))) {
                    keys.push(key);
                    group.push(entry);
                }
            }
            if is_end || group.len() == GROUP_ENTRIES {
                let values: [_; GROUP_ENTRIES] =
                    std::array::from_fn(|at| (at, group.get(at).map_or(&[][..], Entry::value)));
                visit(&values[..group.len()], &keys)
                    .map_err(|at| reader.data.malformed_row(keyspace, keys[at]))?;
                keys.clear();
                group.clear();
            }
            if is_end {
                return Ok(count);
            }
        }
    }
}
