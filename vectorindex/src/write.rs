//! Puts and deletes vectors, in a batch of the caller's.
//!
//! 1. A commit holds each index's `write_lock` from reading its rows to committing them. It takes
//!    those locks in order of name.
//! 2. It waits for back-pressure and quantizes its rows before it takes any, because training and
//!    encoding need that lock. A row is quantized again only if the codebook has changed meanwhile.
//! 3. It wakes the linker even after a failure, since the batch may have been applied.

use std::collections::BTreeMap;

use chainleaf_bwtree::{Batch, Snapshot};
use parking_lot::MutexGuard;

use crate::blocking::block_on;
use crate::maintenance::TRAINING_ROWS;
use crate::quantizer::Codebook;
use crate::records::meta::{IndexCounter, ShardState};
use crate::records::{IndexData, Key, Reader, link_queue};
use crate::store;
use crate::{DocumentId, Index, IndexKind, InvalidVector, Result, Shard};

/// Writes to one index that have been checked and not yet committed. The last to a row counts.
#[derive(Debug)]
#[must_use = "changes do nothing until they are committed"]
pub struct Changes {
    index: Index,
    rows: BTreeMap<Key, Option<EncodedRow>>,
}

/// A vector that an index has accepted, in the form in which that index stores it.
#[doc(hidden)]
#[derive(Debug)]
pub struct EncodedRow {
    vector: Vec<u8>,
    /// Its quantized code, with the number of the codebook that made it.
    code: Option<(u32, Vec<u8>)>,
}

impl EncodedRow {
    /// Its code under `codebook`, which is made unless it has been already.
    fn quantize(&mut self, data: &IndexData, codebook: &Codebook) -> Result<&[u8]> {
        let code = match self.code.take() {
            Some((number, code)) if number == codebook.number() => code,
            // The code describes the vector as it is stored, which may have been rounded.
            _ => codebook.encode(&data.decode_vector(Key::default(), &self.vector)?),
        };
        Ok(&self.code.insert((codebook.number(), code)).1)
    }
}

/// Changes that are in a batch. Keep it until the batch is committed: it holds the index's write
/// lock, and wakes the linker when it is dropped.
#[doc(hidden)]
#[must_use]
pub struct Staged<'a> {
    index: &'a Index,
    lock: Option<MutexGuard<'a, ()>>,
    /// What the batch does to the index.
    pub committed: Committed,
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        drop(self.lock.take());
        self.index.linker().wake(self.index.maintenance());
    }
}

/// The steps of [`Changes::commit`], for a caller who prepares rows before it takes a lock of its own,
/// and who commits the batch itself.
#[doc(hidden)]
impl Index {
    /// Checks `vector`, and converts it to the index's element type.
    pub fn encode_row(&self, vector: &[f32]) -> std::result::Result<EncodedRow, InvalidVector> {
        self.options().admit(vector)?;
        Ok(EncodedRow {
            vector: self.options().element.encode(vector),
            code: None,
        })
    }

