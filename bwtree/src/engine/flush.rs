//! Writes leaves to the segments, as of one snapshot.
//!
//! 1. Only the holder of the [`Flusher`] writes pages, gives a leaf a new copy on disk, or merges
//!    pages. So while it works, an id names the same leaf, which can only be split, consolidated,
//!    added to, loaded or evicted.
//! 2. A copy has exactly the operations up to the flush's snapshot. The snapshot keeps later ones
//!    out of the rows, so they can be carried over to the new chain, whatever happened meanwhile.
//! 3. A leaf learns of its new copy only after the bytes have been written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use chainleaf_lss::{
    PageAddress, ReadMode, SegmentId, SegmentTable, SegmentWriter, SequenceNumber,
};

use super::Engine;
use super::fetch::{Fetched, block_on};
use super::root::Chunk;
use crate::Result;
use crate::page::{Fragment, KeyRange, Listing, Op, OpKind, Seek, Stored, Table};
use crate::tree::epoch::{self, Guard};
use crate::tree::{Content, Node, PageId, Place, Space, SpaceId};

/// One row in this many may be hidden by later fragments before the leaf is written whole.
const HIDDEN_SHARE: usize = 5;
/// How often a leaf's consolidation may lose to writers before the leaf is written as it is.
const FOLDS_MAX: u32 = 1000;
/// When a leaf must be read, so are those among this many after it that will have to be.
const AHEAD_LEAVES: usize = 64;

/// The state of the page files. Holding it is the right to write to them.
#[derive(Debug)]
pub(super) struct Flusher {
    pub writer: SegmentWriter,
    /// Each keyspace's chunks, in key order, as the last checkpoint wrote them.
    pub directory: BTreeMap<SpaceId, Vec<Chunk>>,
    /// What those chunks refer to.
    pub segments: SegmentTable,
}

/// Why leaves are written.
#[derive(Debug)]
pub(super) enum Purpose<'a> {
    /// These leaves are next in line.
    Eviction(&'a [Located]),
    /// Leaves with a fragment in one of these segments are written again, changed or not.
    Checkpoint(BTreeSet<SegmentId>),
}

/// A leaf's keyspace and low fence.
pub(super) type Located = (Arc<Space>, Vec<u8>);

/// One round of writing.
pub(super) struct Flush<'a> {
    pub engine: &'a Engine,
    pub flusher: &'a mut Flusher,
    /// A live snapshot.
    pub through: SequenceNumber,
    pub purpose: Purpose<'a>,
    staged: Vec<Staged>,
    buffer: Vec<u8>,
    fetched: Fetched,
    /// Zero once a read has failed, since reading ahead may itself have used up the descriptors.
    ahead_leaves: usize,
}

struct Staged {
    id: PageId,
    high: Option<Vec<u8>>,
    stored: Stored,
    evict: bool,
}

/// A leaf as a checkpoint lists it, and where the next one starts.
pub(super) struct Flushed {
    pub listing: Listing,
    pub high: Option<Vec<u8>>,
}

enum Plan<'g> {
    Keep(Stored),
    /// Add a fragment of these operations to this copy.
    Extend(Stored, Vec<Op<'g>>),
    Rewrite,
}

impl<'a> Flush<'a> {
    pub fn new(
        engine: &'a Engine,
        flusher: &'a mut Flusher,
        through: SequenceNumber,
        purpose: Purpose<'a>,
    ) -> Self {
        Self {
            engine,
            flusher,
            through,
            purpose,
            staged: Vec::new(),
            buffer: Vec::new(),
            fetched: Fetched::default(),
            ahead_leaves: AHEAD_LEAVES,
        }
    }

    pub fn is_cleaning(&self, address: PageAddress) -> bool {
        matches!(&self.purpose, Purpose::Checkpoint(cleaned) if cleaned.contains(&address.segment()))
    }

