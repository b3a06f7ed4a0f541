//! The rows that a beam search has measured, and has not yet given to the `diskann` crate's candidate list.
//!
//! That list is searched and shifted one element at a time, and most rows that enter it are pushed out again
//! before their turn comes. So each iteration gives it only a beam's worth of rows: the nearest of the frontier.
//! The search expands the same rows in the same order, and ends with the same list.
//!
//! Most rows never leave the frontier, so adding one must be cheap. Rows are kept unsorted in groups of 16, and
//! a heap orders the groups by their nearest rows.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::records::Id;

pub(super) const GROUP_ROWS: usize = 16;

/// Some rows and their distances. A place whose distance is infinite or NaN has no row.
#[derive(Clone, Copy)]
pub(super) struct Group {
    pub distances: [f32; GROUP_ROWS],
    pub ids: [Id; GROUP_ROWS],
}

impl Group {
    const EMPTY: Self = Self {
        distances: [f32::INFINITY; GROUP_ROWS],
        ids: [0; GROUP_ROWS],
    };

    #[inline(always)]
    fn least(&self) -> f32 {
        let lesser = |least: f32, other: f32| if other < least { other } else { least };
        let mut least = [f32::INFINITY; 4];
        for four in self.distances.as_chunks::<4>().0 {
            least = std::array::from_fn(|at| lesser(least[at], four[at]));
        }
        lesser(lesser(least[0], least[2]), lesser(least[1], least[3]))
    }

    /// The first place that has `distance`. There must be one.
    #[inline(always)]
    fn place_of(&self, distance: f32) -> usize {
        let mut places = 0_u32;
        for (place, &other) in self.distances.iter().enumerate() {
            places |= u32::from(other == distance) << place;
        }
        places.trailing_zeros() as usize % GROUP_ROWS
    }

    /// Removes the rows that `is_unwanted` picks, with no branch for each.
    #[inline(always)]
    pub fn remove(&mut self, is_unwanted: impl Fn(Id) -> bool) {
        let mut places = 0;
        for (place, &id) in self.ids.iter().enumerate() {
            places |= u32::from(is_unwanted(id)) << place;
        }
        self.clear(places);
    }

    /// Empties the places whose bits are set. It writes every place, since narrow stores would stall the wide loads
    /// that follow.
    #[inline(always)]
    fn clear(&mut self, places: u32) {
        for (place, distance) in self.distances.iter_mut().enumerate() {
            // With every bit set, a float is NaN.
            let mask = u32::from(places & 1 << place != 0).wrapping_neg();
            *distance = f32::from_bits(distance.to_bits() | mask);
        }
    }
}

/// A group's least distance, in bits that sort as it does, and then the group's number.
type Head = Reverse<u64>;

#[inline(always)]
fn head(least: f32, group: usize) -> Head {
    let bits = least.to_bits();
    let ordered = bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | 1 << 31);
    Reverse(u64::from(ordered) << 32 | group as u64)
}

/// A row that has left the frontier.
#[derive(Clone, Copy)]
pub(super) struct Taken {
    pub id: Id,
    pub distance: f32,
    /// The number of its group. Groups are numbered in the order in which they were added.
    pub group: usize,
}

pub(super) struct Frontier {
    groups: Vec<Group>,
    heads: BinaryHeap<Head>,
    /// The rows that have been added singly, and are not yet in `groups`.
    open: Group,
    open_rows: usize,
}

impl Frontier {
    pub fn new(list_size: usize) -> Self {
        let groups = 3 * list_size.min(1024) + 32;
        Self {
            groups: Vec::with_capacity(groups),
            heads: BinaryHeap::with_capacity(groups),
            open: Group::EMPTY,
            open_rows: 0,
        }
    }

    /// How many groups have been added.
    #[inline]
    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    #[inline(always)]
    pub fn add_group(&mut self, group: Group) {
        let least = group.least();
        if least < f32::INFINITY {
            self.heads.push(head(least, self.groups.len()));
            self.groups.push(group);
        }
    }

    #[inline(always)]
    pub fn add(&mut self, id: Id, distance: f32) {
        self.open.distances[self.open_rows % GROUP_ROWS] = distance;
        self.open.ids[self.open_rows % GROUP_ROWS] = id;
        self.open_rows += 1;
        if self.open_rows == GROUP_ROWS {
            self.close_group();
        }
    }

    /// Makes a group of the rows that have been added singly. They cannot be taken until then.
    #[inline(never)]
    pub fn close_group(&mut self) {
        self.add_group(self.open);
        self.open.distances = Group::EMPTY.distances;
        self.open_rows = 0;
    }

    /// Removes the nearest row.
    #[inline]
    pub fn take_nearest(&mut self) -> Option<Taken> {
        let mut top = self.heads.peek_mut()?;
        let number = top.0 as u32 as usize;
        let group = &mut self.groups[number];
        let distance = group.least();
        let place = group.place_of(distance);
        group.clear(1 << place);
        match group.least() {
            f32::INFINITY => drop(PeekMut::pop(top)),
            least => *top = head(least, number),
        }
        Some(Taken {
            id: group.ids[place],
            distance,
            group: number,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_leave_in_order_of_distance_and_places_with_no_row_never_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let odd = [f32::NAN, f32::INFINITY, f32::NEG_INFINITY, 0.0];
        let distances = Vec::from_iter((0..200).map(|_| f32::from(random.i8(..))).chain(odd));
        let mut frontier = Frontier::new(10);
        distances
            .iter()
            .zip(0..)
            .for_each(|(&distance, id)| frontier.add(id, distance));
        frontier.close_group();
        let mut expected = Vec::from_iter((0..).zip(distances).filter(|row| row.1 < f32::INFINITY));
        expected.sort_by(|a, b| a.1.total_cmp(&b.1));
        let taken = std::iter::from_fn(|| frontier.take_nearest());
        assert_eq!(
            Vec::from_iter(taken.map(|row| (row.id, row.distance))),
            expected
        );
    }

    /// The rows that a beam search expands, and then those in its final list.
    fn search(list_size: usize, beam: usize, holds_back: bool) -> Vec<Id> {
        let (mut frontier, mut list) = (Frontier::new(list_size), Vec::<(f32, Id)>::new());
        let (mut random, mut expanded) = (fastrand::Rng::with_seed(2), Vec::new());
        let mut ids = 0..;
        loop {
            for id in ids.by_ref().take(30) {
                match holds_back {
                    true => frontier.add(id, random.f32()),
                    false => list.push((random.f32(), id)),
                }
            }
            frontier.close_group();
            let nearest = std::iter::from_fn(|| frontier.take_nearest()).take(beam);
            list.extend(nearest.map(|row| (row.distance, row.id)));
            list.sort_by(|a, b| a.0.total_cmp(&b.0));
            list.truncate(list_size);
            let listed = list.iter().map(|row| row.1);
            let next = Vec::from_iter(
                listed
                    .clone()
                    .filter(|id| !expanded.contains(id))
                    .take(beam),
            );
            if next.is_empty() {
                return expanded.into_iter().chain(listed).collect();
            }
            expanded.extend(next);
        }
    }

    #[test]
    fn holding_rows_back_changes_nothing_in_a_search() {
        for (list_size, beam) in [(1, 1), (15, 2), (16, 1), (17, 8), (100, 4)] {
            assert_eq!(
                search(list_size, beam, true),
                search(list_size, beam, false)
            );
        }
    }
}
