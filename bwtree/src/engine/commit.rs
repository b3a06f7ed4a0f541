//! The commit protocol.
//!
//! 1. Check sizes, and wait until the batch fits on the disk, in memory and in the write-ahead log.
//! 2. In one step, under the log's lock: check for conflicts, take the next sequence number, and
//!    append the batch as one record. The tree is latch-free; this ordering is not.
//! 3. Install the deltas. That cannot fail. It waits for none of the engine's locks, since their
//!    holders may be waiting for the watermark to pass this batch. Between the pieces of a large
//!    batch it may read leaves and wait for memory, which delays later batches too.
//! 4. Wait until the watermark has passed the batch, and until the log has reached the batch's
//!    [`Durability`].
//!
//! A failure in the first two steps changes nothing. A failure in the last leaves the batch
//! applied, and its error says so.

use std::collections::BTreeMap;
use std::sync::Arc;

use chainleaf_lss::{ReadMode, SequenceNumber};

use super::expand::ExpandReason;
use super::fetch::{Fetched, LoadProgress, block_on};
use super::record::{Record, decode_piece};
use super::{Engine, ReadSet};
use crate::page::{OpKind, Seek};
use crate::tree::{Content, LaterRangeTombstones, Space, SpaceId, Write, epoch};
use crate::{Durability, Error, Result, StorageError, expiry};

/// The keyspaces that a batch writes to.
pub(crate) type Spaces = BTreeMap<SpaceId, Arc<Space>>;

/// How a batch is to be committed.
#[derive(Clone, Copy)]
pub(crate) struct CommitOptions<'a> {
    pub reads: Option<ReadSet<'a>>,
    pub durability: Durability,
    /// The batch frees space, so it is admitted when the disk is full.
    pub uses_reserve: bool,
}

/// A keyspace is marked as dropped under the log's lock, so a check under that lock cannot race
/// with a drop.
fn check_not_dropped(space: &Space) -> Result<()> {
    space.dropped.get().map_or(Ok(()), |name| {
        Err(Error::NoSuchKeyspace {
            keyspace: name.clone(),
        })
    })
}

