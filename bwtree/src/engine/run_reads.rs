//! Reads leaves that have [delta runs](crate::delta_runs) over them.
//!
//! Loading such a leaf reads a block of every run. A get needs only the blocks whose Bloom filters
//! accept its key, so most gets answer from those and the leaf's fragments, and cache no leaf. The
//! others load it, which brings in the leaves that are read often.

use std::borrow::Cow;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use chainleaf_lss::{PageAddress, SequenceNumber};

use super::Engine;
use super::expand::ExpandReason;
use super::fetch::{Fetched, LoadProgress};
use crate::delta_runs::{Block, BlockIndex, DeltaRun, KeyHash};
use crate::page::{DiskCopy, KeyRange, Seek, Stored, successor};
use crate::tree::{Content, PageId, PageRef, Space, SpaceId, Tree, epoch};
use crate::{Error, Result};

/// With n runs over a leaf, 1 get in this many times n loads it. So loads add 25% to the gets' reads.
const GETS_PER_LOADED_BLOCK: u64 = 4;

/// Either a result, or the progress of the fetch that it needs.
pub(super) type Fetching<T> = Result<ControlFlow<LoadProgress, T>>;

/// A block of a run, or the whole of a run whose index is damaged in both copies.
pub(super) struct Part {
    pub run: Arc<DeltaRun>,
    /// The run's index, and the block's number in it.
    listing: Option<(Arc<BlockIndex>, usize)>,
    /// `None` until the block has been fetched, and then only if it is damaged.
    pub block: Option<Arc<Block>>,
}

impl Part {
    pub fn address(&self) -> PageAddress {
        match &self.listing {
            Some((index, number)) => index.address(*number),
            None => self.run.index_addresses[0],
        }
    }

    /// The first key that the part may have.
    pub fn low(&self) -> Vec<u8> {
        match &self.listing {
            Some((index, number)) => index.range(*number, self.run.range.range()).low,
            None => self.run.range.low.clone(),
        }
    }

    /// Whether the part shares a key with `range`, going by its fences alone.
    pub fn overlaps(&self, range: KeyRange<'_>) -> bool {
        let in_run = self.run.range.range().intersect(range);
        !in_run.is_empty()
            && (self.listing.as_ref())
                .is_none_or(|(index, number)| index.span(in_run).contains(number))
    }

    fn may_hold(&self, key: &[u8]) -> bool {
        let passes = |(index, number): &(Arc<BlockIndex>, usize)| {
            KeyHash::of(key).may_be_in(index.filter(*number))
        };
        let only = KeyRange {
            low: key,
            high: Some(&successor(key)),
        };
        self.overlaps(only) && self.listing.as_ref().is_none_or(passes)
    }
}

/// The size of `parts` on disk.
pub(super) fn stored_bytes(parts: &[Part]) -> u64 {
    parts.iter().map(|part| part.address().stored_bytes()).sum()
}

/// Adds to `copy` the operations in `range` up to `through` from `parts`, which have been fetched.
pub(super) fn add_parts<'a>(
    copy: &mut DiskCopy<'a>,
    parts: &'a [Part],
    range: KeyRange<'_>,
    through: SequenceNumber,
) {
    let damaged_fragment = copy.damaged;
    for block in parts.iter().filter_map(|part| part.block.as_ref()) {
        let ops = block.ops_in(range).filter(|op| op.sequence <= through);
        copy.ops.extend(ops);
    }
    if let Some(fragment) = damaged_fragment {
        let older = parts
            .iter()
            .filter(|part| !part.run.is_newer_than(fragment));
        if let Some(overwritten_through) = older.map(|part| part.run.through).max() {
            copy.forget_under(fragment, overwritten_through, |_| true);
        }
    }
    for part in parts.iter().filter(|part| part.block.is_none()) {
        copy.forget_under(part.address(), part.run.through, |key| part.may_hold(key));
    }
}

impl Engine {
    /// The index of `run`, or `None` if both copies are damaged. Otherwise, the copy to read next.
    fn index_of(
        &self,
        space: SpaceId,
        run: &DeltaRun,
        fetched: &Fetched<'_>,
    ) -> Result<ControlFlow<PageAddress, Option<Arc<BlockIndex>>>> {
        if let Some(index) = run.index() {
            return Ok(Continue(Some(index.clone())));
        }
        for address in run.index_addresses {
            let Some(arrival) = fetched.arrival(address) else {
                return Ok(Break(address));
            };
            let decode = |bytes| BlockIndex::decode(bytes, run.range.range());
            if let Some(index) = self.intact(arrival)?.and_then(decode).map(Arc::new) {
                self.runs
                    .keep_index(space, run, index.clone(), self.run_index_bytes_max());
                return Ok(Continue(Some(index)));
            }
        }
        Ok(Continue(None))
    }

