//! Decides which rows are reported to the `diskann` crate's candidate list, and when.
//!
//! That list is searched and shifted one element at a time, and most rows that enter it are pushed out again
//! before their turn comes. So a row is held back until it is near enough to be in the next beam. The search
//! expands the same rows in the same order, and ends with the same list. To rank the rows, this module keeps the
//! least distances alone, in an array that takes one more in a few SIMD instructions.

#![allow(unsafe_code)]

use crate::records::Id;

const LANES: usize = 16;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Block([f32; LANES]);

pub(super) struct Bar {
    /// The least distances so far in order, padded with infinity.
    least: Vec<Block>,
    list_size: usize,
    /// How many rows the search will have taken from the list after its next beam.
    due: usize,
    /// The rows that have not been reported. Those from `ranked` on are not in `least` yet.
    held: Vec<(f32, Id)>,
    ranked: usize,
}

impl Bar {
    pub fn new(list_size: usize, beam_width: usize) -> Self {
        Self {
            least: vec![Block([f32::INFINITY; LANES]); list_size.div_ceil(LANES)],
            list_size,
            due: beam_width,
            held: Vec::with_capacity(list_size + 128),
            ranked: 0,
        }
    }

    /// The distance of the list's last row, or infinity if the list is not full.
    #[inline]
    pub fn get(&self) -> f32 {
        self.last_of(self.list_size)
    }

    #[inline]
    fn last_of(&self, count: usize) -> f32 {
        self.least[(count - 1) / LANES].0[(count - 1) % LANES]
    }

    /// Offers a row that is nearer than [`Self::get`].
    #[inline]
    pub fn offer(&mut self, distance: f32, id: Id) {
        self.held.push((distance, id));
    }

    /// Reports the rows that may be in the next beam, now that the search has taken `taken` more from the list.
    #[inline]
    pub fn report(&mut self, taken: usize, mut report: impl FnMut(Id, f32)) {
        insert_all(&mut self.least, &self.held[self.ranked..]);
        self.due += taken;
        let (near, bar) = (self.last_of(self.due.min(self.list_size)), self.get());
        let mut kept = 0;
        for at in 0..self.held.len() {
            let (distance, id) = self.held[at];
            self.held[kept] = (distance, id);
            kept += usize::from((near < distance) & (distance <= bar));
            if distance <= near {
                report(id, distance);
            }
        }
        self.held.truncate(kept);
        self.ranked = kept;
    }
}

/// Inserts the distances of `rows` in order. Each place gets the median of its own distance, the one before it
/// and the new one.
#[inline]
fn insert_all(least: &mut [Block], rows: &[(f32, Id)]) {
    #[cfg(target_arch = "x86_64")]
    if std::is_x86_feature_detected!("avx512f") {
        // SAFETY: the processor has the feature that the function requires.
        return unsafe { x86::insert_all_avx512(least, rows) };
    } else if std::is_x86_feature_detected!("avx2") {
        // SAFETY: likewise.
        return unsafe { x86::insert_all_avx2(least, rows) };
    }
    insert_all_portable(least, rows);
}

fn insert_all_portable(least: &mut [Block], rows: &[(f32, Id)]) {
    for &(distance, _) in rows {
        let mut carried = distance;
        for Block(block) in least
            .iter_mut()
            .skip_while(|block| block.0[LANES - 1] <= distance)
        {
            let at = block.partition_point(|&known| known <= distance);
            block[at..].rotate_right(1);
            carried = std::mem::replace(&mut block[at], carried);
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Block, Id};

    #[target_feature(enable = "avx512f")]
    pub(super) fn insert_all_avx512(least: &mut [Block], rows: &[(f32, Id)]) {
        for &(distance, _) in rows {
            let (new, mut earlier) = (_mm512_set1_ps(distance), _mm512_set1_ps(f32::NEG_INFINITY));
            for Block(block) in least.iter_mut() {
                // SAFETY: a block is 64 bytes, and is aligned to that.
                let own = unsafe { _mm512_load_ps(block.as_ptr()) };
                let before = _mm512_alignr_epi32::<15>(
                    _mm512_castps_si512(own),
                    _mm512_castps_si512(earlier),
                );
                let median = _mm512_min_ps(_mm512_max_ps(_mm512_castsi512_ps(before), new), own);
                // SAFETY: likewise.
                unsafe { _mm512_store_ps(block.as_mut_ptr(), median) };
                earlier = own;
            }
        }
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn insert_all_avx2(least: &mut [Block], rows: &[(f32, Id)]) {
        let rotation = _mm256_setr_epi32(7, 0, 1, 2, 3, 4, 5, 6);
        for &(distance, _) in rows {
            let (new, mut earlier) = (_mm256_set1_ps(distance), _mm256_set1_ps(f32::NEG_INFINITY));
            for half in least
                .iter_mut()
                .flat_map(|block| block.0.as_chunks_mut::<8>().0)
            {
                // SAFETY: half a block is 32 bytes, and is aligned to that.
                let own = unsafe { _mm256_load_ps(half.as_ptr()) };
                let rotated = _mm256_permutevar8x32_ps(own, rotation);
                let before = _mm256_blend_ps::<1>(rotated, earlier);
                // SAFETY: likewise.
                unsafe {
                    _mm256_store_ps(
                        half.as_mut_ptr(),
                        _mm256_min_ps(_mm256_max_ps(before, new), own),
                    )
                };
                earlier = rotated;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_keeps_the_least_distances_in_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let rows = Vec::from_iter((0..200).map(|id| (f32::from(random.i8(..)), id)));
        let mut expected = Vec::from_iter(rows.iter().map(|row| row.0));
        expected.sort_by(f32::total_cmp);
        let check = |insert_all: &dyn Fn(&mut [Block])| {
            let mut least = [Block([f32::INFINITY; LANES]); 3];
            insert_all(&mut least);
            assert_eq!(least.map(|block| block.0).as_flattened(), &expected[..48]);
        };
        check(&|least| insert_all(least, &rows));
        check(&|least| insert_all_portable(least, &rows));
        #[cfg(target_arch = "x86_64")]
        if std::is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2.
            check(&|least| unsafe { x86::insert_all_avx2(least, &rows) });
        }
    }

    /// The rows that a beam search expands, and then those in its final list.
    fn search(list_size: usize, beam: usize, holds_back: bool) -> Vec<Id> {
        let (mut bar, mut list) = (Bar::new(list_size, beam), Vec::<(f32, Id)>::new());
        let (mut random, mut expanded) = (fastrand::Rng::with_seed(2), Vec::new());
        let (mut ids, mut taken) = (0.., 0);
        loop {
            for id in ids.by_ref().take(30) {
                match holds_back {
                    true => bar.offer(random.f32(), id),
                    false => list.push((random.f32(), id)),
                }
            }
            bar.report(taken, |id, distance| list.push((distance, id)));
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
            taken = next.len();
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
