//! A row's adjacency list, and the merge operator that appends edges to it without a read.
//!
//! The stored bytes are, in order:
//!
//! 1. One byte: the width of an id, from 1 to 8 bytes.
//! 2. One byte: twice the number of children, plus 1 if there is a parent.
//! 3. The ids of the parent, the children and the neighbours, little-endian.
//!
//! A merge operand has the same form, with no parent.

use chainleaf_bwtree::MergeOperator;

use super::Id;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Adjacency {
    /// The edges that the graph algorithms choose and prune.
    pub neighbours: Vec<Id>,
    /// The row's children in the [reachability tree](crate::graph::reachability). These edges are
    /// never pruned, so every row keeps an incoming edge.
    pub children: Vec<Id>,
    /// The row's parent in the reachability tree. Searches do not follow it.
    pub parent: Option<Id>,
}

/// A stored adjacency list, split into its sections but not decoded.
#[derive(Clone, Copy)]
struct Parts<'a> {
    width: usize,
    parent: &'a [u8],
    /// The children, and then the neighbours.
    edges: &'a [u8],
    children_bytes: usize,
}

impl<'a> Parts<'a> {
    #[inline]
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[width @ 1..=8, counts], bytes) = bytes.split_first_chunk()? else {
            return None;
        };
        let (width, counts) = (usize::from(width), usize::from(counts));
        let (parent, edges) = bytes.split_at_checked(width * (counts & 1))?;
        let children_bytes = width * (counts / 2);
        let is_whole =
            children_bytes <= edges.len() && (edges.len() as u32).is_multiple_of(width as u32);
        is_whole.then_some(Self {
            width,
            parent,
            edges,
            children_bytes,
        })
    }

    /// Appends each id in `bytes` to `ids`.
    #[inline(always)]
    fn decode(self, bytes: &[u8], ids: &mut Vec<Id>) {
        match self.width {
            2 => ids.extend(bytes.as_chunks::<2>().0.iter().map(|id| decode_id(id))),
            3 => ids.extend(bytes.as_chunks::<3>().0.iter().map(|id| decode_id(id))),
            4 => ids.extend(bytes.as_chunks::<4>().0.iter().map(|id| decode_id(id))),
            width => ids.extend(bytes.chunks_exact(width).map(decode_id)),
        }
    }

    fn collect(self, bytes: &[u8], spare_capacity: usize) -> Vec<Id> {
        let mut ids = Vec::with_capacity(bytes.len() / self.width + spare_capacity);
        self.decode(bytes, &mut ids);
        ids
    }
}

#[inline(always)]
fn decode_id(bytes: &[u8]) -> Id {
    let mut all = [0; size_of::<Id>()];
    all[..bytes.len()].copy_from_slice(bytes);
    Id::from_le_bytes(all)
}

fn add_new(edges: &mut Vec<Id>, ids: &[Id]) {
    for id in ids {
        if !edges.contains(id) {
            edges.push(*id);
        }
    }
}

impl Adjacency {
    /// Appends the target of each edge in `bytes` to `targets`. A row that is both a child and a
    /// neighbour comes twice. Returns the number of neighbours, or `None` if `bytes` is malformed.
    #[inline(always)]
    pub fn decode_targets(bytes: &[u8], targets: &mut Vec<Id>) -> Option<usize> {
        let parts = Parts::parse(bytes)?;
        parts.decode(parts.edges, targets);
        Some(((parts.edges.len() - parts.children_bytes) as u32 / parts.width as u32) as usize)
    }

