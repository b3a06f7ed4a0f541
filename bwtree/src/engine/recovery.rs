//! Opens a database: makes a range stub for each keyspace of the last checkpoint, and replays the
//! write-ahead log.
//!
//! Replay installs each batch as a commit would, so it is blind and stays within the memory limit.
//! It changes nothing that the checkpoint refers to, so a crash in it leaves the same work to do.
//! A read-only database replays in the same way, but what it evicts goes to temporary files. It can
//! later go on with the records that another process has added.

use std::sync::Arc;

use chainleaf_lss::storage::Storage;
use chainleaf_lss::sync::relaxed::Counter;
use chainleaf_lss::{LogReader, OpenMode, Recovery, Replay, SequenceNumber, Store};
use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

use super::back_pressure::BackPressure;
use super::catalog::Catalog;
use super::checkpoint::Goal;
use super::disk_space::DiskSpace;
use super::flusher::Flusher;
use super::maintenance::Maintenance;
use super::record::{decode_definition, split_into_pieces};
use super::root::Root;
use super::{Engine, Spaces};
use crate::delta_runs::DeltaRuns;
use crate::directory::Directory;
use crate::page::OpKind;
use crate::time::SnapshotSlot;
use crate::tree::Tree;
use crate::{Error, Options, Result};

const COLD_DIRTY_MAX: usize = 64;

impl Engine {
    pub fn open(options: &Options, storage: Arc<dyn Storage>) -> Result<Self> {
        let mode = match options {
            _ if options.is_salvaging => OpenMode::Salvage,
            _ if options.read_only => OpenMode::ReadOnly,
            _ if options.create => OpenMode::Create,
            _ => OpenMode::Existing,
        };
        let (mut engine, mut replay) = Self::at_checkpoint(options, storage, mode)?;
        let replayed = engine.replay(&mut replay);
        if !options.read_only {
            replayed?;
            return engine.start_writing(replay);
        }
        engine.replayed_bytes.set(replay.replayed_bytes());
        *engine.replay_end.get_mut() = replay.position();
        replay.sync_if_possible();
        match replayed.and_then(|()| Ok(replay.check_end()?)) {
            Err(Error::Storage(error)) if options.is_salvaging => engine.log_damage = Some(error),
            replayed => replayed?,
        }
        Ok(engine)
    }

    fn at_checkpoint(
        options: &Options,
        storage: Arc<dyn Storage>,
        mode: OpenMode,
    ) -> Result<(Self, Replay)> {
        let (store, recovery) =
            Store::open_retaining(storage, mode, options.segment_bytes, options.feed_bytes)?;
        let Recovery {
            checkpoint,
            replay,
            mut writer,
            reserve,
            log_damage,
        } = recovery;
        let malformed = || store.reject_checkpoint("its list of keyspaces is malformed");
        let root = Root::decode(&checkpoint.root).ok_or_else(malformed)?;

        let mut tree = Tree::new(checkpoint.cut.sequence);
        tree.skips_damage = options.is_salvaging;
        tree.is_read_only = options.read_only;
        let (mut catalog, directory) = (Catalog::new(root.next_id), Directory::default());
        let runs = DeltaRuns::default();
        for entry in root.keyspaces {
            entry.definition.check_codecs()?;
            let id = entry.definition.id;
            let space = Arc::new(tree.create_keyspace(id, entry.definition.settings, true));
            if entry.has_huge_leaf {
                space.has_huge_leaf.get_or_init(|| ());
            }
            directory.set_root(id, Some(entry.chunk));
            for (range, &page) in entry.losses.iter() {
                directory.record_loss(id, range, Some(page));
            }
            for run in entry.runs {
                writer.resume_after(run.position);
                runs.add(id, run, 0);
            }
            catalog.insert(entry.definition, space, SequenceNumber::ZERO);
        }
        let mut flusher = Flusher::new(writer, checkpoint.segments.clone(), root.has_leaked);
        flusher.allows_runs = !options.read_only;
        let engine = Self {
            options: options.clone(),
            shared_budget: Default::default(),
            marked_for_deletion: Default::default(),
            tree,
            directory,
            runs,
            push_down_debt: Counter::default(),
            read_tickets: Counter::default(),
            log: None,
            log_damage,
            replayed_bytes: Counter::default(),
            replay_end: Mutex::default(),
            subscribers: Arc::default(),
            expiry_sweep: Mutex::default(),
            catalog: Mutex::new(catalog),
            flusher: Mutex::new(flusher),
            checkpoints: Mutex::new(None),
            cleaning: Mutex::default(),
            checkpointed_log_bytes: Counter::default(),
            live_bytes: Counter::default(),
            live_leaf_bytes: Counter::default(),
            evicted_bytes: Counter::default(),
            update_bytes: Counter::default(),
            stuck_index_bytes: Counter::default(),
            cold_dirty: ArrayQueue::new(COLD_DIRTY_MAX),
            maintenance: Maintenance::new(),
            back_pressure: BackPressure::default(),
            disk_space: DiskSpace::new(reserve),
            store,
        };
        engine.memory().limit.set(options.memory_bytes);
        engine.note_live_bytes(&checkpoint.segments);
        engine.size_reserve_for(&checkpoint.segments);
        engine.size_segments(&mut engine.flusher.lock());
        Ok((engine, replay))
    }

