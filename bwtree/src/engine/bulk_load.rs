//! Bulk loads: builds the leaves of a new keyspace from sorted rows, and writes them straight to the
//! segments.
//!
//! 1. Until its commit, the keyspace is in the catalog as one that has been dropped. So nothing can
//!    find it by name, checkpoints and the cleaner treat it like any other, and a recovery removes it.
//! 2. The commit takes a checkpoint, which makes the leaves durable. Only then does it log the
//!    definition that gives the keyspace its name.
//! 3. The rows carry no sequence number. [`Space::loaded_at`] hides them from earlier snapshots.

use std::sync::Arc;

use super::Engine;
use super::catalog::Definition;
use super::checkpoint::Goal;
use super::expand::ExpandReason;
use super::flush::{Flush, Purpose};
use super::flusher::Flusher;
use super::plan::assess_hidden_rows;
use super::record::encode_load;
use crate::limits::check_row;
use crate::page::{Fragment, KeyRange, Row, Seek, Stored, Table, shared_len};
use crate::tree::{Content, Space, SpaceId, epoch, separators_for_sorted};
use crate::{Durability, Error, KeyspaceOptions, Result};

/// The last leaf of each group of rows is not full, so a group has at least this many pages' worth.
const GROUP_PAGES_MIN: usize = 4;
/// What a row takes while it waits, besides its bytes, and while its group is being written.
const ROW_OVERHEAD_BYTES: usize = 48;

/// A bulk load under way.
#[derive(Debug)]
pub(crate) struct Loader {
    definition: Definition,
    space: Arc<Space>,
    /// The group of rows that waits to be written: each one's key and then its value.
    bytes: Vec<u8>,
    /// The length of each of those keys and values.
    lengths: Vec<(u32, u32)>,
    group_bytes_max: usize,
    /// The last key that has been written.
    last_written: Option<Vec<u8>>,
}

impl Engine {
    pub fn start_load(&self, name: &str, options: &KeyspaceOptions) -> Result<Loader> {
        let loader = self.start_load_of(|id| Definition::new(id, name, options, None))?;
        options.attach_code(&loader.space);
        Ok(loader)
    }

    /// Starts loading a keyspace whose definition `define` makes from its new id.
    pub(super) fn start_load_of(
        &self,
        define: impl FnOnce(SpaceId) -> Result<Definition>,
    ) -> Result<Loader> {
        self.log()?;
        let mut catalog = self.catalog.lock();
        let definition = define(catalog.unused_id()?)?;
        if catalog.named(&definition.name).is_some() {
            return Err(Error::KeyspaceExists {
                keyspace: definition.name,
            });
        }
        self.require_format_for(&definition)?;
        let space = Arc::new(
            self.tree
                .create_keyspace(definition.id, definition.settings, false),
        );
        let hidden = Definition {
            dropped: true,
            ..definition.clone()
        };
        catalog.insert(hidden, space.clone(), Default::default());
        let group_bytes_max =
            (self.staging_bytes() as usize).max(GROUP_PAGES_MIN * space.page_bytes());
        self.memory().load_buffers.add(2 * group_bytes_max as u64);
        Ok(Loader {
            definition,
            space,
            bytes: Vec::new(),
            lengths: Vec::new(),
            group_bytes_max,
            last_written: None,
        })
    }

    /// Writes `rows` as the last leaves of `space`, from the fence `low` on.
    fn write_last_leaves(
        &self,
        flusher: &mut Flusher,
        space: &Space,
        low: &[u8],
        rows: &[Row<'_>],
    ) -> Result<()> {
        if flusher.updates.memory_bytes() > self.update_bytes_max() {
            self.write_directory(flusher)?;
        }
        let through = self.tree.watermark.visible();
        let mut flush = Flush::new(self, flusher, through, Purpose::Checkpoint);
        self.block_until_answered(|fetched| {
            let (guard, reason) = (&epoch::pin(), ExpandReason::Flush { is_run: false });
            let last = self.tree.find_leaf(space, Seek::End, guard);
            match last.head.page().content {
                Content::Range => self
                    .expand(space, last, Seek::End, reason, fetched, guard)
                    .map(|_| None),
                _ => Ok(Some(())),
            }
        })?;

        let mut lows = separators_for_sorted(space, low, rows);
        lows.insert(0, low.to_vec());
        let (mut leaves, mut page, mut rest) = (Vec::new(), Vec::new(), rows);
        let mut compressed = Vec::new();
        for (index, low) in lows.iter().enumerate() {
            let range = KeyRange {
                low,
                high: lows.get(index + 1).map(|high| &high[..]),
            };
            let (own, later) =
                rest.split_at(rest.partition_point(|row| range.ends_after(row.key.suffix)));
            let table = Fragment::encode_rows(own, &mut page);
            let table_bytes = table.len();
            let overwrite_budget = assess_hidden_rows(Table::new(table), &[]).0;
            let fragment = space.features.compress(&mut page, &mut compressed);
            let stored = Stored {
                overwrite_budget,
                ..Stored::whole(through, flush.flusher.writer.append(fragment)?)
            };
            space.note_leaf(own.len(), table_bytes);
            if space.features.is_huge(table_bytes) {
                space.has_huge_leaf.get_or_init(|| ());
            }
            leaves.push((range, stored));
            rest = later;
        }
        flush.flusher.writer.write()?;

        let narrowed = self.tree.append_stubs(space, &leaves);
        self.directory
            .record_loss(space.id, KeyRange { low, high: None }, None);
        let leaves = leaves
            .into_iter()
            .map(|(range, stored)| (range.to_owned(), stored));
        for (range, stored) in narrowed.into_iter().chain(leaves) {
            flush.flusher.updates.set_leaf(space.id, range, &stored);
        }
        flush.flusher.has_changes = true;
        // The rows are in the tree, so they must not be written again. What failed here stays
        // pending, and fails the next write or the commit if it persists.
        if let Err(error) = flush.finish() {
            tracing::warn!(%error, "cannot write the directory during a bulk load");
        }
        Ok(())
    }
}

impl Loader {
    pub fn space(&self) -> &Space {
        &self.space
    }

