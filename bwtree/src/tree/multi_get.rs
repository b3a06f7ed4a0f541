//! Reads many keys under one epoch pin, in stages, so that their cache misses overlap.
//!
//! The first stage follows each key's leaf hint, or its parent's link, and prefetches the page's header. The second works
//! out where each value is and prefetches that. The third hands the values over.

use std::borrow::Cow;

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
/// With so few keys there is little else to wait for, so a page's slots are fetched with its header.
const FEW_KEYS: usize = 8;
const SLOTS_BYTES: usize = 448;
/// The processor follows a longer value by itself.
const VALUE_PREFETCH_BYTES: usize = 512;

/// Leaves the last stage as the only place in which `visit` is inlined.
#[inline(never)]
fn visit_rarely(visit: &mut dyn FnMut(usize, Option<&[u8]>), index: usize, value: Option<&[u8]>) {
    visit(index, value);
}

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
                let key = keys[index].as_ref();
                let place = match settings.hint_bits {
                    Some(bits) => self.hint(space, key, bits, guard),
                    None => self.approach(space, key, guard),
                };
                if let Some(Place { head, .. }) = place {
                    head.prefetch(HEADER_BYTES);
                    if keys.len() <= FEW_KEYS || settings.hint_bits.is_none() {
                        head.prefetch(SLOTS_BYTES);
                    }
                }
                hinted.push((index, place));
            }

            let mut found = ArrayVec::<_, GROUP_KEYS>::new();
            for &(index, hint) in &hinted {
                let key = keys[index].as_ref();
                let guessed = match hint {
                    Some(hint) => self.guess(space, hint, key, guard),
                    None => None,
                };
                let value = match guessed {
                    Some(value) => value,
                    None => match self.search(space, hint, key, at, guard) {
                        Ok(Some(Cow::Borrowed(value))) => value,
                        Ok(merged) => {
                            visit_rarely(visit, index, merged.as_deref());
                            continue;
                        }
                        Err(place) => {
                            missed(index, place);
                            continue;
                        }
                    },
                };
                prefetch(value.as_ptr(), value.len().min(VALUE_PREFETCH_BYTES));
                found.push((index, value));
            }

            for &(index, value) in &found {
                visit(index, Some(value));
            }
            if !hinted.is_full() {
                return;
            }
        }
    }

    #[inline(always)]
    fn hint<'g>(
        &'g self,
        space: &Space,
        key: &[u8],
        bits: u8,
        guard: &'g Guard,
    ) -> Option<Place<'g>> {
        let id = space.hints.get(IdKey::parse(key)?, bits)?;
        Some(Place {
            id,
            head: self.mapping.get(id, guard)?,
        })
    }

    /// The value of `key` by arithmetic, if the hinted page has it and no delta can change it. A
    /// row in a live leaf of the keyspace lies within its fences, so those need no check.
    #[inline(always)]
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

    /// The value of `key` where [`Self::guess`] failed, or else its leaf, which is on disk.
    #[inline(never)]
    fn search<'g>(
        &'g self,
        space: &Space,
        hint: Option<Place<'g>>,
        key: &[u8],
        at: SequenceNumber,
        guard: &'g Guard,
    ) -> Result<Option<Cow<'g, [u8]>>, Place<'g>> {
        let place = self.confirm(space, hint, key, guard);
        self.lookup(space, place, key, at, guard)
            .map_err(|OnDisk| place)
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
            let has_row = || {
                IdKey::parse(key)
                    .and_then(|id| page.dense_value(id))
                    .is_some()
            };
            page.space == space.id && page.level == 0 && (has_row() || page.range().contains(key))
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
