//! Puts and deletes vectors, in a batch of the caller's.
//!
//! 1. A commit holds each index's `write_lock` from reading its rows to committing them. It takes
//!    them in order of name.
//! 2. It waits for the backlog before it takes any, because training and encoding need that lock.
//! 3. It wakes the linker even after a failure, since the batch may have been made.

use std::collections::BTreeMap;

use chainleaf_bwtree::{Batch, Snapshot};

use crate::blocking::block_on;
use crate::maintenance::TRAINING_ROWS;
use crate::records::meta::{IndexCounter, ShardState};
use crate::records::{Key, Reader, link_queue};
use crate::store;
use crate::{DocumentId, Index, IndexKind, InvalidVector, Result, Shard};

/// Writes to one index that have been checked and not yet committed. The last to a row counts.
#[derive(Debug)]
#[must_use = "changes do nothing until they are committed"]
pub struct Changes {
    index: Index,
    rows: BTreeMap<Key, Option<Vec<u8>>>,
}

/// What a commit of [`Changes`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// The rows whose vectors it put, changed or deleted.
    pub rows: u64,
    /// Those of them that are in an index with a graph, and so give the linker work, now or later.
    pub graph_rows: u64,
}

impl Changes {
    pub(crate) fn new(index: Index) -> Self {
        Self {
            index,
            rows: BTreeMap::new(),
        }
    }

    /// Sets the vector of a row. If it is the one that the row has, the graph is left alone.
    pub fn put(
        &mut self,
        shard: Shard,
        id: DocumentId,
        vector: &[f32],
    ) -> std::result::Result<(), InvalidVector> {
        let options = self.index.options();
        options.admit(vector)?;
        self.rows
            .insert(Key::new(shard, id.0), Some(options.element.encode(vector)));
        Ok(())
    }

    /// Deletes a row, if there is one.
    pub fn delete(&mut self, shard: Shard, id: DocumentId) {
        self.rows.insert(Key::new(shard, id.0), None);
    }

    /// Whether they would leave `shard` with none of the rows that it has in `snapshot`, and no others.
    #[doc(hidden)]
    pub fn empties(&self, snapshot: &Snapshot, shard: Shard) -> Result<bool> {
        let (mut deleted, data) = (Vec::new(), self.index.data());
        for (key, vector) in self.rows.range(Key::all_of(shard)) {
            match vector {
                Some(_) => return Ok(false),
                None => deleted.push(*key),
            }
        }
        let mut left = self.index.rows(snapshot, shard)?;
        if left <= deleted.len() as u64 {
            let count =
                |_, stored: Option<&[u8]>| left = left.saturating_sub(stored.is_some().into());
            block_on(store::Snapshot::from(snapshot).multi_get(
                &data.vectors,
                &deleted,
                true,
                count,
            ))?;
        }
        Ok(left == 0)
    }

    /// Adds the changes to `batch` and commits it. Every later search sees them.
    ///
    /// While the linker is far behind, this first waits for it. If background work has failed, that
    /// failure is returned instead, once, and nothing is committed. Changes that only delete go on
    /// if the failure is a full disk.
    pub fn commit(self, batch: Batch) -> Result<Committed> {
        Self::commit_all(vec![self], batch)
    }

    /// [`Self::commit`], for changes to several indexes of one database.
    pub fn commit_all(all: Vec<Self>, batch: Batch) -> Result<Committed> {
        Self::commit_in(all, store::Batch::Tree(batch))
    }

    pub(crate) fn commit_in(mut all: Vec<Self>, mut batch: store::Batch) -> Result<Committed> {
        all.retain(|changes| !changes.rows.is_empty());
        // One order of locks for everyone, and each once.
        all.sort_by(|a, b| a.index.data().name.cmp(&b.index.data().name));
        all.dedup_by(|later, earlier| {
            let same = std::sync::Arc::ptr_eq(later.index.data(), earlier.index.data());
            if same {
                earlier.rows.append(&mut later.rows);
            }
            same
        });
        all.iter().try_for_each(Self::wait_for_backlog)?;
        let locks: Vec<_> = all
            .iter()
            .map(|changes| changes.index.data().write_lock.lock())
            .collect();
        let mut committed = Committed::default();
        for changes in &all {
            let rows = changes.stage(&mut batch)?;
            committed.rows += rows;
            committed.graph_rows +=
                rows * u64::from(changes.index.options().index == IndexKind::DiskAnn);
        }
        let outcome = batch.commit();
        drop(locks);
        // A commit that failed may still have been made.
        all.iter()
            .for_each(|Self { index, .. }| index.linker().wake(index.maintenance()));
        outcome.map(|()| committed)
    }

