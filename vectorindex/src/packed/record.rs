//! The bytes of a packed record. All numbers are little-endian, and W is the width of the index's [`Frame`].
//!
//! | Part | Contents |
//! |---|---|
//! | Header | The number of edges `u16`, and the bytes of an id `u8`, which is 4 or 8 |
//! | Row | A bias `u8`, `step` and `error` `f32`, and W components `i8` |
//! | A group for every 16 edges | 2W bytes of codes, 16 offsets and 16 scales `f32`, and 16 ids |
//!
//! Byte `16 * b + j` of a group's codes has the bits of dimensions `8 * b..8 * b + 8` for the group's edge `j`.
//! That is the order in which FastScan reads them.
//!
//! [`Frame`]: super::Frame

use crate::records::Id;

pub(crate) const GROUP_EDGES: usize = 16;
const HEADER_BYTES: usize = 3;
/// The bytes of a row that precede its components.
pub(super) const ROW_FACTOR_BYTES: usize = 9;
/// An edge's offset and scale.
pub(super) const EDGE_FACTOR_BYTES: usize = 8;
const GROUP_FACTOR_BYTES: usize = GROUP_EDGES * EDGE_FACTOR_BYTES;

/// A row in 8 bits: its point is about `origin + step * components`.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    /// What to add to its squared distances: 1 for a zero vector under the cosine metric, and otherwise 0.
    pub bias: f32,
    pub step: f32,
    /// The distance from the point to its rounded form.
    pub error: f32,
    pub components: &'a [u8],
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[bias, a, b, c, d, e, f, g, h], components) = bytes.split_first_chunk()?;
        Some(Self {
            bias: bias.into(),
            step: f32::from_le_bytes([a, b, c, d]),
            error: f32::from_le_bytes([e, f, g, h]),
            components,
        })
    }
}

/// Up to 16 edges. Unused places have an infinite offset.
#[derive(Clone, Copy)]
pub(super) struct Group<'a> {
    pub codes: &'a [[u8; 64]],
    pub offsets: &'a [u8; 64],
    pub scales: &'a [u8; 64],
}

/// A record, split into its parts.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(super) row: Row<'a>,
    edges: usize,
    id_bytes: usize,
    groups: &'a [u8],
}

fn group_bytes(width: usize, id_bytes: usize) -> usize {
    2 * width + GROUP_FACTOR_BYTES + GROUP_EDGES * id_bytes
}

impl<'a> Record<'a> {
    /// The size of a record with this many `edges`, whose ids are below 2³².
    pub fn bytes_for(width: usize, edges: usize) -> usize {
        HEADER_BYTES
            + ROW_FACTOR_BYTES
            + width
            + edges.div_ceil(GROUP_EDGES) * group_bytes(width, 4)
    }

    /// Returns `None` if `bytes` is not a record of this `width`.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8], width: usize) -> Option<Self> {
        let (&[low, high, id_bytes @ (4 | 8)], rest) = bytes.split_first_chunk()? else {
            return None;
        };
        let (row, groups) = rest.split_at_checked(ROW_FACTOR_BYTES + width)?;
        let edges = usize::from(u16::from_le_bytes([low, high]));
        let id_bytes = usize::from(id_bytes);
        let is_whole = groups.len() == edges.div_ceil(GROUP_EDGES) * group_bytes(width, id_bytes);
        is_whole.then_some(Self {
            row: Row::parse(row)?,
            edges,
            id_bytes,
            groups,
        })
    }

    #[inline(always)]
    fn group_at(self, group: usize) -> &'a [u8] {
        &self.groups[group * group_bytes(self.row.components.len(), self.id_bytes)..]
    }

    #[inline(always)]
    pub(super) fn groups(self) -> impl Iterator<Item = Group<'a>> {
        (0..self.edges.div_ceil(GROUP_EDGES)).map(move |group| {
            let blocks = self.group_at(group).as_chunks().0;
            let (codes, factors) = blocks.split_at(2 * self.row.components.len() / 64);
            Group {
                codes,
                offsets: &factors[0],
                scales: &factors[1],
            }
        })
    }

    /// The rows that the edges of one group lead to. Unused places have any id.
    #[inline(always)]
    pub fn ids_of_group(self, group: usize) -> [Id; GROUP_EDGES] {
        let ids_at = 2 * self.row.components.len() + GROUP_FACTOR_BYTES;
        let ids = &self.group_at(group)[ids_at..];
        if self.id_bytes == 4 {
            let ids = &ids.as_chunks().0[..GROUP_EDGES];
            return std::array::from_fn(|at| u32::from_le_bytes(ids[at]).into());
        }
        std::array::from_fn(|at| u64::from_le_bytes(ids.as_chunks().0[at]))
    }

    pub fn ids(self) -> impl Iterator<Item = Id> {
        let groups = 0..self.edges.div_ceil(GROUP_EDGES);
        groups
            .flat_map(move |group| self.ids_of_group(group))
            .take(self.edges)
    }
}

/// Sets `out` to the record of an encoded `row`, whose edges lead to `ids`. `edge` gives each encoded edge:
/// its offset, its scale and its code.
pub(super) fn assemble<'a>(
    row: &[u8],
    ids: &[Id],
    edge: impl Fn(usize) -> &'a [u8],
    out: &mut Vec<u8>,
) {
    let width = row.len() - ROW_FACTOR_BYTES;
    let id_bytes = if ids.iter().all(|&id| id >> 32 == 0) {
        4
    } else {
        8
    };
    out.clear();
    out.extend((ids.len() as u16).to_le_bytes());
    out.push(id_bytes as u8);
    out.extend_from_slice(row);
    for (number, ids) in ids.chunks(GROUP_EDGES).enumerate() {
        let start = out.len();
        out.resize(start + group_bytes(width, id_bytes), 0);
        let (codes, rest) = out[start..].split_at_mut(2 * width);
        let (factors, id_places) = rest.split_at_mut(GROUP_FACTOR_BYTES);
        let (offsets, scales) = factors.as_chunks_mut::<4>().0.split_at_mut(GROUP_EDGES);
        offsets.fill(f32::INFINITY.to_le_bytes());
        for (place, id) in ids.iter().enumerate() {
            let (factors, code) = edge(number * GROUP_EDGES + place).split_at(EDGE_FACTOR_BYTES);
            offsets[place].copy_from_slice(&factors[..4]);
            scales[place].copy_from_slice(&factors[4..]);
            for (bytes, &byte) in codes.as_chunks_mut::<GROUP_EDGES>().0.iter_mut().zip(code) {
                bytes[place] = byte;
            }
            id_places[place * id_bytes..][..id_bytes]
                .copy_from_slice(&id.to_le_bytes()[..id_bytes]);
        }
    }
}
