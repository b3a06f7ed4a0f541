//! The set of rows that a beam search has visited.
//!
//! Whether an edge leads to an unvisited row is unpredictable, so the test is branch-free. Ids are
//! mostly small and dense, so the set is a bitmap, which each thread reuses from one search to the
//! next.

use std::cell::Cell;

use rustc_hash::FxHashSet;

use crate::records::Id;

/// Ids below this go in the bitmap, which therefore takes up to 4 MiB for each thread. Larger ids
/// go in a hash set.
const BITS_MAX: Id = 1 << 25;

thread_local! {
    /// This thread's bitmap while no search is using it. Every bit is zero.
    static SPARE: Cell<Vec<u64>> = const { Cell::new(Vec::new()) };
}

pub(super) struct Visited {
    bits: Vec<u64>,
    large: FxHashSet<Id>,
    in_order: Vec<Id>,
    taken: usize,
}

/// Returns whether the bit of `id` was clear.
#[inline(always)]
fn set_bit(word: &mut u64, id: Id) -> bool {
    let was_clear = *word >> (id % 64) & 1 == 0;
    *word |= 1 << (id % 64);
    was_clear
}

impl Visited {
    pub fn with_capacity(rows: usize) -> Self {
        Self {
            bits: SPARE.try_with(Cell::take).unwrap_or_default(),
            large: FxHashSet::default(),
            in_order: Vec::with_capacity(rows),
            taken: 0,
        }
    }

    #[inline(always)]
    pub fn insert(&mut self, id: Id) {
        self.insert_all(&[id]);
    }

    #[inline(always)]
    pub fn insert_all(&mut self, ids: &[Id]) {
        let start = self.in_order.len();
        self.in_order.extend_from_slice(ids);
        let mut end = start;
        for &id in ids {
            let word = usize::try_from(id / 64)
                .ok()
                .and_then(|at| self.bits.get_mut(at));
            let is_new = match word {
                Some(word) => set_bit(word, id),
                None => self.insert_beyond(id),
            };
            self.in_order[end] = id;
            end += usize::from(is_new);
        }
        self.in_order.truncate(end);
    }

    #[inline(always)]
    pub fn contains(&self, id: Id) -> bool {
        match usize::try_from(id / 64)
            .ok()
            .and_then(|at| self.bits.get(at))
        {
            Some(word) => word >> (id % 64) & 1 == 1,
            None => id >= BITS_MAX && self.large.contains(&id),
        }
    }

    /// Returns whether `id` is new.
    #[cold]
    fn insert_beyond(&mut self, id: Id) -> bool {
        if id >= BITS_MAX {
            return self.large.insert(id);
        }
        self.bits
            .resize((id as usize / 64 + 1).next_power_of_two(), 0);
        set_bit(&mut self.bits[id as usize / 64], id)
    }

    /// The rows that have been visited for the first time since the last call.
    #[inline]
    pub fn take_new(&mut self) -> &[Id] {
        &self.in_order[std::mem::replace(&mut self.taken, self.in_order.len())..]
    }
}

impl Drop for Visited {
    fn drop(&mut self) {
        for id in self.in_order.iter().filter(|&&id| id < BITS_MAX) {
            self.bits[*id as usize / 64] = 0;
        }
        let _thread_is_ending = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.bits)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_id_is_new_once_in_each_beam_search() {
        let ids = [5, 0, 64, 70_000, BITS_MAX - 1, BITS_MAX, Id::MAX];
        for _search in 0..2 {
            let mut visited = Visited::with_capacity(0);
            for expected in [&ids[..], &[]] {
                visited.insert_all(&[ids, ids].concat());
                assert_eq!(visited.take_new(), expected);
            }
        }
    }
}
