//! The root of a checkpoint: the keyspaces, and the chunks of each one's directory of leaves.
//!
//! Opening reads the root alone, and a checkpoint writes only the chunks that changed.

use chainleaf_lss::PageAddress;
use chainleaf_lss::codec::{Decoder, Encoder};

use super::catalog::Definition;
use crate::FENCE_BYTES_MAX;
use crate::page::KeyRange;

/// A page that lists consecutive leaves, from `low` up to the next chunk's.
#[derive(Clone, Debug)]
pub(super) struct Chunk {
    pub low: Vec<u8>,
    pub address: PageAddress,
    /// Whether a leaf in its range has been written since it was.
    pub changed: bool,
}

/// The range of each of a keyspace's `chunks`.
pub(super) fn chunk_ranges(chunks: &[Chunk]) -> impl Iterator<Item = (&Chunk, KeyRange<'_>)> {
    chunks.iter().enumerate().map(|(index, chunk)| {
        let high = chunks.get(index + 1).map(|next| &next.low[..]);
        (
            chunk,
            KeyRange {
                low: &chunk.low,
                high,
            },
        )
    })
}

#[derive(Debug)]
pub(super) struct RootEntry {
    pub definition: Definition,
    pub has_huge_leaf: bool,
    pub chunks: Vec<Chunk>,
}

#[derive(Debug, Default)]
pub(super) struct Root {
    pub next_id: u32,
    pub keyspaces: Vec<RootEntry>,
}

impl Root {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u32(self.next_id);
        for RootEntry {
            definition,
            has_huge_leaf,
            chunks,
        } in &self.keyspaces
        {
            definition.encode(&mut out);
            out.push((*has_huge_leaf).into());
            out.put_u32(chunks.len() as u32);
            for chunk in chunks {
                out.put_sized(&chunk.low);
                out.extend(chunk.address.to_bytes());
            }
        }
        out
    }

    /// A new store's root is no bytes at all.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::default());
        }
        let mut fields = Decoder::new(bytes);
        let mut root = Self {
            next_id: fields.u32()?,
            keyspaces: Vec::new(),
        };
        while !fields.is_empty() {
            let (definition, has_huge_leaf) = (Definition::decode(&mut fields)?, fields.u8()? != 0);
            let chunks = (0..fields.u32()?).map(|_| {
                let low = fields
                    .sized()
                    .filter(|low| low.len() <= FENCE_BYTES_MAX)?
                    .to_vec();
                Some(Chunk {
                    low,
                    address: PageAddress::decode(&mut fields)?,
                    changed: false,
                })
            });
            let chunks: Vec<Chunk> = chunks.collect::<Option<_>>()?;
            let is_sound = chunks.first()?.low.is_empty()
                && chunks.is_sorted_by(|left, right| left.low < right.low)
                && root
                    .keyspaces
                    .last()
                    .is_none_or(|last| last.definition.id < definition.id)
                && definition.id.0 < root.next_id;
            root.keyspaces.push(is_sound.then_some(RootEntry {
                definition,
                has_huge_leaf,
                chunks,
            })?);
        }
        Some(root)
    }
}