    /// Quantizes `rows` with the current codebook, if one has been trained.
    pub fn quantize<'a>(&self, rows: impl IntoIterator<Item = &'a mut EncodedRow>) -> Result<()> {
        // The reader's snapshot is released before the slow part.
        let codebooks = block_on(Reader::latest(self.data()))?.codebooks;
        if let Some(codebooks) = codebooks {
            for row in rows {
                row.quantize(self.data(), &codebooks.current)?;
            }
        }
        Ok(())
    }

    /// The rows that wait to be linked, if writes since the index was opened have left enough of them for a
    /// bulk build. Otherwise 0.
    pub fn unfinished_load_rows(&self) -> u64 {
        self.maintenance().unfinished_load_rows()
    }

    /// Whether the link queue is so long that writers should wait.
    pub fn needs_back_pressure(&self) -> Result<bool> {
        self.maintenance().needs_back_pressure()
    }

    /// Waits while the link queue is too long, or returns a failure of the background work.
    pub fn wait_for_backlog(&self) -> Result<()> {
        self.wait(|| Ok(!self.needs_back_pressure()?))
    }

    /// Returns a failure of the background work that no caller has been told of, without waiting.
    pub fn report_failure(&self) -> Result<()> {
        self.linker().report(self.maintenance())
    }

    /// [`Self::wait_for_backlog`], for a caller whose write is committed already, and so cannot fail.
    pub fn wait_for_backlog_quietly(&self) {
        let maintenance = self.maintenance();
        let can_go_on =
            || maintenance.is_out_of_space() || !self.needs_back_pressure().unwrap_or(false);
        self.linker().wait_quietly(maintenance, can_go_on);
    }

    /// Adds `changes`, which must be this index's, to `batch`.
    pub fn stage(&self, changes: &mut Changes, batch: &mut Batch) -> Result<Staged<'_>> {
        self.data()
            .store
            .lend_batch(batch, |batch| self.stage_in(changes, batch))
    }

    fn stage_in(&self, changes: &mut Changes, batch: &mut store::Batch) -> Result<Staged<'_>> {
        let lock = self.data().write_lock.lock();
        let rows = changes.add_records(batch)?;
        self.maintenance().backlog.note_writes(rows);
        let has_graph = self.options().index == IndexKind::DiskAnn;
        Ok(Staged {
            index: self,
            lock: Some(lock),
            committed: Committed {
                rows,
                graph_rows: rows * u64::from(has_graph),
            },
        })
    }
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
        self.put_encoded(shard, id, self.index.encode_row(vector)?);
        Ok(())
    }

    /// [`Self::put`], for a row from this index's [`Index::encode_row`].
    #[doc(hidden)]
    pub fn put_encoded(&mut self, shard: Shard, id: DocumentId, row: EncodedRow) {
        self.rows.insert(Key::new(shard, id.0), Some(row));
    }

    /// Whether there is no put or delete.
    #[doc(hidden)]
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Deletes a row, if there is one.
    pub fn delete(&mut self, shard: Shard, id: DocumentId) {
        self.rows.insert(Key::new(shard, id.0), None);
    }

    /// Whether `shard` would have no rows once these changes are applied to `snapshot`.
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
    /// While the linker is far behind, this first waits for it.
    ///
    /// # Errors
    ///
    /// - [`Error::Background`](crate::Error::Background) if background work has failed. That is
    ///   returned once, and nothing is committed. Changes that only delete go on if the disk is full.
    /// - [`Error::Database`](crate::Error::Database) if the batch cannot be committed.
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
        for Self { index, rows } in &mut all {
            index.quantize(rows.values_mut().flatten())?;
        }
        let indexes: Vec<_> = all.iter().map(|changes| changes.index.clone()).collect();
        let mut committed = Committed::default();
        let mut held = Vec::new();
        for (index, changes) in indexes.iter().zip(&mut all) {
            let staged = index.stage_in(changes, &mut batch)?;
            committed.rows += staged.committed.rows;
            committed.graph_rows += staged.committed.graph_rows;
            held.push(staged);
        }
        batch.commit().map(|()| committed)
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
    fn add_records(&mut self, batch: &mut store::Batch) -> Result<u64> {
        let data = self.index.data();
        let reader = block_on(Reader::latest(data))?;
        let keys: Vec<Key> = self.rows.keys().copied().collect();
        let rows: Vec<_> = self.rows.values_mut().map(Option::as_mut).collect();
        let compare = |at: usize, stored: &[u8]| {
            Some(rows[at].as_ref().is_some_and(|row| row.vector == stored))
        };
        // `None` where the index has no such row.
        let unchanged = block_on(reader.map(&data.vectors, &keys, compare))?;

        let codebook = reader
            .codebooks
            .as_ref()
            .map(|codebooks| &codebooks.current);
        let mut changed = Vec::new();
        for ((key, row), unchanged) in keys.into_iter().zip(rows).zip(unchanged) {
            let growth = i64::from(row.is_some()) - i64::from(unchanged.is_some());
            match (row, unchanged) {
                (None, None) | (_, Some(true)) => continue,
                (None, _) => {
                    batch.delete(&data.vectors, key);
                    if codebook.is_some() {
                        batch.delete(&data.codes, key);
                    }
                }
                (Some(row), _) => {
                    batch.put(&data.vectors, key, &row.vector);
                    if let Some(codebook) = codebook {
                        batch.put(&data.codes, key, row.quantize(data, codebook)?);
                    }
                }
            }
            changed.push((key, growth));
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

#[cfg(test)]
mod tests {
    use chainleaf_bwtree::Options;
    use chainleaf_bwtree::simulated::SimulatedDisk;

    use super::*;
    use crate::{IndexOptions, Linker};

    #[test]
    fn a_prepared_code_is_stored_as_it_is_unless_its_codebook_has_been_replaced() {
        let db = Options::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap();
        let index = Index::create(&db, "test", IndexOptions::new(4), &Linker::manual()).unwrap();
        let mut changes = index.changes();
        for id in 0..TRAINING_ROWS {
            let vector = [id as f32, 1.0, (id % 7) as f32, 0.0];
            changes.put(Shard(0), DocumentId(id), &vector).unwrap();
        }
        changes.commit(db.batch()).unwrap();
        index.catch_up().unwrap();

        for (id, codebook_age) in [(5000, 0), (5001, 1)] {
            let mut row = index.encode_row(&[1.0, 2.0, 3.0, 4.0]).unwrap();
            index.quantize([&mut row]).unwrap();
            let (number, true_code) = row.code.take().unwrap();
            let marker = b"marker".to_vec();
            row.code = Some((number - codebook_age, marker.clone()));
            let (mut changes, mut batch) = (index.changes(), db.batch());
            changes.put_encoded(Shard(0), DocumentId(id), row);
            let _staged = index.stage(&mut changes, &mut batch).unwrap();
            batch.commit().unwrap();
            let data = index.data();
            let stored = data
                .store
                .snapshot()
                .get(&data.codes, Key::new(Shard(0), id));
            let expected = if codebook_age == 0 { marker } else { true_code };
            assert_eq!(stored.unwrap(), Some(expected));
        }
    }
}
