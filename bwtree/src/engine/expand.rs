//! Expands a range stub into smaller stubs, by looking its key range up in the directory.
//!
//! While the stubs of all leaves fit in memory, a whole chunk is expanded at its second use, so that later
//! reads find their stubs ready. Otherwise only the leaves that are needed get stubs of their own, and range
//! stubs stay between them.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use chainleaf_lss::{PageAddress, ReadMode};

use super::Engine;
use super::fetch::{Fetched, LoadProgress, block_on};
use super::run_reads::{Part, add_parts, stored_bytes};
use crate::Result;
use crate::directory::Chunk;
use crate::page::{DiskCopy, KeyRange, Op, OwnedRange, Seek};
use crate::tree::epoch::Guard;
use crate::tree::{Node, PageRef, Piece, Space};

/// How many leaves a scan or the cleaner is given stubs for at a time.
const RUN_LEAVES: usize = 32;
/// A stub's memory, besides its two fences.
const STUB_BYTES: usize = 140;
const EXPANSION_BYTES_MIN: u64 = 4 << 10;

/// Why a range stub is expanded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ExpandReason {
    /// To read one leaf.
    Leaf,
    /// To read a leaf and then those after it, or those before it.
    Run { backwards: bool },
    /// To write the leaves that the stub's deltas touch, and if `is_run` is set, also a series of
    /// consecutive leaves. A flush must not fail on damage, so the keys under a damaged chunk are
    /// treated as lost.
    Flush { is_run: bool },
}

pub(super) enum FetchedChunk {
    Found(Arc<Chunk>),
    Damaged,
    Unfinished(LoadProgress),
}

impl Engine {
    /// The chunk at `address`, from the cache or from `fetched`. If neither has it, it is requested
    /// in `fetched`.
    fn fetched_chunk(
        &self,
        (address, level, range): (PageAddress, u8, KeyRange<'_>),
        fetched: &mut Fetched<'_>,
    ) -> Result<FetchedChunk> {
        if let Some(chunk) = self.directory.cached(address) {
            return Ok(FetchedChunk::Found(chunk));
        }
        let Some(arrival) = fetched.arrival(address) else {
            return Ok(FetchedChunk::Unfinished(fetched.want(&[address])));
        };
        let decoded = self
            .intact(arrival)?
            .and_then(|bytes| Chunk::decode(bytes, level, range));
        let Some(chunk) = decoded.map(Arc::new) else {
            return Ok(FetchedChunk::Damaged);
        };
        self.directory
            .cache(address, chunk.clone(), self.chunk_cache_bytes_max());
        Ok(FetchedChunk::Found(chunk))
    }

    /// The chunk at `address`, or `None` if it is damaged. It may wait for the disk.
    pub(super) fn read_chunk(
        &self,
        address: PageAddress,
        level: u8,
        range: KeyRange<'_>,
    ) -> Result<Option<Arc<Chunk>>> {
        let mut fetched = Fetched::new(self);
        loop {
            match self.fetched_chunk((address, level, range), &mut fetched)? {
                FetchedChunk::Found(chunk) => return Ok(Some(chunk)),
                FetchedChunk::Damaged => return Ok(None),
                FetchedChunk::Unfinished(_) => {
                    block_on(self.fetch(&mut fetched, ReadMode::Blocking))
                }
            }
        }
    }

    /// Splits the range stub at `page_ref` around `seek`, or requests the directory chunk that this
    /// needs. The piece at `seek` is the stub of a leaf, or a smaller range stub.
    pub(super) fn expand<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        seek: Seek<'_>,
        reason: ExpandReason,
        fetched: &mut Fetched<'_>,
        guard: &'g Guard,
    ) -> Result<LoadProgress> {
        let stub = page_ref.head.page().range();
        let is_flush = matches!(reason, ExpandReason::Flush { .. });
        let delta_bytes = page_ref.head.content_bytes();
        let mut choice = Choice {
            seek,
            reason,
            takes_all: self.all_stubs_fit(space.page_bytes()),
            // Many deltas are handed to their own leaves now, or each later expansion would copy
            // them all again.
            follows_deltas: is_flush || delta_bytes > space.page_bytes(),
            bytes_max: self.staging_bytes().max(EXPANSION_BYTES_MIN) as usize,
        };
        let Some(mut chunk) = self.directory.root(space.id) else {
            return self.reject_unless_changed(page_ref, guard);
        };
        let mut own = OwnedRange::default();
        let inside = loop {
            let listed = stub.intersect(own.range());
            let span = chunk.span(listed);
            let wants_many = choice.takes_all && reason != ExpandReason::Leaf;
            let splits_here = span.start() < span.end() && (wants_many || choice.follows_deltas);
            if chunk.level == 0 || splits_here {
                match self.pieces(space, page_ref.head, (&chunk, own.range()), &choice) {
                    Some(pieces) => break pieces,
                    None => return self.reject_unless_changed(page_ref, guard),
                }
            }
            let index = chunk.find(seek);
            let address = chunk.child(index);
            own = chunk.range(index, own.range());
            match self.fetched_chunk((address, chunk.level - 1, own.range()), fetched)? {
                FetchedChunk::Found(child) => {
                    let is_first_use = child.level == 0 && fetched.arrival(address).is_some();
                    choice.takes_all &= !(is_first_use && reason == ExpandReason::Leaf);
                    chunk = child;
                }
                FetchedChunk::Unfinished(progress) => return Ok(progress),
                FetchedChunk::Damaged => {
                    let lost = stub.intersect(own.range());
                    self.directory.notice_damage(space.id, lost, address);
                    // If a range tombstone covers some of the lost keys, a scan can get past them
                    // only once they have a stub of their own. Nor can a get otherwise find the keys
                    // that have been written again to delta runs.
                    let deletes_lost_keys =
                        |op: Op<'_>| op.is_range_tombstone() && op.within(lost).is_some();
                    let is_given_up = is_flush
                        || self.options.is_salvaging
                        || page_ref.head.ops().any(deletes_lost_keys)
                        || !self.runs.overlapping(space.id, lost, address).is_empty();
                    if !is_given_up {
                        return Err(self.lost_keys_error(space, lost, address));
                    }
                    break vec![(lost.low.to_vec(), Piece::Lost(address, Vec::new()))];
                }
            }
        };

        let mut pieces = Vec::with_capacity(inside.len() + 2);
        pieces.extend((stub.low < &own.low[..]).then(|| (stub.low.to_vec(), Piece::Range)));
        pieces.extend(inside);
        let after = own.high.filter(|high| stub.ends_after(high));
        pieces.extend(after.map(|low| (low, Piece::Range)));
        if chunk.level == 0 {
            pieces.dedup_by(|right, left| {
                matches!((&left.1, &right.1), (Piece::Range, Piece::Range))
            });
        }
        self.split_range_stub(space, page_ref, pieces, fetched, guard)
    }