    /// Lists the parts of `runs` that overlap `range`. With `key`, it lists only those that may hold
    /// that key. It requests any indexes that it lacks.
    pub(super) fn list_parts(
        &self,
        space: SpaceId,
        runs: &[Arc<DeltaRun>],
        (range, key): (KeyRange<'_>, Option<KeyHash>),
        fetched: &mut Fetched<'_>,
    ) -> Fetching<Vec<Part>> {
        let (mut parts, mut unread) = (Vec::new(), Vec::new());
        for run in runs {
            let part = |listing| Part {
                run: run.clone(),
                listing,
                block: None,
            };
            let index = match self.index_of(space, run, fetched)? {
                Continue(Some(index)) => index,
                Continue(None) => {
                    parts.push(part(None));
                    continue;
                }
                Break(address) => {
                    unread.push(address);
                    continue;
                }
            };
            let passes =
                |&number: &usize| key.is_none_or(|key| key.may_be_in(index.filter(number)));
            let numbers = index.span(range).filter(passes);
            parts.extend(numbers.map(|number| part(Some((index.clone(), number)))));
        }
        Ok(match unread.is_empty() {
            true => Continue(parts),
            false => Break(fetched.want(&unread)),
        })
    }

    /// Gives each of `parts` its block, from the cache or from `fetched`. It requests any that it
    /// lacks.
    pub(super) fn fetch_parts(
        &self,
        parts: &mut [Part],
        fetched: &mut Fetched<'_>,
    ) -> Fetching<()> {
        self.runs.change_blocks(|blocks| {
            for part in parts.iter_mut().filter(|part| part.listing.is_some()) {
                part.block = blocks.get(part.address());
            }
        });
        let mut unread = Vec::new();
        for part in parts.iter_mut().filter(|part| part.block.is_none()) {
            let (Some((index, number)), address) = (&part.listing, part.address()) else {
                continue;
            };
            let Some(arrival) = fetched.arrival(address) else {
                unread.push(address);
                continue;
            };
            let range = index.range(*number, part.run.range.range());
            let decode = |bytes| Block::decode(bytes, range, part.run.through);
            part.block = self.intact(arrival)?.and_then(decode).map(Arc::new);
            if let Some(block) = part.block.clone() {
                let bytes_max = self.block_cache_bytes_max();
                self.runs
                    .change_blocks(|blocks| blocks.insert(address, block, bytes_max));
            }
        }
        if unread.is_empty() {
            return Ok(Continue(()));
        }
        if !fetched.is_for_flush {
            self.note_block_reads(unread.len());
        }
        Ok(Break(fetched.want(&unread)))
    }

    /// The `wanted` parts of `runs`, once they and the fragments of `stored` have all been fetched. It
    /// requests both together, so that a leaf takes one round of reads.
    pub(super) fn fetch_leaf(
        &self,
        space: SpaceId,
        (stored, runs): (&Stored, &[Arc<DeltaRun>]),
        wanted: (KeyRange<'_>, Option<KeyHash>),
        fetched: &mut Fetched<'_>,
    ) -> Fetching<Vec<Part>> {
        let parts = match self.list_parts(space, runs, wanted, fetched)? {
            Continue(mut parts) if !parts.is_empty() => self
                .fetch_parts(&mut parts, fetched)?
                .map_continue(|()| parts),
            other => other,
        };
        Ok(match fetched.has(&stored.fragments) {
            true => parts,
            false => Break(fetched.want(&stored.fragments)),
        })
    }

    /// Reads `key`, whose leaf was not in memory, at the live `snapshot` or else as it is now. It
    /// either gives `take` the value, or makes progress in loading the leaf.
    pub(super) fn get_or_request<T>(
        &self,
        space: &Space,
        key: &[u8],
        snapshot: Option<SequenceNumber>,
        fetched: &mut Fetched<'_>,
        take: impl FnOnce(Option<Cow<'_, [u8]>>) -> T,
    ) -> Fetching<T> {
        let (seek, reason) = (Seek::At(key), ExpandReason::Leaf);
        let load = |fetched: &mut Fetched<'_>| {
            self.load_or_request(space, seek, reason, fetched)
                .map(Break)
        };
        if self.runs.disk_bytes() == 0 {
            return load(fetched);
        }
        let visible = self.tree.watermark.visible();
        let guard = &epoch::pin();
        let page_ref = self.tree.find_leaf(space, seek, guard);
        let PageRef { id, head } = page_ref;
        let (page, range) = (head.page(), head.page().range());
        let stored = match (page.content, page.stored()) {
            (Content::Range, _) => {
                return self
                    .expand(space, page_ref, seek, reason, fetched, guard)
                    .map(Break);
            }
            (Content::Evicted, Some(stored)) if page.lost().is_none() => stored,
            _ => return load(fetched),
        };
        let only = KeyRange {
            low: key,
            high: Some(&successor(key)),
        };
        let runs = self.runs.overlapping(space.id, only, stored.fragments[0]);
        if self.is_chosen_for_loading(id, runs.len(), fetched) {
            return load(fetched);
        }
        if !self.tree.has_page(page_ref, guard) {
            return Ok(Break(LoadProgress::Changed));
        }

        let wanted = (only, Some(KeyHash::of(key)));
        let parts = match self.fetch_leaf(space.id, (&stored, &runs), wanted, fetched)? {
            Continue(parts) => parts,
            Break(progress) => return Ok(Break(progress)),
        };
        let fragments = self.intact_fragments(space, &stored, fetched)?;
        let mut copy = DiskCopy::decode(&stored, range, &fragments);
        add_parts(&mut copy, &parts, only, stored.through);
        if copy.damaged.is_some() {
            drop(copy);
            drop(fragments);
            return load(fetched);
        }
        let at = snapshot.unwrap_or_else(|| visible.max(head.floor()));
        match Tree::lookup_in_copy(space, head, &copy, key, at) {
            Ok(value) => Ok(Continue(take(value))),
            Err(_) => Err(Error::merge_panicked(space.operator(), key)),
        }
    }

    /// Whether this reader is to load the leaf `id`, which has `depth` runs over it. The choice is
    /// pseudorandom, but the same at each of the reader's attempts.
    fn is_chosen_for_loading(&self, id: PageId, depth: usize, fetched: &mut Fetched<'_>) -> bool {
        let ticket = *fetched
            .ticket
            .get_or_insert_with(|| self.read_tickets.add(1));
        let draw = (ticket + u64::from(id.index())).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        draw.is_multiple_of((GETS_PER_LOADED_BLOCK * depth as u64).max(1))
    }
}
