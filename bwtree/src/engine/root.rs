//! The root of a checkpoint: the keyspaces, and the top chunk of each one's directory.
//!
//! A root of format 2 starts with 4 zero bytes. In format 1 those would be a `next_id` of zero,
//! which no keyspace can follow. So the root itself shows which layout it has, and raising a
//! store's format version does not need to rewrite it.

use std::sync::Arc;

use chainleaf_lss::codec::{Decoder, Encoder};
use chainleaf_lss::{Format, PageAddress, SequenceNumber};

use super::catalog::Definition;
use crate::FENCE_BYTES_MAX;
use crate::delta_runs::DeltaRun;
use crate::directory::{Chunk, Entry, Losses};
use crate::page::{KeyRange, Stored};

const FORMAT_2_MARK: [u8; 4] = [0; 4];
/// The flags of a root of format 2.
const HAS_LEAKED: u8 = 1;
const LISTS_RUNS: u8 = 2;

#[derive(Debug)]
pub(super) struct RootEntry {
    pub definition: Definition,
    pub has_huge_leaf: bool,
    pub chunk: Arc<Chunk>,
    pub losses: Losses,
    pub runs: Vec<Arc<DeltaRun>>,
}

#[derive(Debug, Default)]
pub(super) struct Root {
    pub next_id: u32,
    /// Whether the table of segments may count unreachable pages as live, because the chunk that
    /// pointed to them was damaged.
    pub has_leaked: bool,
    pub keyspaces: Vec<RootEntry>,
}

fn fence<'a>(fields: &mut Decoder<'a>) -> Option<&'a [u8]> {
    fields
        .sized()
        .filter(|fence| fence.len() <= FENCE_BYTES_MAX)
}

impl Root {
    pub fn format_needed(&self) -> Format {
        let fits_format_1 = |entry: &RootEntry| {
            entry.chunk.level == 1
                && entry.losses.is_empty()
                && entry.runs.is_empty()
                && !entry.chunk.has_long_prefix(&[])
        };
        match !self.has_leaked && self.keyspaces.iter().all(fits_format_1) {
            true => Format::V1,
            false => Format::V2,
        }
    }

    pub fn encode(&self, format: Format) -> Vec<u8> {
        let (mut out, mut chunk_bytes) = (Vec::new(), Vec::new());
        let lists_runs = self.keyspaces.iter().any(|entry| !entry.runs.is_empty());
        if format > Format::V1 {
            out.extend(FORMAT_2_MARK);
            out.push(
                (u8::from(self.has_leaked) * HAS_LEAKED) | (u8::from(lists_runs) * LISTS_RUNS),
            );
        }
        out.put_u32(self.next_id);
        for entry in &self.keyspaces {
            entry.definition.encode(&mut out);
            out.push(entry.has_huge_leaf.into());
            if format == Format::V1 {
                out.put_u32(entry.chunk.len() as u32);
                for index in 0..entry.chunk.len() {
                    out.put_sized(&entry.chunk.low(index, KeyRange::ALL));
                    out.extend(entry.chunk.child(index).to_bytes());
                }
                continue;
            }
            entry.chunk.encode(format, &[], &mut chunk_bytes);
            out.push(entry.chunk.level);
            out.put_sized(&chunk_bytes);
            out.put_u32(entry.losses.iter().len() as u32);
            for (range, page) in entry.losses.iter() {
                out.put_sized(range.low);
                out.put_sized(range.high_fence());
                out.extend(page.to_bytes());
            }
            if lists_runs {
                out.put_u32(entry.runs.len() as u32);
                entry.runs.iter().for_each(|run| run.encode(&mut out));
            }
        }
        out
    }

    /// A new store's root is no bytes at all.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::default());
        }
        let marked = bytes
            .strip_prefix(&FORMAT_2_MARK)
            .filter(|rest| !rest.is_empty());
        let mut fields = Decoder::new(marked.unwrap_or(bytes));
        let flags = marked.map_or(Some(0), |_| fields.u8())?;
        let mut root = Self {
            has_leaked: flags & HAS_LEAKED != 0,
            next_id: fields.u32()?,
            keyspaces: Vec::new(),
        };
        while !fields.is_empty() {
            let (definition, has_huge_leaf) = (Definition::decode(&mut fields)?, fields.u8()? != 0);
            let (chunk, losses) = match marked {
                Some(_) => Self::decode_directory(&mut fields)?,
                None => (Self::decode_flat_directory(&mut fields)?, Losses::default()),
            };
            let runs = match flags & LISTS_RUNS {
                0 => Vec::new(),
                _ => Self::decode_runs(&mut fields)?,
            };
            let last = root.keyspaces.last();
            let is_sound = last.is_none_or(|last| last.definition.id < definition.id)
                && definition.id.0 < root.next_id;
            root.keyspaces.push(is_sound.then_some(RootEntry {
                definition,
                has_huge_leaf,
                chunk: Arc::new(chunk),
                losses,
                runs,
            })?);
        }
        Some(root)
    }

    fn decode_directory(fields: &mut Decoder<'_>) -> Option<(Chunk, Losses)> {
        let level = fields.u8().filter(|&level| level > 0)?;
        let chunk = Chunk::decode(fields.sized()?, level, KeyRange::ALL)?;
        let mut losses = Losses::default();
        for _ in 0..fields.u32()? {
            let range = KeyRange::from_fences(fence(fields)?, fence(fields)?);
            let page = PageAddress::decode(fields).filter(|_| !range.is_empty())?;
            losses.set(range, page);
        }
        Some((chunk, losses))
    }

    fn decode_runs(fields: &mut Decoder<'_>) -> Option<Vec<Arc<DeltaRun>>> {
        let runs = (0..fields.u32()?).map(|_| {
            let range = KeyRange::from_fences(fence(fields)?, fence(fields)?);
            let run = DeltaRun::decode(range, fields)?;
            (range.high.is_some() && !range.is_empty()).then(|| Arc::new(run))
        });
        runs.collect()
    }

    fn decode_flat_directory(fields: &mut Decoder<'_>) -> Option<Chunk> {
        let entries = (0..fields.u32()?).map(|_| {
            let low = fence(fields)?;
            let stored = Stored::whole(SequenceNumber::ZERO, PageAddress::decode(fields)?);
            Some(Entry::new(low, &stored))
        });
        let entries: Vec<Entry> = entries.collect::<Option<_>>()?;
        let is_sound = entries.first()?.low.is_empty()
            && entries.is_sorted_by(|left, right| left.low < right.low);
        is_sound.then(|| Chunk::new(1, &entries))
    }
}