    /// Replaces the range stub at `page_ref` by `pieces`. A lost piece has no stub to load, so it
    /// takes its operations from the delta runs now.
    fn split_range_stub<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        mut pieces: Vec<(Vec<u8>, Piece<'static>)>,
        fetched: &mut Fetched<'_>,
        guard: &'g Guard,
    ) -> Result<LoadProgress> {
        let stub = page_ref.head.page();
        let mut lost = Vec::new();
        for (index, (low, piece)) in pieces.iter().enumerate() {
            if let &Piece::Lost(page, _) = piece {
                let high = pieces.get(index + 1).map(|(next, _)| &next[..]);
                let range = KeyRange { low, high }.intersect(stub.range());
                let runs = self.runs.overlapping(space.id, range, page);
                let mut parts = match self.list_parts(space.id, &runs, (range, None), fetched)? {
                    Continue(parts) => parts,
                    Break(progress) => return Ok(progress),
                };
                // A lost chunk can cover any number of leaves, so halve a range that has too much.
                let mut fences: Vec<Vec<u8>> = parts.iter().map(Part::low).collect();
                fences.retain(|fence| fence > low);
                if stored_bytes(&parts) > self.block_cache_bytes_max() && !fences.is_empty() {
                    fences.sort_unstable();
                    let middle = fences.swap_remove(fences.len() / 2);
                    pieces[index].1 = Piece::Range;
                    pieces.insert(index + 1, (middle, Piece::Range));
                    return self.split_range_stub(space, page_ref, pieces, fetched, guard);
                }
                if let Break(progress) = self.fetch_parts(&mut parts, fetched)? {
                    return Ok(progress);
                }
                lost.push((index, page, range.to_owned(), parts));
            }
        }
        let mut pieces: Vec<(Vec<u8>, Piece)> = pieces;
        let through = stub.stored().unwrap_or_default().through;
        for (index, page, range, parts) in &lost {
            let mut copy = DiskCopy::lost_with(*page);
            add_parts(&mut copy, parts, range.range(), through);
            pieces[*index].1 = Piece::Lost(*page, copy.ops);
        }
        self.tree.expand(space, page_ref, &pieces, guard);
        Ok(LoadProgress::Changed)
    }