impl Engine {
    /// Commits the batch `record`, which decodes to `writes`, and returns its sequence number.
    #[inline]
    pub fn commit(
        &self,
        record: &[u8],
        writes: &[Write<'_>],
        options: CommitOptions<'_>,
    ) -> Result<SequenceNumber> {
        self.check_merged_value_sizes(writes, record.len())?;
        let _charge = self.charge_batch(record.len() as u64);
        let check_keyspaces = || {
            writes
                .iter()
                .try_for_each(|write| check_not_dropped(write.space))
        };
        // From when it has a sequence number until it is installed, a batch holds up all later ones.
        // So take the cache misses of finding its leaves before that.
        self.tree.prefetch_for(writes);
        let sequence = self.append(&[record], check_keyspaces, options)?;
        let long_chains = self.tree.install(sequence, writes);
        self.note_deletes(writes);
        self.tree.watermark.wait_for(sequence);
        self.tree
            .consolidate_long_chains(long_chains, |space, low| self.load_heavy_stub(space, low));
        self.finish_commit(sequence, options.durability)
    }

    /// Commits a batch of any size, whose keyspaces are all in `spaces`.
    pub fn commit_record(
        &self,
        record: Record,
        spaces: &Spaces,
        options: CommitOptions<'_>,
    ) -> Result<SequenceNumber> {
        let find = |id| spaces.get(&id).map(|space| &**space);
        if record.earlier.is_empty() {
            let writes = decode_piece(&record.last, find, &mut LaterRangeTombstones::default());
            return self.commit(
                &record.last,
                &writes.expect("the batch encoded these writes"),
                options,
            );
        }
        let charge = self.charge_batch(record.len() as u64);
        let mut pieces = record.earlier;
        pieces.push(record.last);
        let slices: Vec<&[u8]> = pieces.iter().map(Vec::as_slice).collect();
        self.check_merged_value_sizes_in_pieces(&slices, find)?;
        let check_keyspaces = || {
            spaces
                .values()
                .try_for_each(|space| check_not_dropped(space))
        };
        let sequence = self.append(&slices, check_keyspaces, options)?;
        self.install_pieces(sequence, pieces, spaces);
        drop(charge);
        self.tree.watermark.wait_for(sequence);
        // The batch may be larger than the memory limit, and it can be evicted only now that it is
        // visible.
        if let Err(error) = self.apply_memory_back_pressure(0) {
            tracing::warn!(%error, "cannot evict a large batch");
        }
        self.finish_commit(sequence, options.durability)
    }

    /// Installs the well-formed `pieces` of batch `sequence`, and frees each piece once it is
    /// installed.
    pub(super) fn install_pieces(
        &self,
        sequence: SequenceNumber,
        mut pieces: Vec<impl AsRef<[u8]>>,
        spaces: &Spaces,
    ) {
        let mut later = LaterRangeTombstones::default();
        if pieces.is_empty() {
            self.tree.watermark.finish(sequence);
        }
        while let Some(piece) = pieces.pop() {
            let find = |id| spaces.get(&id).map(|space| &**space);
            let writes = decode_piece(piece.as_ref(), find, &mut later);
            let writes = writes.expect("the batch has been decoded before");
            let long_chains = self.tree.install_piece(sequence, &writes);
            self.note_deletes(&writes);
            if pieces.is_empty() {
                self.tree.watermark.finish(sequence);
            }
            self.tree
                .consolidate_long_chains(long_chains, |space, low| {
                    self.load_heavy_stub(space, low)
                });
            self.wait_for_garbage();
        }
    }

    /// Applies back-pressure, and then appends the batch to the log. Returns its sequence number.
    #[inline]
    fn append(
        &self,
        pieces: &[&[u8]],
        check_keyspaces: impl Fn() -> Result<()>,
        options: CommitOptions<'_>,
    ) -> Result<SequenceNumber> {
        let (log, bytes) = (
            self.log()?,
            pieces.iter().map(|piece| piece.len() as u64).sum(),
        );
        self.ensure_disk_space(bytes, options.uses_reserve)?;
        match self
            .apply_memory_back_pressure(bytes)
            .and_then(|()| self.apply_log_back_pressure())
        {
            // Exceeding the memory and log limits is better than refusing the only writes that can
            // free disk space.
            Err(error) if options.uses_reserve && error.is_disk_full() => {}
            made => made?,
        }
        let append = || match options.reads {
            None => log.append_pieces_if(pieces, |_| check_keyspaces())?,
            Some(reads) => self.append_unless_changed(log, pieces, &check_keyspaces, reads),
        };
        if options.uses_reserve {
            return self.with_reserve(append);
        }
        match append() {
            Err(error) if error.is_disk_full() => {
                self.ensure_space_on_full_disk(bytes, false)?;
                append()
            }
            appended => appended,
        }
    }

    /// Tells maintenance of the keys that `writes` delete, or that will expire.
    #[inline]
    fn note_deletes(&self, writes: &[Write<'_>]) {
        for Write { space, op } in writes {
            match op.kind {
                OpKind::Delete | OpKind::DeleteRange => self.maintenance.note_delete(),
                OpKind::Put if space.features.expires() => {
                    space.features.note_deadline(expiry::split(op.value).1);
                }
                OpKind::Put | OpKind::Merge => {}
            }
        }
    }

    /// Loads or expands the stub at `low`, which has gathered many deltas, so that it can split.
    /// The batch is already in the log, so a failure only leaves the stub as it is.
    ///
    /// The batch may be only partly installed, and the holder of the catalog's lock may be waiting for
    /// it. So this must not take that lock, as evicting the index or naming a damaged keyspace would.
    #[cold]
    fn load_heavy_stub(&self, space: &Space, low: &[u8]) {
        let attempt = |fetched: &mut Fetched<'_>| {
            let (guard, seek) = (&epoch::pin(), Seek::At(low));
            let page_ref = self.tree.find_leaf(space, seek, guard);
            let reason = ExpandReason::Flush { is_run: false };
            match page_ref.head.page().content {
                Content::Range => self.expand(space, page_ref, seek, reason, fetched, guard),
                Content::Evicted => self.load(space, page_ref, fetched, guard),
                Content::Rows | Content::Children => Ok(LoadProgress::Changed),
            }
        };
        self.wait_for_garbage();
        let mut fetched = Fetched::new(self);
        let mut progress = attempt(&mut fetched);
        while matches!(progress, Ok(LoadProgress::Wanted)) {
            block_on(self.fetch(&mut fetched, ReadMode::Blocking));
            progress = attempt(&mut fetched);
        }
        if let Err(error) = progress {
            tracing::debug!(%error, "cannot load a leaf that has many deltas");
        }
        let loaded_bytes = fetched.take_loaded_bytes();
        drop(fetched);
        self.evict_written_leaves(loaded_bytes);
    }

    #[inline]
    fn finish_commit(
        &self,
        sequence: SequenceNumber,
        durability: Durability,
    ) -> Result<SequenceNumber> {
        self.wait_until_durable(sequence, durability)?;
        if durability == Durability::Flushed {
            self.log()?.map_ahead();
        }
        self.request_maintenance();
        Ok(sequence)
    }

    /// Waits until every record through `sequence`, which has been applied, is as durable as `level`. It then
    /// wakes the subscribers, so the caller must hold no lock.
    #[inline]
    pub(super) fn wait_until_durable(
        &self,
        sequence: SequenceNumber,
        level: Durability,
    ) -> Result<()> {
        let reached = match level {
            Durability::Buffered => Ok(()),
            Durability::Flushed => self.log()?.write_through(sequence),
            Durability::Synced => self.log()?.sync_through(sequence),
        };
        self.subscribers.notify();
        Ok(reached.map_err(|cause| StorageError::NotDurable(Arc::new(cause)))?)
    }
}
