//! The rows that take part in a wave, numbered from 0 in order of id.

use roaring::RoaringTreemap;

use crate::quantizer::splitmix64;
use crate::records::Id;

/// A row's position among the members of a wave.
pub(super) type Row = u32;

/// Each level of the graph has 1 in 2 to this power of the rows of the level below.
const LEVEL_BITS: u32 = 4;
pub(super) const LEVELS: usize = 8;

/// What the builder knows of one row, in one byte.
#[derive(Clone, Copy)]
pub(super) struct Traits(u8);

impl Traits {
    const LEVEL: u8 = LEVELS as u8 - 1;
    /// It is in the link queue, and not yet in the graph.
    pub const NEW: u8 = 1 << 3;
    /// It has no code, because it has been deleted.
    pub const DELETED: u8 = 1 << 4;
    /// Another row has the same code, and stands for both as a neighbour.
    pub const COPY: u8 = 1 << 5;
    /// It has too many children in the reachability tree to be given more.
    pub const CROWDED: u8 = 1 << 6;

    pub fn has(self, any_of: u8) -> bool {
        self.0 & any_of != 0
    }

    pub fn add(&mut self, flags: u8) {
        self.0 |= flags;
    }

    /// Whether the wave gives it an adjacency list.
    pub fn is_linked_now(self) -> bool {
        self.has(Self::NEW) && !self.has(Self::DELETED)
    }

    pub fn level(self) -> usize {
        usize::from(self.0 & Self::LEVEL)
    }
}

pub(super) struct Members {
    /// The first id and the first row of each run of consecutive ids.
    runs: Vec<(Id, Row)>,
    pub traits: Vec<Traits>,
}

impl Members {
    /// The memory that each run of consecutive ids takes.
    pub const RUN_BYTES: usize = size_of::<(Id, Row)>();

    /// The first id and the first row of each run of consecutive `ids`.
    pub fn runs_of(ids: &RoaringTreemap) -> impl Iterator<Item = (Id, Row)> {
        let mut next = None;
        ids.iter()
            .zip(0..)
            .filter(move |&(id, _)| std::mem::replace(&mut next, id.checked_add(1)) != Some(id))
    }

    /// The rows whose ids hash lowest are on the highest levels, and those are the entry points.
    pub fn new(ids: &RoaringTreemap) -> Self {
        let level = |id| (splitmix64(id).leading_zeros() / LEVEL_BITS).min(LEVELS as u32 - 1);
        let mut runs: Vec<_> = Self::runs_of(ids).collect();
        runs.shrink_to_fit();
        Self {
            runs,
            traits: ids.iter().map(|id| Traits(level(id) as u8)).collect(),
        }
    }

    pub fn count(&self) -> Row {
        self.traits.len() as Row
    }

    #[inline]
    pub fn traits(&self, row: Row) -> Traits {
        self.traits[row as usize]
    }

    #[inline]
    pub fn id(&self, row: Row) -> Id {
        let (id, first) = self.runs[self.runs.partition_point(|&(_, first)| first <= row) - 1];
        id + Id::from(row - first)
    }

    #[inline]
    pub fn row(&self, id: Id) -> Option<Row> {
        let after = self.runs.partition_point(|&(first, _)| first <= id);
        let (first_id, first) = self.runs[after.checked_sub(1)?];
        let end = self.runs.get(after).map_or(self.count(), |&(_, next)| next);
        (id - first_id < Id::from(end - first)).then(|| first + (id - first_id) as Row)
    }

    /// A row's place in an order that every parent in the reachability tree precedes its children in.
    /// Rows that are in the graph already come first, and copies last.
    #[inline]
    pub fn seniority(&self, row: Row) -> (bool, bool, u64) {
        let traits = self.traits(row);
        (
            traits.has(Traits::NEW),
            traits.has(Traits::COPY),
            splitmix64(self.id(row)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_and_ids_convert_both_ways() {
        let ids = RoaringTreemap::from([0, 1, 2, 7, 9, 10, 1 << 40, Id::MAX - 1, Id::MAX]);
        let members = Members::new(&ids);
        for (id, row) in ids.iter().zip(0..) {
            assert_eq!((members.id(row), members.row(id)), (id, Some(row)));
        }
        assert_eq!(
            [3, 8, 11, (1 << 40) + 1].map(|id| members.row(id)),
            [None; 4]
        );
        assert_eq!(members.runs.len(), 5);
    }
}
