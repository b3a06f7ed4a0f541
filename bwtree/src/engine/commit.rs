//! The commit protocol.
//!
//! 1. Check sizes, and wait for room in memory and in the log. Any failure so far changes nothing.
//! 2. In one step, under the log's lock: check for conflicts, take the next sequence number, and
//!    append the batch as one record. The tree is latch-free; this ordering is not.
//! 3. Install the deltas. That cannot fail and reads nothing.
//! 4. Wait until the watermark has passed the batch, and until the log has reached its level.

use std::borrow::Cow;
use std::sync::Arc;

use chainleaf_lss::{Log, ReadMode, SequenceNumber};

use super::fetch::{Fetched, block_on};
use super::{Cursor, Engine};
use crate::page::{KeyRange, Op, OpKind, Seek};
use crate::tree::{Content, OnDisk, Space, Tree, Write, apply, epoch};
use crate::{Durability, Error, Result, VALUE_BYTES_MAX};

/// A key or range that a transaction has read.
pub(crate) type ReadRange = (Arc<Space>, Cursor);

/// What must not have changed since a live snapshot, for a batch to commit.
#[derive(Clone, Copy)]
pub(crate) struct ReadSet<'a> {
    pub since: SequenceNumber,
    pub ranges: &'a [ReadRange],
}

/// A keyspace is marked as dropped under the log's lock, so under that lock this is exact.
fn check_none_dropped(writes: &[Write<'_>]) -> Result<()> {
    let dropped = writes.iter().find_map(|write| write.space.dropped.get());
    dropped.map_or(Ok(()), |name| {
        Err(Error::NoSuchKeyspace {
            keyspace: name.clone(),
        })
    })
}

impl Engine {
    /// Commits the batch `record`, which decodes to `writes`.
    pub fn commit(
        &self,
        record: &[u8],
        writes: &[Write<'_>],
        reads: Option<ReadSet<'_>>,
        durability: Durability,
    ) -> Result<()> {
        let log = self.log()?;
        self.check_merged_sizes(writes, record.len())?;
        self.make_room(record.len() as u64)?;
        self.make_room_in_log()?;
        let sequence = match reads {
            None => log.append_if(record, |_| check_none_dropped(writes))??,
            Some(reads) => self.append_unless_changed(log, record, writes, reads)?,
        };
        let overgrown = self.tree.install(sequence, writes);
        self.tree.watermark.wait_for(sequence);
        self.tree.tidy(overgrown);
        self.reach(sequence, durability)?;
        if self.needs_upkeep() {
            self.request_upkeep();
        }
        Ok(())
    }

    /// Waits until every record through `sequence` is as durable as `level`.
    pub(super) fn reach(&self, sequence: SequenceNumber, level: Durability) -> Result<()> {
        match level {
            Durability::Buffered => {}
            Durability::Flushed => self.log()?.write_through(sequence)?,
            Durability::Synced => self.log()?.sync_through(sequence)?,
        }
        Ok(())
    }

    /// The transaction's snapshot keeps every later write from being folded, so the tree itself
    /// says whether there was one, and writes outside transactions pay nothing for this.
    fn append_unless_changed(
        &self,
        log: &Log,
        record: &[u8],
        writes: &[Write<'_>],
        reads: ReadSet<'_>,
    ) -> Result<SequenceNumber> {
        let mut since = reads.since;
        loop {
            // This check takes no lock, and does the reading from disk. The one under the lock then
            // asks only about newer batches, which are rarely on disk yet.
            let checked_through = self.tree.watermark.visible();
            for (space, cursor) in reads.ranges {
                let mut rest = cursor.clone();
                while !rest.range().is_empty() {
                    self.block_until_answered(|fetched| {
                        self.check_leaf(space, &mut rest, since, Some(fetched))
                    })?;
                }
            }
            since = checked_through;
            let admit = |last| {
                check_none_dropped(writes).map_err(Some)?;
                self.tree.watermark.wait_for(last);
                for (space, cursor) in reads.ranges.iter().filter(|_| last > since) {
                    let mut rest = cursor.clone();
                    while !rest.range().is_empty() {
                        self.check_leaf(space, &mut rest, since, None)
                            .map_err(Some)?
                            .ok_or(None)?;
                    }
                }
                Ok(())
            };
            match log.append_if(record, admit)? {
                Ok(sequence) => return Ok(sequence),
                Err(Some(conflict)) => return Err(conflict),
                Err(None) => {}
            }
        }
    }

    /// Takes one leaf off the front of `rest`, if it is unchanged there after batch `since`.
    /// `None` means that the answer is on disk.
    fn check_leaf(
        &self,
        space: &Space,
        rest: &mut Cursor,
        since: SequenceNumber,
        fetched: Option<&mut Fetched>,
    ) -> Result<Option<()>> {
        let guard = &epoch::pin();
        let place = self.tree.find_leaf(space, Seek::At(&rest.low), guard);
        match Tree::has_changed(place, rest.range(), since) {
            Ok(true) => Err(Error::Conflict),
            Ok(false) => {
                rest.pass(place.head.page().range(), false);
                Ok(Some(()))
            }
            Err(OnDisk) => fetched
                .map_or(Ok(()), |f| self.supply(space, place, f))
                .map(|()| None),
        }
    }

    /// Refuses merges that would take a value past the limit. A leaf's size bounds that of its
    /// values, so this reads only within reach of the limit. Racing merges can overshoot it
    /// together; the value is then kept whole, and further growth is refused.
    fn check_merged_sizes(&self, writes: &[Write<'_>], batch_bytes: usize) -> Result<()> {
        let is_at_risk = |write: &Write| {
            write.op.kind == OpKind::Merge
                && (batch_bytes > VALUE_BYTES_MAX / 2 || write.space.has_huge_leaf.get().is_some())
        };
        let same_key = |a: &Write, b: &Write| a.space.id == b.space.id && a.op.key == b.op.key;
        if !writes.iter().any(is_at_risk) {
            return Ok(());
        }
        for history in writes
            .chunk_by(same_key)
            .filter(|history| history.iter().any(is_at_risk))
        {
            let (space, key) = (history[0].space, history[0].op.key);
            let ops = history
                .iter()
                .map(|write| write.op)
                .filter(|op| op.kind != OpKind::Erase);
            let ops: Vec<Op> = ops.collect();
            let added: usize = ops.iter().map(|op| op.value.len()).sum();
            let erases_key = |write: &Write| {
                let hits = |range: KeyRange| write.space.id == space.id && range.contains(key);
                write.op.erased_range().is_some_and(hits)
            };
            if self.leaf_bytes(space, key).saturating_add(added) <= VALUE_BYTES_MAX {
                continue;
            }
            let current =
                block_on(
                    self.get(space, key, None, ReadMode::Blocking, |v: Cow<[u8]>| {
                        v.into_owned()
                    }),
                )?;
            let current = current.filter(|_| !writes.iter().any(erases_key));
            let merged = apply(space.operator(), key, current.as_deref(), &ops);
            let bytes = merged.map_or(0, |value| value.len());
            if bytes > VALUE_BYTES_MAX {
                return Err(Error::ValueTooLarge {
                    key: key.to_vec(),
                    bytes,
                });
            }
        }
        Ok(())
    }

    fn leaf_bytes(&self, space: &Space, key: &[u8]) -> usize {
        let guard = &epoch::pin();
        let head = self.tree.find_leaf(space, Seek::At(key), guard).head;
        if head.page().content == Content::Directory {
            usize::MAX
        } else {
            head.content_bytes()
        }
    }
}
