//! Estimates the size of a range of keys, from a sample of its leaves.
//!
//! The pages in memory are all visited. Under a range stub, a few paths down the directory stand for
//! the others, each weighted by the fan-outs on its way (Knuth, 1975).

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use chainleaf_lss::{ReadMode, SequenceNumber};

use super::{Cursor, Engine, block_on};
use crate::Result;
use crate::directory::Chunk;
use crate::page::{KeyRange, Seek};
use crate::tree::{Content, Projection, Space, epoch};

/// A range is read whole if it has no more leaves than this.
const SAMPLES_MAX: usize = 128;
/// How many children of a directory chunk are followed.
const CHUNKS_FOLLOWED: usize = 8;

/// The approximate size of a range of keys. See [`Keyspace::estimate`](crate::Keyspace::estimate).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// How many keys there are.
    pub keys: u64,
    /// The bytes of those keys and their values, before any compression.
    pub bytes: u64,
}

/// Ranges of one leaf each, with how many leaves each stands for.
#[derive(Default)]
struct Sample {
    leaves: Vec<(Cursor, f64)>,
    /// The last entry stands for further leaves, until it stands for this many.
    stride: f64,
    draws: u64,
}

impl Sample {
    /// Merges `new` into `kept`. Each has a chance to stay that is in proportion to its weight.
    fn merge(&mut self, kept: &mut (Cursor, f64), new: (Cursor, f64)) {
        self.draws += 1;
        let draw = BuildHasherDefault::<DefaultHasher>::default().hash_one(self.draws);
        kept.1 += new.1;
        if (draw as f64 / u64::MAX as f64) * kept.1 < new.1 {
            kept.0 = new.0;
        }
    }

    fn add(&mut self, range: KeyRange<'_>, weight: f64) {
        self.push((range.into(), weight));
        if self.leaves.len() > SAMPLES_MAX {
            let total: f64 = self.leaves.iter().map(|(_, weight)| weight).sum();
            self.stride = total / (SAMPLES_MAX / 2) as f64;
            std::mem::take(&mut self.leaves)
                .into_iter()
                .for_each(|leaf| self.push(leaf));
        }
    }

    fn push(&mut self, leaf: (Cursor, f64)) {
        let stride = self.stride;
        match self.leaves.pop_if(|last| last.1 < stride) {
            Some(mut last) => {
                self.merge(&mut last, leaf);
                self.leaves.push(last);
            }
            None => self.leaves.push(leaf),
        }
    }
}

impl Engine {
    pub fn estimate(
        &self,
        space: &Space,
        range: Cursor,
        snapshot: SequenceNumber,
    ) -> Result<Estimate> {
        let (mut keys, mut bytes) = (0.0, 0.0);
        let projection = Projection {
            time: space.features.read_time(),
            omits_values: false,
        };
        for (mut unread, weight) in self.sample_leaves(space, range)?.leaves {
            while !unread.range().is_empty() {
                let scan = self.scan_leaf(
                    space,
                    &mut unread,
                    false,
                    snapshot,
                    projection,
                    ReadMode::Blocking,
                );
                let rows = block_on(scan)?;
                keys += weight * rows.len() as f64;
                bytes += weight * rows.bytes() as f64;
            }
        }
        Ok(Estimate {
            keys: keys.round() as u64,
            bytes: bytes.round() as u64,
        })
    }

    fn sample_leaves(&self, space: &Space, mut rest: Cursor) -> Result<Sample> {
        // The directory may be rewritten meanwhile, and the chunks of its old root must stay readable.
        let _pinned = self.store.pin_checkpoint()?;
        let mut sample = Sample::default();
        while !rest.range().is_empty() {
            let (part, is_range_stub): (Cursor, _) = {
                let guard = &epoch::pin();
                let page = self
                    .tree
                    .find_leaf(space, Seek::At(&rest.low), guard)
                    .head
                    .page();
                (
                    rest.range().intersect(page.range()).into(),
                    page.content == Content::Range,
                )
            };
            rest.pass(part.range(), false);
            match self.directory.root(space.id).filter(|_| is_range_stub) {
                Some(root) => {
                    self.sample_chunk(&root, KeyRange::ALL, part.range(), 1.0, &mut sample)?
                }
                None => sample.add(part.range(), 1.0),
            }
        }
        Ok(sample)
    }

    /// Adds the leaves in `wanted` that are under `chunk`, which covers `own` and stands for `weight` chunks.
    fn sample_chunk(
        &self,
        chunk: &Chunk,
        own: KeyRange<'_>,
        wanted: KeyRange<'_>,
        weight: f64,
        sample: &mut Sample,
    ) -> Result<()> {
        let indices = Vec::from_iter(chunk.span(wanted));
        // The children at the ends may be wanted only in part, so they stand for no others.
        let (first, rest) = indices.split_at(indices.len().min(1));
        let (middle, last) = rest.split_at(rest.len().saturating_sub(1));
        let group_len = if chunk.level == 0 {
            1
        } else {
            middle.len().div_ceil(CHUNKS_FOLLOWED).max(1)
        };
        for group in first
            .chunks(1)
            .chain(middle.chunks(group_len))
            .chain(last.chunks(1))
        {
            let (index, weight) = (group[group.len() / 2], weight * group.len() as f64);
            let range = chunk.range(index, own);
            let part = range.range().intersect(wanted);
            let child = match chunk.level.checked_sub(1) {
                Some(level) => self.read_chunk(chunk.child(index), level, range.range())?,
                None => None,
            };
            match child {
                Some(child) => self.sample_chunk(&child, range.range(), part, weight, sample)?,
                None => sample.add(part, weight),
            }
        }
        Ok(())
    }
}
