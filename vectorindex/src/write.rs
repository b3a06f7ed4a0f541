//! Puts and deletes vectors, in a batch of the caller's.

use std::collections::BTreeMap;

use chainleaf_bwtree::Batch;
use pollster::block_on;

use crate::terms::meta::Tally;
use crate::terms::{Key, Reader, pending};
use crate::upkeep::BACKLOG_MAX;
use crate::{DocumentId, Index, IndexKind, InvalidVector, Result, Shard};

/// Writes to one index that have been checked and not yet committed. The last to a row counts.
#[derive(Debug)]
#[must_use = "changes do nothing until they are committed"]
pub struct Changes {
    index: Index,
    rows: BTreeMap<Key, Option<Vec<u8>>>,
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

    /// Adds the changes to `batch` and commits it. Every later search sees them.
    ///
    /// While the linker is far behind, this first waits for it. If background work has failed, that
    /// failure is returned instead, once, and nothing is committed.
    pub fn commit(self, batch: Batch) -> Result<()> {
        Self::commit_all(vec![self], batch)
    }

    /// [`Self::commit`], for changes to several indexes of one database.
    pub fn commit_all(mut all: Vec<Self>, mut batch: Batch) -> Result<()> {
        all.retain(|changes| !changes.rows.is_empty());
        // One order of locks for everyone, and each once.
        all.sort_by(|a, b| a.index.terms().name.cmp(&b.index.terms().name));
        all.dedup_by(|later, earlier| {
            let same = std::sync::Arc::ptr_eq(later.index.terms(), earlier.index.terms());
            if same {
                earlier.rows.append(&mut later.rows);
            }
            same
        });
        for Self { index, .. } in &all {
            let terms = index.terms();
            index.wait(|| {
                Ok(block_on(Tally::Backlog.read(terms, &terms.database.snapshot()))? < BACKLOG_MAX)
            })?;
        }
        let locks: Vec<_> = all
            .iter()
            .map(|changes| changes.index.terms().write_lock.lock())
            .collect();
        for changes in &all {
            changes.stage(&mut batch)?;
        }
        let committed = batch.commit();
        drop(locks);
        // A commit that failed may still have been made.
        all.iter()
            .for_each(|Self { index, .. }| index.linker().wake(index.upkeep()));
        Ok(committed?)
    }

    fn stage(&self, batch: &mut Batch) -> Result<()> {
        let terms = self.index.terms();
        let reader = block_on(Reader::latest(terms))?;
        let (keys, vectors): (Vec<Key>, Vec<_>) = self
            .rows
            .iter()
            .map(|(key, vector)| (*key, vector.as_deref()))
            .unzip();
        let compare = |index: usize, stored: &[u8]| Some(vectors[index] == Some(stored));
        let unchanged = block_on(reader.map(&terms.vectors, &keys, compare))?;

        let schema = reader.schemas.as_ref().map(|schemas| &schemas.current);
        let (mut changed, mut growth) = (Vec::new(), BTreeMap::<Shard, i64>::new());
        for ((key, vector), unchanged) in keys.into_iter().zip(vectors).zip(unchanged) {
            match (vector, unchanged) {
                (None, None) | (_, Some(true)) => continue,
                (None, _) => {
                    batch.delete(&terms.vectors, key);
                    schema.inspect(|_| batch.delete(&terms.codes, key));
                }
                (Some(bytes), _) => {
                    batch.put(&terms.vectors, key, bytes);
                    if let Some(schema) = schema {
                        batch.put(
                            &terms.codes,
                            key,
                            schema.encode(&terms.decode_vector(key, bytes)?),
                        );
                    }
                }
            }
            *growth.entry(key.shard()).or_default() +=
                i64::from(vector.is_some()) - i64::from(unchanged.is_some());
            changed.push(key);
        }

        Tally::Writes.add(terms, batch, changed.len() as i64);
        Tally::Rows.add(terms, batch, growth.values().sum());
        for (shard, rows) in growth {
            Tally::RowsOf(shard).add(terms, batch, rows);
        }
        // Before there is a schema, the first encoding pass will come to these rows.
        if schema.is_some() && terms.options.kind == IndexKind::DiskAnn {
            pending::add(terms, batch, &changed);
        }
        Ok(())
    }
}