    fn plan<'g>(&self, space: &Space, head: Node<'g>) -> Plan<'g> {
        let Some(mut stored) = head.page().stored() else {
            return Plan::Rewrite;
        };
        let history_is_over = || stored.through <= self.engine.tree.horizon().oldest();
        if head.page().content == Content::Directory
            || stored
                .fragments
                .iter()
                .any(|&address| self.is_cleaning(address))
            || (stored.has_history && history_is_over())
        {
            return Plan::Rewrite;
        }
        let ops = head.sorted_ops(|sequence| stored.through < sequence && sequence <= self.through);
        if ops.is_empty() {
            return Plan::Keep(stored);
        }
        let first_bytes = stored.fragments[0].stored_bytes() as usize;
        let later_bytes = stored.bytes() as usize - first_bytes + Table::encoded_len(&ops);
        let hiding = ops.iter().filter(|op| op.kind != OpKind::Merge).count();
        if stored.fragments.is_full()
            || hiding > stored.credit.into()
            || later_bytes > first_bytes.max(space.page_bytes()) / 2
            || ops.iter().any(|op| op.kind == OpKind::Erase)
        {
            return Plan::Rewrite;
        }
        stored.credit -= hiding as u16;
        Plan::Extend(stored, ops)
    }

    /// Asks for the fragments of the stub at `place`, and for those that the leaves after it will
    /// need, since one read at a time would leave the device idle. A checkpoint goes on to the right.
    fn read_ahead(&mut self, space: &Space, place: Place<'_>, guard: &Guard) {
        let (tree, horizon) = (&self.engine.tree, self.engine.tree.horizon());
        let next: Vec<(&Space, Place)> = match self.purpose {
            Purpose::Eviction(queue) => {
                let queue = queue.iter().take(self.ahead_leaves);
                queue
                    .map(|(space, low)| (&**space, tree.find_leaf(space, Seek::At(low), guard)))
                    .collect()
            }
            Purpose::Checkpoint(_) => {
                let right = |place: &Place| tree.leaf_at(space, place.head.page().right?, guard);
                std::iter::successors(Some(place), right)
                    .take_while(|place| place.head.page().content != Content::Directory)
                    .skip(1)
                    .take(self.ahead_leaves)
                    .map(|place| (space, place))
                    .collect()
            }
        };
        let unread = next.into_iter().filter(|&(space, Place { head, .. })| {
            head.page().content == Content::Evicted
                && matches!(self.plan(space, head), Plan::Rewrite)
                && !head.is_overwritten(&horizon)
        });
        let places = [place].into_iter().chain(unread.map(|(_, place)| place));
        let (mut needed, mut bytes) = (Vec::new(), 0);
        for stored in places.filter_map(|place| place.head.page().stored()) {
            bytes += stored.bytes();
            if bytes > self.engine.staging_bytes() && !needed.is_empty() {
                break;
            }
            needed.extend(stored.fragments);
        }
        self.fetched.want_only(needed);
    }

    /// Brings the copy on disk of the leaf that covers `key` up to the snapshot.
    pub fn leaf(&mut self, space: &Space, key: &[u8]) -> Result<Flushed> {
        let (engine, tree) = (self.engine, &self.engine.tree);
        let (mut is_folded, mut evict) = (false, matches!(self.purpose, Purpose::Eviction(_)));
        let mut attempts = 0;
        let (id, low, high, copy) = loop {
            if !self.fetched.is_complete() {
                block_on(engine.fetch(&mut self.fetched, ReadMode::Blocking));
                if self.ahead_leaves > 0 && self.fetched.forget_failures() {
                    self.ahead_leaves = 0;
                }
                engine.trim(self.fetched.arrived_bytes());
            }
            let guard = &epoch::pin();
            let place = tree.find_leaf(space, Seek::At(key), guard);
            let page = place.head.page();
            // A leaf that was on disk goes back there, even if it has to be loaded first.
            evict |= page.content == Content::Evicted;
            let copy = match self.plan(space, place.head) {
                Plan::Keep(stored) => Copy::Current(stored),
                Plan::Extend(stored, ops) => {
                    Fragment::encode(&[], &ops, &mut self.buffer);
                    Copy::Extended(stored)
                }
                Plan::Rewrite if page.content != Content::Rows => {
                    if !tree.consolidate(space, place, guard) {
                        match page.stored().is_some_and(|own| self.fetched.has(&own)) {
                            true => engine.supply(space, place, &mut self.fetched)?,
                            false => self.read_ahead(space, place, guard),
                        }
                    }
                    is_folded = page.content == Content::Evicted;
                    continue;
                }
                // One try is enough: rows and a run are as true a copy as rows alone.
                Plan::Rewrite if !is_folded && place.head.top().is_some() => {
                    // Unfolded, the copy would keep rows that are deleted.
                    attempts += 1;
                    is_folded = tree.consolidate(space, place, guard) || attempts == FOLDS_MAX;
                    continue;
                }
                Plan::Rewrite => self.encode_whole(place.head),
            };
            let range = page.range();
            let high = range.high.map(<[u8]>::to_vec);
            break (place.id, range.low.to_vec(), high, copy);
        };

        let stored = match copy {
            Copy::Current(stored) => {
                return Ok(Flushed {
                    listing: Listing { low, stored },
                    high,
                });
            }
            Copy::Extended(mut stored) => {
                stored
                    .fragments
                    .push(self.flusher.writer.append(&self.buffer)?);
                Stored {
                    through: self.through,
                    ..stored
                }
            }
            Copy::Whole {
                credit,
                has_history,
            } => {
                let address = self.flusher.writer.append(&self.buffer)?;
                Stored {
                    credit,
                    has_history,
                    ..Stored::whole(self.through, address)
                }
            }
        };
        self.mark_changed(
            space.id,
            KeyRange {
                low: &low,
                high: high.as_deref(),
            },
        );
        self.staged.push(Staged {
            id,
            high: high.clone(),
            stored: stored.clone(),
            evict,
        });
        if self.flusher.writer.staged_bytes() as u64 >= engine.staging_bytes() {
            self.finish()?;
            // A checkpoint retires a copy of each leaf that it writes, and writers may be idle.
            engine.wait_for_garbage();
        }
        Ok(Flushed {
            listing: Listing { low, stored },
            high,
        })
    }

    fn encode_whole(&mut self, head: Node<'_>) -> Copy {
        let (page, ops) = (
            head.page(),
            head.sorted_ops(|sequence| sequence <= self.through),
        );
        Fragment::encode(page.table_bytes(), &ops, &mut self.buffer);
        let (mut keys, mut hidden) = (page.table().len(), 0);
        for versions in ops.chunk_by(|a, b| a.key == b.key) {
            let overwrites = versions
                .iter()
                .filter(|op| op.kind != OpKind::Merge)
                .count();
            let is_new = usize::from(page.table().get(versions[0].key).is_none());
            keys += is_new;
            hidden += overwrites.saturating_sub(is_new);
        }
        let credit = (keys / HIDDEN_SHARE).checked_sub(hidden);
        Copy::Whole {
            credit: credit.unwrap_or(0).try_into().unwrap_or(u16::MAX),
            has_history: credit.is_none(),
        }
    }

    fn mark_changed(&mut self, space: SpaceId, range: KeyRange<'_>) {
        let Some(chunks) = self.flusher.directory.get_mut(&space) else {
            return;
        };
        let first = chunks
            .partition_point(|chunk| &chunk.low[..] <= range.low)
            .saturating_sub(1);
        let overlapping = chunks[first..]
            .iter_mut()
            .take_while(|chunk| range.ends_after(&chunk.low));
        overlapping.for_each(|chunk| chunk.changed = true);
    }

    /// Writes what is staged, and tells each leaf of its new copy.
    pub fn finish(&mut self) -> Result<()> {
        self.flusher.writer.write()?;
        self.engine
            .unlisted_bytes
            .set(self.flusher.writer.written_bytes());
        let tree = &self.engine.tree;
        for Staged {
            id,
            high,
            stored,
            evict,
        } in self.staged.drain(..)
        {
            let guard = &epoch::pin();
            // If the leaf has split, its pieces have no copy on disk, and are written in their turn.
            while let Some(head) = tree.mapping.get(id, guard)
                && head.page().range().high == high.as_deref()
                && tree
                    .restate(Place { id, head }, stored.clone(), evict, guard)
                    .is_none()
            {}
        }
        Ok(())
    }
}

/// What [`Flush::leaf`] has put into its buffer.
enum Copy {
    Current(Stored),
    Extended(Stored),
    Whole { credit: u16, has_history: bool },
}