    /// The number of children in `bytes`, or `None` if that is malformed.
    pub fn count_children(bytes: &[u8]) -> Option<usize> {
        Parts::parse(bytes).map(|parts| parts.children_bytes / parts.width)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let parts = Parts::parse(bytes)?;
        let (children, neighbours) = parts.edges.split_at(parts.children_bytes);
        Some(Self {
            children: parts.collect(children, 0),
            neighbours: parts.collect(neighbours, 4),
            parent: (!parts.parent.is_empty()).then(|| decode_id(parts.parent)),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        Self::encode_parts(self.parent, &self.children, &self.neighbours, &mut bytes);
        bytes
    }

    /// Sets `bytes` to the encoding of an adjacency list with these parts.
    pub fn encode_parts(
        parent: Option<Id>,
        children: &[Id],
        neighbours: &[Id],
        bytes: &mut Vec<u8>,
    ) {
        // The count has 7 bits, and a row has far fewer children than that allows. Any excess would
        // be read back as neighbours.
        let counts = 2 * children.len().min(127) as u8 + u8::from(parent.is_some());
        let ids = || parent.iter().chain(children).chain(neighbours);
        let width = ids().fold(1, |all, id| all | id).ilog2() as usize / 8 + 1;
        bytes.clear();
        bytes.reserve(10 + width * ids().count());
        bytes.extend([width as u8, counts]);
        ids().for_each(|id| {
            bytes.extend_from_slice(&id.to_le_bytes());
            bytes.truncate(bytes.len() - (8 - width));
        });
    }

    /// Adds those edges of `other` that are new.
    pub fn extend(&mut self, other: &Self) {
        add_new(&mut self.neighbours, &other.neighbours);
        add_new(&mut self.children, &other.children);
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.children.iter().chain(&self.neighbours).copied()
    }

    /// [`Self::ids`], with a row that is both a child and a neighbour only once.
    pub fn distinct_ids(&self) -> impl Iterator<Item = Id> {
        let children = self
            .children
            .iter()
            .filter(|id| !self.neighbours.contains(id));
        self.neighbours.iter().chain(children).copied()
    }

    /// Removes the edges to rows that are `gone`, and returns whether there were any.
    pub fn remove(&mut self, gone: impl Fn(Id) -> bool) -> bool {
        let before = self.ids().count();
        self.neighbours.retain(|&id| !gone(id));
        self.children.retain(|&id| !gone(id));
        self.ids().count() < before
    }
}

/// The fast path of the merge operator, which appends without encoding the adjacency list again. Returns
/// `None` if an operand has children, or ids wider than those of the list.
fn append_in_place(adjacency: &[u8], operands: &[&[u8]]) -> Option<Vec<u8>> {
    let old = Parts::parse(adjacency)?;
    let mut known = old.collect(&old.edges[old.children_bytes..], 4 * operands.len());
    let mut merged = Vec::with_capacity(adjacency.len() + 4 * old.width * operands.len());
    merged.extend_from_slice(adjacency);
    for operand in operands {
        let new = Parts::parse(operand)
            .filter(|new| new.children_bytes == 0 && new.width <= old.width)?;
        for id in new.edges.chunks_exact(new.width).map(decode_id) {
            if !known.contains(&id) {
                known.push(id);
                merged.extend_from_slice(&id.to_le_bytes()[..old.width]);
            }
        }
    }
    Some(merged)
}

/// The merge operator for adjacency lists. It appends the edges that a list does not have yet.
#[derive(Clone, Copy)]
pub(crate) struct EdgeUnion;

impl MergeOperator for EdgeUnion {
    fn name(&self) -> &str {
        "chainleaf.edges"
    }

    fn merge(&self, _: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        existing
            .and_then(|adjacency| append_in_place(adjacency, operands))
            .unwrap_or_else(|| {
                let mut adjacency = existing.and_then(Adjacency::decode).unwrap_or_default();
                for operand in operands
                    .iter()
                    .filter_map(|operand| Adjacency::decode(operand))
                {
                    adjacency.extend(&operand);
                }
                adjacency.encode()
            })
    }

    fn accepts(&self, operand: &[u8]) -> bool {
        Parts::parse(operand).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_of_every_width_come_back() {
        for id in (0..64).map(|bit| 1 << bit).chain([0, Id::MAX]) {
            let adjacency = Adjacency {
                neighbours: vec![3, id],
                children: vec![id],
                parent: Some(id / 2).filter(|&id| id != 8),
            };
            assert_eq!(Adjacency::decode(&adjacency.encode()), Some(adjacency));
        }
    }

    #[test]
    fn a_merge_drops_duplicates_and_accepts_overfull_lists() {
        let adjacency = |ids: std::ops::Range<Id>| Adjacency {
            children: vec![7],
            neighbours: ids.collect(),
            parent: None,
        };
        let [old, first, second] = [0..200, 150..600, 0..700].map(|ids| adjacency(ids).encode());
        assert_eq!(
            EdgeUnion.merge(b"", Some(&old), &[&first, &second, &first]),
            adjacency(0..700).encode()
        );
    }

    #[test]
    fn a_merge_gives_the_same_bytes_whichever_way_it_takes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut ids = |most: usize| {
                Vec::from_iter(
                    (0..random.usize(..=most))
                        .map(|_| random.u64(1..4) << (random.u8(..20) / 6 * 8)),
                )
            };
            let [mut adjacency, a, b] = [(); 3].map(|()| Adjacency {
                neighbours: ids(3),
                children: ids(1),
                parent: None,
            });
            let merged =
                EdgeUnion.merge(b"", Some(&adjacency.encode()), &[&a.encode(), &b.encode()]);
            adjacency.extend(&a);
            adjacency.extend(&b);
            assert_eq!(merged, adjacency.encode());
        }
    }

    #[test]
    fn malformed_adjacency_lists_are_refused() {
        for bytes in [
            &[][..],
            &[1],
            &[0, 0],
            &[9, 0],
            &[2, 0, 1],
            &[1, 4, 5],
            &[1, 1],
        ] {
            assert!(!EdgeUnion.accepts(bytes), "{bytes:?}");
        }
    }
}
