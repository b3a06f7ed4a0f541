//! A row's edges, and the merge that appends to them without reading them.
//!
//! The bytes are: the width of an id (1 to 8); twice the number of wards, plus one if there is a
//! guardian; the guardian; the wards; the neighbours. Ids are little-endian. An operand has the
//! same form, with no guardian.

use chainleaf_bwtree::MergeOperator;

use super::Id;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Adjacency {
    /// The edges that the graph algorithms choose and prune.
    pub neighbours: Vec<Id>,
    /// Edges that are never pruned, so that every row keeps a way in.
    pub wards: Vec<Id>,
    /// The row that has this one as a ward. It is no edge.
    pub guardian: Option<Id>,
}

/// Calls `visit` with each edge in `bytes`, wards first. Returns how many were wards, and the
/// guardian's bytes.
#[inline]
fn read(bytes: &[u8], mut visit: impl FnMut(Id)) -> Option<(usize, &[u8])> {
    #[inline]
    fn ids<const WIDTH: usize>(bytes: &[u8], visit: &mut impl FnMut(Id)) -> Option<usize> {
        let (ids, []) = bytes.as_chunks::<WIDTH>() else {
            return None;
        };
        for id in ids {
            let mut whole = [0; 8];
            whole[..WIDTH].copy_from_slice(id);
            visit(Id::from_le_bytes(whole));
        }
        Some(ids.len())
    }
    let (&[width, counts], bytes) = bytes.split_first_chunk()?;
    let (guardian, bytes) = bytes.split_at_checked(usize::from(width * (counts & 1)))?;
    let count = match width {
        1 => ids::<1>(bytes, &mut visit),
        2 => ids::<2>(bytes, &mut visit),
        3 => ids::<3>(bytes, &mut visit),
        4 => ids::<4>(bytes, &mut visit),
        5 => ids::<5>(bytes, &mut visit),
        6 => ids::<6>(bytes, &mut visit),
        7 => ids::<7>(bytes, &mut visit),
        8 => ids::<8>(bytes, &mut visit),
        _ => None,
    }?;
    Some((usize::from(counts / 2), guardian)).filter(|&(wards, _)| wards <= count)
}

fn add_new(list: &mut Vec<Id>, ids: &[Id]) {
    for id in ids {
        if !list.contains(id) {
            list.push(*id);
        }
    }
}

impl Adjacency {
    /// Calls `visit` with the far end of each edge in `bytes`. One may come twice.
    #[inline]
    pub fn visit(bytes: &[u8], visit: impl FnMut(Id)) -> Option<()> {
        read(bytes, visit).map(drop)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut neighbours = Vec::with_capacity(bytes.len() / 2 + 4);
        let (wards, guardian) = read(bytes, |id| neighbours.push(id))?;
        let guardian = guardian
            .iter()
            .rev()
            .map(|&byte| Id::from(byte))
            .reduce(|id, byte| id << 8 | byte);
        Some(Self {
            wards: neighbours.drain(..wards).collect(),
            neighbours,
            guardian,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        // A row has only a few wards. Were there more than fit, the rest would be neighbours.
        let counts = 2 * self.wards.len().min(127) as u8 + u8::from(self.guardian.is_some());
        let ids = || self.guardian.into_iter().chain(self.ids());
        let width = ids().fold(1, |all, id| all | id).ilog2() as usize / 8 + 1;
        let mut bytes = Vec::with_capacity(10 + width * ids().count());
        bytes.extend([width as u8, counts]);
        for id in ids() {
            bytes.extend_from_slice(&id.to_le_bytes());
            bytes.truncate(bytes.len() - (8 - width));
        }
        bytes
    }

    /// Adds those edges of `other` that are new.
    pub fn extend(&mut self, other: &Self) {
        add_new(&mut self.neighbours, &other.neighbours);
        add_new(&mut self.wards, &other.wards);
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.wards.iter().chain(&self.neighbours).copied()
    }

    /// Removes the edges to rows that are `gone`, and says whether there were any.
    pub fn remove(&mut self, gone: impl Fn(Id) -> bool) -> bool {
        let before = self.ids().count();
        self.neighbours.retain(|&id| !gone(id));
        self.wards.retain(|&id| !gone(id));
        self.ids().count() < before
    }
}

/// Appends the edges that a list does not have yet.
pub(super) struct Union;

impl MergeOperator for Union {
    fn name(&self) -> &str {
        "chainleaf.edges"
    }

    fn merge(&self, _: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        let mut list = existing.and_then(Adjacency::decode).unwrap_or_default();
        for operand in operands
            .iter()
            .filter_map(|operand| Adjacency::decode(operand))
        {
            list.extend(&operand);
        }
        list.encode()
    }

    fn accepts(&self, operand: &[u8]) -> bool {
        Adjacency::visit(operand, |_| {}).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_of_every_width_come_back() {
        for id in (0..64).map(|bit| 1 << bit).chain([0, Id::MAX]) {
            let list = Adjacency {
                neighbours: vec![3, id],
                wards: vec![id],
                guardian: Some(id / 2).filter(|&id| id != 8),
            };
            assert_eq!(Adjacency::decode(&list.encode()), Some(list));
        }
    }

    #[test]
    fn a_merge_drops_duplicates_and_accepts_overfull_lists() {
        let list = |ids: std::ops::Range<Id>| Adjacency {
            wards: vec![7],
            neighbours: ids.collect(),
            guardian: None,
        };
        let [old, first, second] = [0..200, 150..600, 0..700].map(|ids| list(ids).encode());
        assert_eq!(
            Union.merge(b"", Some(&old), &[&first, &second, &first]),
            list(0..700).encode()
        );
    }

    #[test]
    fn malformed_lists_are_refused() {
        for bytes in [
            &[][..],
            &[1],
            &[0, 0],
            &[9, 0],
            &[2, 0, 1],
            &[1, 4, 5],
            &[1, 1],
        ] {
            assert!(!Union.accepts(bytes), "{bytes:?}");
        }
    }
}