    fn last_key(&self) -> Option<&[u8]> {
        let Some(&(key_len, value_len)) = self.lengths.last() else {
            return self.last_written.as_deref();
        };
        let end = self.bytes.len() - value_len as usize;
        Some(&self.bytes[end - key_len as usize..end])
    }

    #[inline]
    pub fn put(&mut self, engine: &Engine, key: &[u8], value: &[u8]) -> Result<()> {
        check_row(key, value)?;
        if let Some(previous) = self.last_key().filter(|&previous| key <= previous) {
            return Err(Error::KeyOutOfOrder {
                key: key.to_vec(),
                previous: previous.to_vec(),
            });
        }
        if self.bytes.len() + self.lengths.len() * ROW_OVERHEAD_BYTES >= self.group_bytes_max {
            self.write_group(engine)?;
        }
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.lengths.push((key.len() as u32, value.len() as u32));
        Ok(())
    }

    /// Writes the waiting rows. After an error they are still waiting.
    fn write_group(&mut self, engine: &Engine) -> Result<()> {
        let mut rest = &self.bytes[..];
        let rows = self.lengths.iter().map(|&(key_len, value_len)| {
            let (key, after) = rest.split_at(key_len as usize);
            let (value, after) = after.split_at(value_len as usize);
            rest = after;
            Row {
                key: key.into(),
                value,
            }
        });
        let rows: Vec<Row> = rows.collect();
        let (Some(first), Some(last)) = (rows.first(), rows.last()) else {
            return Ok(());
        };
        let low = match &self.last_written {
            Some(before) => &first.key.suffix[..=shared_len(before, first.key.suffix)],
            None => &[],
        };
        let bytes = self.bytes.len() as u64;
        if engine.check_disk_space(bytes).is_err() {
            engine.ensure_space_on_full_disk(bytes, false)?;
        }
        let mut flusher = engine.flusher.lock();
        engine.write_last_leaves(&mut flusher, &self.space, low, &rows)?;
        parking_lot::MutexGuard::unlock_fair(flusher);

        self.last_written = Some(last.key.suffix.to_vec());
        self.lengths.clear();
        self.bytes.clear();
        self.bytes.shrink_to(2 * self.group_bytes_max);
        engine.wait_for_garbage();
        engine.request_maintenance();
        Ok(())
    }

    /// Writes the last rows, and gives the keyspace its name.
    pub fn commit(&mut self, engine: &Engine) -> Result<Arc<Space>> {
        self.write_group(engine)?;
        engine.checkpoint(Goal::IfUseful)?;
        let (log, mut catalog) = (engine.log()?, engine.catalog.lock());
        if catalog.named(&self.definition.name).is_some() {
            return Err(Error::KeyspaceExists {
                keyspace: self.definition.name.clone(),
            });
        }
        let sequence = log.append(&encode_load(&self.definition))?;
        self.space.loaded_at.set(sequence.0);
        engine.define(&mut catalog, self.definition.clone(), sequence);
        drop(catalog);
        engine.wait_until_durable(sequence, Durability::Synced)?;
        Ok(self.space.clone())
    }

    /// Ends the load, and returns the keyspace's name. If it was not committed, the next checkpoint
    /// removes the keyspace.
    pub fn end(self, engine: &Engine, is_committed: bool) -> String {
        engine
            .memory()
            .load_buffers
            .subtract(2 * self.group_bytes_max as u64);
        drop(self.space);
        if !is_committed {
            engine.maintenance.note_delete();
        }
        self.definition.name
    }
}