    /// Deletes are how a full disk is emptied, so they do not wait for a linker that cannot write.
    fn wait_for_backlog(&self) -> Result<()> {
        let maintenance = self.index.maintenance();
        let only_deletes = self.rows.values().all(Option::is_none);
        let can_go_on = || {
            Ok((only_deletes && maintenance.is_out_of_space())
                || !maintenance.needs_back_pressure()?)
        };
        match self.index.wait(can_go_on) {
            Err(error) if only_deletes && error.is_disk_full() => Ok(()),
            outcome => outcome,
        }
    }

    /// Adds the records to `batch`, and counts the rows that change.
    fn stage(&self, batch: &mut store::Batch) -> Result<u64> {
        let data = self.index.data();
        let reader = block_on(Reader::latest(data))?;
        let (keys, vectors): (Vec<Key>, Vec<_>) = self
            .rows
            .iter()
            .map(|(key, vector)| (*key, vector.as_deref()))
            .unzip();
        let compare = |index: usize, stored: &[u8]| Some(vectors[index] == Some(stored));
        let unchanged = block_on(reader.map(&data.vectors, &keys, compare))?;

        let codebook = reader
            .codebooks
            .as_ref()
            .map(|codebooks| &codebooks.current);
        let mut changed = Vec::new();
        for ((key, vector), unchanged) in keys.into_iter().zip(vectors).zip(unchanged) {
            match (vector, unchanged) {
                (None, None) | (_, Some(true)) => continue,
                (None, _) => {
                    batch.delete(&data.vectors, key);
                    codebook.inspect(|_| batch.delete(&data.codes, key));
                }
                (Some(bytes), _) => {
                    batch.put(&data.vectors, key, bytes);
                    if let Some(codebook) = codebook {
                        batch.put(
                            &data.codes,
                            key,
                            codebook.encode(&data.decode_vector(key, bytes)?),
                        );
                    }
                }
            }
            changed.push((
                key,
                i64::from(vector.is_some()) - i64::from(unchanged.is_some()),
            ));
        }

        IndexCounter::Writes.add(data, batch, changed.len() as i64);
        IndexCounter::Rows.add(data, batch, changed.iter().map(|(_, growth)| growth).sum());
        for rows in changed.chunk_by(|a, b| a.0.shard() == b.0.shard()) {
            stage_shard(&reader, rows, batch)?;
        }
        Ok(changed.len() as u64)
    }
}

/// Counts the `changed` rows of one shard, each of which adds 1, 0 or -1, and queues them for its graph.
fn stage_shard(reader: &Reader, changed: &[(Key, i64)], batch: &mut store::Batch) -> Result<()> {
    let (data, shard) = (&reader.data, changed[0].0.shard());
    let before = block_on(ShardState::read(data, &reader.snapshot, shard))?;
    let rows = before
        .rows
        .saturating_add_signed(changed.iter().map(|(_, growth)| growth).sum());
    let has_graph =
        before.has_graph || (data.options.index == IndexKind::DiskAnn && rows >= TRAINING_ROWS);
    ShardState { rows, has_graph }.write(data, batch, shard);

    // The first encoding pass queues the rows that have no code, when it comes to them.
    if has_graph && reader.codebooks.is_some() {
        let mut keys: Vec<Key> = changed.iter().map(|&(key, _)| key).collect();
        if !before.has_graph {
            for entry in reader.snapshot.range(&data.codes, Key::all_of(shard)) {
                keys.push(data.parse_key(entry?.key())?);
            }
        }
        link_queue::add(data, batch, &keys);
    }
    Ok(())
}
