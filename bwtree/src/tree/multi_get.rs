//! Reads many keys under one epoch pin, in stages, so that their cache misses overlap.
//!
//! The first stage follows each key's leaf hint and prefetches the page's header. The second works
//! out where each value is and prefetches that. The third hands the values over.

use arrayvec::ArrayVec;
use chainleaf_lss::SequenceNumber;

use super::epoch::{self, Guard};
use super::node::prefetch;
use super::{OnDisk, Place, Space, Tree};
use crate::page::{IdKey, KeyFilter, Seek};

/// About as many misses as a processor can have under way before the first are displaced.
const GROUP_KEYS: usize = 48;
/// A page's header and its description of consecutive ids.
const HEADER_BYTES: usize = 96;
/// The processor follows a longer value by itself.
const VALUE_PREFETCH_BYTES: usize = 512;

impl Tree {
    /// Gives `visit` the value at live snapshot `at` of each key whose index is in `indices`, in
    /// any order. A key that needs the disk goes to `missed` instead, with its leaf.
    #[inline]
    pub fn multi_get<K: AsRef<[u8]>>(
        &self,
        space: &Space,
        at: SequenceNumber,
        keys: &[K],
        mut indices: impl Iterator<Item = usize>,
        visit: &mut impl FnMut(usize, Option<&[u8]>),
        mut missed: impl FnMut(usize, Place<'_>),
    ) {
        let settings = space.settings();
        loop {
            let guard = &epoch::pin();
            let mut hinted = ArrayVec::<_, GROUP_KEYS>::new();
            for index in indices.by_ref().take(GROUP_KEYS) {
                let place = settings.hint_bits.and_then(|bits| {
                    let id = space.hints.get(IdKey::parse(keys[index].as_ref())?, bits)?;
                    let head = self.mapping.get(id, guard)?;
                    head.prefetch(HEADER_BYTES);
                    Some(Place { id, head })
                });
                hinted.push((index, place));
            }

            let mut found = ArrayVec::<_, GROUP_KEYS>::new();
            for &(index, hint) in &hinted {
                let key = keys[index].as_ref();
                let mut guess = |place| {
                    let value = self.guess(space, place, key, guard)?;
                    prefetch(value.as_ptr(), value.len().min(VALUE_PREFETCH_BYTES));
                    found.push((index, value));
                    Some(())
                };
                if hint.and_then(&mut guess).is_some() {
                    continue;
                }
                let place = self.confirm(space, hint, key, guard);
                if hint.is_some_and(|hint| hint.id != place.id) && guess(place).is_some() {
                    continue;
                }
                match self.lookup(space, place, key, at, guard) {
                    Ok(value) => visit(index, value.as_deref()),
                    Err(OnDisk) => missed(index, place),
                }
            }

            for &(index, value) in &found {
                visit(index, Some(value));
            }
            if !hinted.is_full() {
                return;
            }
        }
    }

    /// The value of `key` by arithmetic, if the hinted page has it and no delta can change it. A
    /// row in a live leaf of the keyspace lies within its fences, so those need no check.
    #[inline]
    fn guess<'g>(
        &'g self,
        space: &Space,
        hint: Place<'g>,
        key: &[u8],
        guard: &'g Guard,
    ) -> Option<&'g [u8]> {
        let page = hint.head.page();
        let value = page
            .dense_value(IdKey::parse(key)?)
            .filter(|_| page.space == space.id)?;
        page.set_heat(space.heat());
        if let Some(top) = hint.head.top() {
            if top.keys.may_hold(KeyFilter::of(key)) {
                return None;
            }
            self.charge_read(space, hint, 1, guard);
        }
        Some(value)
    }

    /// The leaf that covers `key`: the hinted one, its neighbour, or else found by a descent.
    fn confirm<'g>(
        &'g self,
        space: &Space,
        hint: Option<Place<'g>>,
        key: &[u8],
        guard: &'g Guard,
    ) -> Place<'g> {
        let covers = |place: &Place| {
            let page = place.head.page();
            page.space == space.id && page.level == 0 && page.range().contains(key)
        };
        // A block of ids can straddle two leaves. Its hint settles on the left one.
        let next = || {
            self.leaf_at(space, hint?.head.page().right?, guard)
                .filter(covers)
        };
        hint.filter(covers).or_else(next).unwrap_or_else(|| {
            let place = self.find_leaf(space, Seek::At(key), guard);
            if let (Some(bits), Some(key)) = (space.settings().hint_bits, IdKey::parse(key)) {
                space.hints.repair(
                    key,
                    bits,
                    place.id,
                    space.leaves.get(),
                    self.mapping.memory(),
                );
            }
            place
        })
    }
}
