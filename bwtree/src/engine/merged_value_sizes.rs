//! Refuses merge operands that would make a value larger than [`VALUE_BYTES_MAX`].
//!
//! A leaf's size bounds that of its values, so a value is read only if its leaf is near the limit.
//! Concurrent merges can together exceed the limit. The value is then kept whole, and further
//! growth is refused.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};

use chainleaf_lss::ReadMode;
use chainleaf_lss::codec::Decoder;

use super::Engine;
use super::fetch::block_on;
use super::record::decode_write;
use crate::page::{KeyRange, Op, OpKind, Seek};
use crate::tree::{Content, LaterRangeTombstones, Space, SpaceId, Write, apply, epoch};
use crate::{Error, Result, StorageError, VALUE_BYTES_MAX};

const BUCKETS: usize = 1 << 12;

fn is_at_risk(write: &Write<'_>, batch_bytes: usize) -> bool {
    write.op.kind == OpKind::Merge
        && (batch_bytes > VALUE_BYTES_MAX / 2 || write.space.has_huge_leaf.get().is_some())
}

impl Engine {
    /// Checks `writes`, which come from a batch of `batch_bytes` and have been through
    /// [`Write::arrange`]. They must include all of the batch's range tombstones, and for each key
    /// that they include, all of the batch's writes to that key.
    #[inline]
    pub(super) fn check_merged_value_sizes(
        &self,
        writes: &[Write<'_>],
        batch_bytes: usize,
    ) -> Result<()> {
        if !writes.iter().any(|write| is_at_risk(write, batch_bytes)) {
            return Ok(());
        }
        let range_tombstones: Vec<&Write> = writes
            .iter()
            .filter(|write| write.op.is_range_tombstone())
            .collect();
        let same_key = |a: &Write, b: &Write| a.space.id == b.space.id && a.op.key == b.op.key;
        for history in writes.chunk_by(same_key) {
            let (space, key) = (history[0].space, history[0].op.key);
            let ops = history.iter().map(|write| write.op);
            let ops: Vec<Op> = ops.filter(|op| !op.is_range_tombstone()).collect();
            let added: usize = ops.iter().map(|op| op.value.len()).sum();
            if !history.iter().any(|write| is_at_risk(write, batch_bytes))
                || self.leaf_bytes(space, key).saturating_add(added) <= VALUE_BYTES_MAX
            {
                continue;
            }
            let deletes_key = |write: &&Write| {
                let hits = |range: KeyRange| write.space.id == space.id && range.contains(key);
                write.op.deleted_range().is_some_and(hits)
            };
            let current = self.readable_value(space, key)?;
            let current = current.filter(|_| !range_tombstones.iter().any(deletes_key));
            let merged = apply(space.operator(), key, current.as_deref(), &ops);
            let bytes = merged.ok().flatten().map_or(0, |value| value.len());
            if bytes > VALUE_BYTES_MAX {
                return Err(Error::ValueTooLarge {
                    key: key.to_vec(),
                    bytes,
                });
            }
        }
        Ok(())
    }

    /// [`Self::check_merged_value_sizes`], for a batch that is too large to decode all at once. The bytes that
    /// it adds are summed by a hash of the key, and only the keys with a large sum are decoded.
    pub(super) fn check_merged_value_sizes_in_pieces<'a>(
        &self,
        pieces: &[&'a [u8]],
        find: impl Fn(SpaceId) -> Option<&'a Space>,
    ) -> Result<()> {
        let batch_bytes = pieces.iter().map(|piece| piece.len()).sum();
        let writes = || {
            let decoders = pieces.iter().map(|&piece| Decoder::new(piece));
            let ops = decoders
                .flat_map(|mut fields| std::iter::from_fn(move || decode_write(&mut fields)));
            ops.filter_map(|(id, op)| {
                Some(Write {
                    space: find(id)?,
                    op,
                })
            })
        };
        if !writes().any(|write| is_at_risk(&write, batch_bytes)) {
            return Ok(());
        }
        let bucket = |write: &Write| {
            let mut hasher = DefaultHasher::new();
            (write.space.id, write.op.key).hash(&mut hasher);
            hasher.finish() as usize % BUCKETS
        };
        let mut added = vec![0; BUCKETS];
        writes().for_each(|write| added[bucket(&write)] += write.op.value.len());
        let may_overflow = |write: &Write| {
            let is_huge = write.space.has_huge_leaf.get().is_some();
            write.op.is_range_tombstone() || is_huge || added[bucket(write)] > VALUE_BYTES_MAX / 2
        };
        let mut suspects = writes().filter(may_overflow).collect();
        Write::arrange(&mut suspects, &mut LaterRangeTombstones::default());
        self.check_merged_value_sizes(&suspects, batch_bytes)
    }

    /// A key that cannot be read can still be written, so it counts as having no value.
    fn readable_value(&self, space: &Space, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let own = |value: Cow<[u8]>| value.into_owned();
        match block_on(self.get(space, key, None, ReadMode::Blocking, own)) {
            Err(Error::MergePanicked { .. } | Error::Storage(StorageError::Damaged { .. })) => {
                Ok(None)
            }
            read => read,
        }
    }

    fn leaf_bytes(&self, space: &Space, key: &[u8]) -> usize {
        let guard = &epoch::pin();
        let head = self.tree.find_leaf(space, Seek::At(key), guard).head;
        let may_be_larger = head.page().content == Content::Evicted
            && (!self.runs.is_empty() || space.features.may_be_compressed());
        if head.page().content == Content::Range || may_be_larger {
            usize::MAX
        } else {
            head.content_bytes()
        }
    }
}
