//! Opens a database: plants the trees of the last checkpoint, and replays the log over them.
//!
//! Replay installs each batch as a commit would, so it is blind and stays within the memory limit.
//! It changes nothing that the checkpoint refers to, so a crash in it leaves the same work to do.

use std::sync::Arc;

use chainleaf_lss::storage::Storage;
use chainleaf_lss::sync::relaxed::Counter;
use chainleaf_lss::{OpenMode, Recovery, Replay, SequenceNumber, Store};
use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

use super::catalog::Catalog;
use super::flush::Flusher;
use super::record::{decode_definition, decode_writes};
use super::root::{Root, RootEntry};
use super::{Engine, Goal};
use crate::page::OpKind;
use crate::tree::{Tree, Write};
use crate::{Options, Result};

const COLD_DIRTY_MAX: usize = 64;

impl Engine {
    /// `storage` is told whether it will only be read.
    pub fn open(options: &Options, storage: &dyn Fn(bool) -> Arc<dyn Storage>) -> Result<Self> {
        if !options.read_only {
            let mode = if options.create {
                OpenMode::Create
            } else {
                OpenMode::Existing
            };
            return Self::recover(options, storage(false), mode);
        }
        loop {
            let (engine, replay) = Self::at_checkpoint(options, storage(true), OpenMode::ReadOnly)?;
            if replay.is_empty()? {
                return Ok(engine);
            }
            drop((replay, engine));
            Self::recover(options, storage(false), OpenMode::Existing)?.close()?;
        }
    }

    /// Leaves the next open nothing to replay, and gives back what space it can.
    pub fn close(&self) -> Result<()> {
        if self.log.is_some() {
            // If the pages cannot be written, the log still has everything.
            self.checkpoint(Goal::IfUseful)
                .inspect_err(|_| drop(self.sync()))?;
            // Only now is it known what the first checkpoint left dead.
            self.checkpoint(Goal::AtRest)?;
        }
        Ok(())
    }

    fn at_checkpoint(
        options: &Options,
        storage: Arc<dyn Storage>,
        mode: OpenMode,
    ) -> Result<(Self, Replay)> {
        let (
            store,
            Recovery {
                checkpoint,
                replay,
                writer,
            },
        ) = Store::open(storage, mode, options.segment_bytes)?;
        let malformed = || store.reject_checkpoint("its list of keyspaces is malformed");
        let root = Root::decode(&checkpoint.root).ok_or_else(malformed)?;

        let tree = Tree::new(checkpoint.cut.sequence);
        let mut catalog = Catalog::new(root.next_id);
        let live_bytes = Counter::default();
        live_bytes.set(checkpoint.segments.total().live_bytes);
        let mut flusher = Flusher {
            writer,
            directory: Default::default(),
            segments: checkpoint.segments,
        };
        for RootEntry {
            definition,
            has_huge_leaf,
            chunks,
        } in root.keyspaces
        {
            let stubs: Vec<_> = chunks
                .iter()
                .map(|chunk| (&chunk.low[..], chunk.address))
                .collect();
            let space = Arc::new(tree.plant(definition.id, definition.settings, &stubs));
            if has_huge_leaf {
                space.has_huge_leaf.get_or_init(|| ());
            }
            flusher.directory.insert(space.id, chunks);
            catalog.insert(definition, space, SequenceNumber::ZERO);
        }
        let engine = Self {
            options: options.clone(),
            memory_bytes: Counter::default(),
            doomed: Default::default(),
            tree,
            log: None,
            catalog: Mutex::new(catalog),
            flusher: Mutex::new(flusher),
            checkpoints: Mutex::new(None),
            checkpointed_log_bytes: Counter::default(),
            live_bytes,
            unlisted_bytes: Counter::default(),
            cold_dirty: ArrayQueue::new(COLD_DIRTY_MAX),
            alarm: None,
            store,
        };
        engine.memory_bytes.set(options.memory_bytes);
        Ok((engine, replay))
    }

    fn recover(options: &Options, storage: Arc<dyn Storage>, mode: OpenMode) -> Result<Self> {
        let (mut engine, mut replay) = Self::at_checkpoint(options, storage, mode)?;
        while let Some((sequence, record)) = replay.next_record()? {
            // On a full disk it is better to pass the memory limit than not to open.
            if let Err(error) = engine.make_room(record.len() as u64) {
                tracing::warn!(%error, "cannot evict during recovery");
            }
            if engine.redo(sequence, record).is_none() {
                return Err(replay.reject_record("a record is malformed").into());
            }
        }
        engine.log = Some(replay.finish()?);

        // No handle to a dropped keyspace exists any more. The next checkpoint frees its pages.
        let dropped = engine.catalog.get_mut().remove_dropped();
        if !dropped.is_empty() {
            engine.tree.uproot(|space| dropped.contains(&space));
        }
        // After a failed sync, the log can be readable and yet not on the device. New pages are.
        if engine.uncheckpointed_log_bytes() > 0
            && let Err(error) = engine.checkpoint(Goal::IfUseful)
        {
            engine.store.check_writable()?;
            tracing::warn!(%error, "cannot take a checkpoint after recovery");
        }
        Ok(engine)
    }

    fn redo(&self, sequence: SequenceNumber, record: &[u8]) -> Option<()> {
        let mut catalog = self.catalog.lock();
        if let Some(definition) = decode_definition(record) {
            self.define(&mut catalog, definition, sequence);
            return Some(());
        }
        let writes = decode_writes(record, |id| Some(&catalog.members.get(&id)?.space))?;
        let is_sound = |write: &Write| {
            write.op.kind != OpKind::Merge
                || catalog.members[&write.space.id]
                    .definition
                    .operator
                    .is_some()
        };
        writes
            .iter()
            .all(is_sound)
            .then(|| self.tree.tidy(self.tree.install(sequence, &writes)))
    }
}