    /// The pieces that replace the part of the range stub `head` that `chunk` covers. `None` if the
    /// chunk's entries do not match the stub's range.
    fn pieces(
        &self,
        space: &Space,
        head: Node<'_>,
        (chunk, own): (&Chunk, KeyRange<'_>),
        choice: &Choice<'_>,
    ) -> Option<Vec<(Vec<u8>, Piece<'static>)>> {
        let listed = head.page().range().intersect(own);
        let losses = self.directory.recorded_losses(space.id, listed);
        let chosen = choice.entries(head, chunk, listed);
        let (mut pieces, mut bytes, mut is_in_range_stub) = (Vec::new(), 0, false);
        for index in chunk.span(listed) {
            let is_chosen =
                chosen[index] && (bytes < choice.bytes_max || index == chunk.find(choice.seek));
            if !is_chosen && is_in_range_stub {
                continue;
            }
            is_in_range_stub = !is_chosen;
            let entry = chunk.range(index, own);
            let low = entry.range().low.max(listed.low).to_vec();
            bytes += STUB_BYTES + 2 * low.len();
            if !is_chosen || chunk.level > 0 {
                pieces.push((low, Piece::Range));
                continue;
            }
            let (stored, lost) = (chunk.stored(index), losses.get(&low).map(|(_, &page)| page));
            let piece = match stored.fragments.is_empty() {
                true => Piece::Lost(lost?, Vec::new()),
                false => listed
                    .covers(entry.range())
                    .then_some(Piece::Leaf(stored, lost))?,
            };
            pieces.push((low, piece));
        }
        Some(pieces).filter(|pieces| !pieces.is_empty())
    }

    /// Handles a directory that does not match a range stub. The directory changes only where the
    /// tree has no range stub, so either the stub has been replaced meanwhile, or the directory is
    /// malformed.
    fn reject_unless_changed<'g>(
        &'g self,
        page_ref: PageRef<'g>,
        guard: &'g Guard,
    ) -> Result<LoadProgress> {
        if self.tree.mapping.get(page_ref.id, guard) != Some(page_ref.head) {
            return Ok(LoadProgress::Changed);
        }
        Err(self
            .store
            .reject_checkpoint("its directory of leaves is malformed")
            .into())
    }
}

/// Which entries of a chunk get a stub of their own.
struct Choice<'k> {
    seek: Seek<'k>,
    reason: ExpandReason,
    takes_all: bool,
    follows_deltas: bool,
    /// The entry at `seek` always gets a stub. Other entries get one until the stubs take this much
    /// memory.
    bytes_max: usize,
}

impl Choice<'_> {
    fn entries(&self, head: Node<'_>, chunk: &Chunk, listed: KeyRange<'_>) -> Vec<bool> {
        let has_range_tombstone = head.deltas().any(|delta| delta.has_range_tombstone);
        // The keys under a range tombstone are best dropped as one range, without a stub for each
        // leaf.
        let mut chosen = vec![self.takes_all && !has_range_tombstone; chunk.len()];
        let index = chunk.find(self.seek);
        let run = match self.reason {
            _ if chunk.level > 0 => index..index + 1,
            ExpandReason::Run { backwards: true } => index.saturating_sub(RUN_LEAVES)..index + 1,
            ExpandReason::Run { .. } | ExpandReason::Flush { is_run: true } => {
                index..chunk.len().min(index + RUN_LEAVES)
            }
            ExpandReason::Leaf | ExpandReason::Flush { .. } => index..index + 1,
        };
        chosen[run].fill(true);
        for op in head.ops().filter(|_| self.follows_deltas) {
            let deleted = op.deleted_range();
            if deleted.is_none() || op.key > listed.low {
                chosen[chunk.find(Seek::At(op.key))] = true;
            }
            if let Some(high) = deleted.and_then(|deleted| deleted.high)
                && listed.ends_after(high)
            {
                chosen[chunk.find(Seek::Before(high))] = true;
            }
        }
        chosen
    }
}