    fn replay(&self, replay: &mut Replay) -> Result<()> {
        let mut can_evict = true;
        while let Some((sequence, record)) = replay.next_record()? {
            self.make_room_for_redo(record, &mut can_evict);
            if let Some((definition, _)) = decode_definition(record) {
                definition.check_codecs()?;
                self.define(&mut self.catalog.lock(), definition, sequence);
            } else if self.redo(sequence, record).is_none() {
                return Err(replay.reject_record("a record is malformed").into());
            }
        }
        Ok(())
    }

    /// Replays the batches that `files` has beyond those replayed so far. They must follow the same
    /// checkpoint. Returns a snapshot of the result, or `None` at a record that only a new open can
    /// take, since the readers of earlier snapshots must keep their list of keyspaces.
    pub fn catch_up(&self, files: Arc<dyn Storage>) -> Result<Option<SnapshotSlot>> {
        let mut end = self.replay_end.lock();
        let (mut log, mut can_evict, last) = (LogReader::new(files, *end), true, end.last);
        while let Some((sequence, record)) = log.next_record()? {
            self.make_room_for_redo(record, &mut can_evict);
            if self.redo(sequence, record).is_none() {
                return Ok(None);
            }
            self.replayed_bytes.add(record.len().max(1) as u64);
            *end = log.position();
        }
        if end.last > last {
            log.sync_if_possible();
        }
        Ok(Some(self.tree.snapshots.take(&self.tree.watermark)))
    }

    fn make_room_for_redo(&self, record: &[u8], can_evict: &mut bool) {
        // On a full disk, exceeding the memory limit is better than failing to open.
        if *can_evict && let Err(error) = self.apply_memory_back_pressure(record.len() as u64) {
            tracing::warn!(%error, "cannot evict during recovery");
            *can_evict = !error.is_disk_full();
        }
    }

    /// Installs the batch in `record`. It changes nothing and returns `None` if that is not a valid batch.
    fn redo(&self, sequence: SequenceNumber, record: &[u8]) -> Option<()> {
        let catalog = self.catalog.lock();
        let mut spaces = Spaces::new();
        let pieces = split_into_pieces(record, |id, op| {
            let member = catalog.members.get(&id)?;
            spaces.entry(id).or_insert_with(|| member.space.clone());
            (op.kind != OpKind::Merge || member.definition.operator.is_some()).then_some(())
        })?;
        drop(catalog);
        self.install_pieces(sequence, pieces, &spaces);
        Some(())
    }

    fn start_writing(mut self, replay: Replay) -> Result<Self> {
        self.log = Some(replay.finish()?);

        self.reap_dropped_keyspaces(&mut self.flusher.lock());
        // After a failed sync, the log can be readable from the kernel's cache without being on the
        // device. A checkpoint makes the replayed batches durable in new pages.
        if self.uncheckpointed_log_bytes() > 0 {
            self.note_if_short_of_space();
            if let Err(error) = self.checkpoint(Goal::IfUseful) {
                self.store.check_writable()?;
                tracing::warn!(%error, "cannot take a checkpoint after recovery");
            }
        }
        Ok(self)
    }
}
