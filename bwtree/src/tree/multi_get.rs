//! Reads many keys under one epoch pin, in stages, so that their CPU cache misses overlap.
//!
//! Each stage prefetches what the next one reads: first a leaf's slot in the mapping table, found
//! by its hint or its parent, then the page's header, then the value. The last stage passes the
//! values to the caller.

use std::borrow::Cow;

use arrayvec::ArrayVec;
use chainleaf_lss::SequenceNumber;

use super::epoch::{self, Guard};
use super::node::prefetch;
use super::{Miss, PageRef, Space, Tree};
use crate::page::{IdKey, KeyFilter, Seek};

/// About as many prefetches as a CPU can have in flight before the first ones are evicted from its
/// cache.
const GROUP_KEYS: usize = 48;
/// A page's header and its description of consecutive ids.
const HEADER_BYTES: usize = 96;
/// With so few keys there is little else to wait for, so a page's slots are fetched with its header.
const FEW_KEYS: usize = 8;
const SLOTS_BYTES: usize = 448;
/// Values this large are prefetched one at a time, each while the one before is visited. Until then only their
/// heads are. Prefetching them all at once would stall on the CPU's queue of cache misses.
const LARGE_VALUE_BYTES: usize = 1024;
const LARGE_VALUE_HEAD_BYTES: usize = 192;
/// Only this much of a value is prefetched. The hardware prefetcher handles the rest.
const VALUE_PREFETCH_BYTES: usize = 4096;

/// Receives the values of a multi-get, each with the index of its key.
pub(crate) trait Visitor {
    fn one(&mut self, index: usize, value: Option<&[u8]>);
    fn many(&mut self, values: &[(usize, &[u8])]);
}

/// A visitor that takes one key at a time.
pub(crate) struct EachKey<F>(pub F);

impl<F: FnMut(usize, Option<&[u8]>)> Visitor for EachKey<F> {
    #[inline(always)]
    fn one(&mut self, index: usize, value: Option<&[u8]>) {
        self.0(index, value);
    }

    #[inline(always)]
    fn many(&mut self, values: &[(usize, &[u8])]) {
        for &(index, value) in values {
            self.0(index, Some(value));
        }
    }
}

/// A visitor that takes groups of values, and is not told of missing keys.
pub(crate) struct EachGroup<F>(pub F);

impl<F: FnMut(&[(usize, &[u8])])> Visitor for EachGroup<F> {
    fn one(&mut self, index: usize, value: Option<&[u8]>) {
        if let Some(value) = value {
            self.0(&[(index, value)]);
        }
    }

    #[inline(always)]
    fn many(&mut self, values: &[(usize, &[u8])]) {
        self.0(values);
    }
}

/// Calls `visit` out of line, so that the last stage is the only place in which it is inlined.
#[inline(never)]
fn visit_rarely(visit: &mut dyn Visitor, index: usize, value: Option<&[u8]>) {
    visit.one(index, value);
}

/// Whether a full `group` of indices seems to have ascending ids, of which most are in the same leaf as the one before.
/// It is then quicker to try that leaf than to find one for each.
#[inline(always)]
fn are_close<K: AsRef<[u8]>, T>(space: &Space, keys: &[K], group: &[(usize, T)]) -> bool {
    let blocks = || {
        let bits = space
            .settings()
            .hint_bits
            .filter(|_| group.len() == GROUP_KEYS)?;
        let id = |at: usize| IdKey::parse(keys[group[at].0].as_ref()).map(|key| key.id);
        let (first, middle, last) = (id(0)?, id(GROUP_KEYS / 2)?, id(GROUP_KEYS - 1)?);
        (first < middle && middle < last).then(|| (last - first) >> bits)
    };
    blocks().is_some_and(|blocks| blocks < GROUP_KEYS as u64 / 2)
}

impl Tree {
    /// Gives `visit` the value at live snapshot `at` of each key whose index is in `indices`, in
    /// any order. A key that its leaf cannot answer goes to `missed` instead.
    #[inline]
    pub fn multi_get<K: AsRef<[u8]>>(
        &self,
        space: &Space,
        at: SequenceNumber,
        keys: &[K],
        mut indices: impl Iterator<Item = usize>,
        visit: &mut impl Visitor,
        mut missed: impl FnMut(usize, Miss),
    ) {
        loop {
            let guard = &epoch::pin();
            let mut hinted = ArrayVec::<_, GROUP_KEYS>::new();
            hinted.extend(indices.by_ref().take(GROUP_KEYS).map(|index| (index, None)));
            let are_close = are_close(space, keys, &hinted);
            if !are_close {
                self.find_hinted_leaves(space, keys, &mut hinted, guard);
            }

            let mut has_large = false;
            let mut found = ArrayVec::<_, GROUP_KEYS>::new();
            let mut last_leaf = None;
            for &(index, hint) in &hinted {
                let key = keys[index].as_ref();
                let mut hint = hint.or(last_leaf);
                let mut dense_value =
                    hint.and_then(|hint| self.dense_lookup(space, hint, key, guard));
                if are_close && dense_value.is_none() {
                    last_leaf = Some(self.next_leaf(space, key, guard));
                    hint = last_leaf;
                    dense_value = hint.and_then(|hint| self.dense_lookup(space, hint, key, guard));
                }
                let value = match dense_value {
                    Some(value) => value,
                    None => match self.search(space, hint, key, at, guard) {
                        Ok(Some(Cow::Borrowed(value))) => value,
                        Ok(merged) => {
                            visit_rarely(visit, index, merged.as_deref());
                            continue;
                        }
                        Err(miss) => {
                            missed(index, miss);
                            continue;
                        }
                    },
                };
                let is_large = value.len() >= LARGE_VALUE_BYTES;
                has_large |= is_large;
                prefetch(
                    value.as_ptr(),
                    if is_large {
                        LARGE_VALUE_HEAD_BYTES
                    } else {
                        value.len()
                    },
                );
                found.push((index, value));
            }

            let together = if has_large { 1 } else { GROUP_KEYS };
            let prefetch_large = |at: usize| {
                if has_large && let Some((_, value)) = found.get(at) {
                    prefetch(value.as_ptr(), value.len().min(VALUE_PREFETCH_BYTES));
                }
            };
            prefetch_large(0);
            for (at, values) in found.chunks(together).enumerate() {
                prefetch_large(at + 1);
                visit.many(values);
            }
            if !hinted.is_full() {
                return;
            }
        }
    }

    /// The first stages: gives each index in `hinted` the leaf that probably has its key, and prefetches that leaf.
    #[inline(always)]
    fn find_hinted_leaves<'g, K: AsRef<[u8]>>(
        &'g self,
        space: &Space,
        keys: &[K],
        hinted: &mut [(usize, Option<PageRef<'g>>)],
        guard: &'g Guard,
    ) {
        let hint_bits = space.settings().hint_bits;
        let mut leaves = [None; GROUP_KEYS];
        for (leaf, &(index, _)) in leaves.iter_mut().zip(&*hinted) {
            let key = keys[index].as_ref();
            *leaf = match hint_bits {
                Some(bits) => IdKey::parse(key).and_then(|key| space.hints.get(key, bits)),
                None => self.leaf_id_from_parent(space, key, guard),
            };
            leaf.inspect(|&id| self.mapping.prefetch(id));
        }

        for ((_, hint), leaf) in hinted.iter_mut().zip(leaves) {
            if let Some(id) = leaf
                && let Some(head) = self.mapping.get(id, guard)
            {
                head.prefetch(HEADER_BYTES);
                if keys.len() <= FEW_KEYS || hint_bits.is_none() {
                    head.prefetch(SLOTS_BYTES);
                }
                *hint = Some(PageRef { id, head });
            }
        }

        if let Some(bits) = hint_bits {
            for (index, hint) in hinted {
                *hint =
                    hint.map(|hint| self.past_straddle(hint, keys[*index].as_ref(), bits, guard));
            }
        }
    }

    /// The leaf that covers `key`, for a run of close keys. It prefetches the leaf that follows.
    #[inline(never)]
    fn next_leaf<'g>(&'g self, space: &Space, key: &[u8], guard: &'g Guard) -> PageRef<'g> {
        let hinted = || {
            let id = space
                .hints
                .get(IdKey::parse(key)?, space.settings().hint_bits?)?;
            self.leaf_at(space, id, guard)
        };
        let leaf = self.covering_leaf(space, hinted(), key, guard);
        let right = leaf.head.page().right;
        if let Some(head) = right.and_then(|id| self.mapping.get(id, guard)) {
            head.prefetch(HEADER_BYTES);
        }
        leaf
    }

    /// A block of ids can straddle two leaves, and its hint then settles on the left one. This returns the
    /// right one, and prefetches it, if the hinted page has consecutive ids that end before `key` within its block.
    #[inline(always)]
    fn past_straddle<'g>(
        &'g self,
        hint: PageRef<'g>,
        key: &[u8],
        bits: u8,
        guard: &'g Guard,
    ) -> PageRef<'g> {
        let page = hint.head.page();
        let right = || {
            let is_past = page.dense()?.ends_in_block_before(IdKey::parse(key)?, bits);
            let id = page.right.filter(|_| is_past)?;
            let head = self.mapping.get(id, guard)?;
            head.prefetch(HEADER_BYTES);
            Some(PageRef { id, head })
        };
        right().unwrap_or(hint)
    }

    /// Finds the value of `key` by arithmetic, if the hinted page has consecutive ids that include
    /// it and no delta can change it. A row in a live leaf of the keyspace lies within the leaf's
    /// fences, so those need no check.
    #[inline(always)]
    fn dense_lookup<'g>(
        &'g self,
        space: &Space,
        hint: PageRef<'g>,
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

    /// The value of `key` where [`Self::dense_lookup`] failed.
    #[inline(never)]
    fn search<'g>(
        &'g self,
        space: &Space,
        hint: Option<PageRef<'g>>,
        key: &[u8],
        at: SequenceNumber,
        guard: &'g Guard,
    ) -> Result<Option<Cow<'g, [u8]>>, Miss> {
        let page_ref = self.covering_leaf(space, hint, key, guard);
        self.lookup(space, page_ref, key, at, guard)
    }

    /// The leaf that covers `key`: the hinted one, its neighbour, or else found by a descent.
    fn covering_leaf<'g>(
        &'g self,
        space: &Space,
        hint: Option<PageRef<'g>>,
        key: &[u8],
        guard: &'g Guard,
    ) -> PageRef<'g> {
        let covers = |page_ref: &PageRef| {
            let page = page_ref.head.page();
            let has_row = || {
                IdKey::parse(key)
                    .and_then(|id| page.dense_value(id))
                    .is_some()
            };
            page.space == space.id && page.level == 0 && (has_row() || page.range().contains(key))
        };
        let block = space.settings().hint_bits.zip(IdKey::parse(key));
        // A block of ids can straddle two leaves, and its hint then settles on the left one.
        let next = || {
            let (left, (bits, _)) = (hint?.head.page(), block?);
            let straddles = IdKey::is_inside_block(left.range().high?, key, bits);
            self.leaf_at(space, left.right.filter(|_| straddles)?, guard)
                .filter(covers)
        };
        hint.filter(covers).or_else(next).unwrap_or_else(|| {
            let page_ref = self.find_leaf(space, Seek::At(key), guard);
            if let Some((bits, key)) = block {
                space.hints.repair(
                    key,
                    bits,
                    page_ref.id,
                    space.leaves.get(),
                    self.mapping.memory(),
                );
            }
            page_ref
        })
    }
}

#[cfg(test)]
#[cfg(not(loom))]
mod tests {
    use super::*;
    use crate::page::{Op, OpKind};
    use crate::tree::{Settings, SpaceId, Write};

    /// Each id is read as soon as it is written, so its hint is made before its leaf splits.
    fn hints_and_leaves(hint_bits: u8) -> Vec<[Option<crate::tree::PageId>; 2]> {
        let tree = Tree::new(SequenceNumber::ZERO);
        let settings = Settings {
            page_bytes: 512,
            chain_length_max: 8,
            heat: 0,
            hint_bits: Some(hint_bits),
        };
        let space = &tree.create_keyspace(SpaceId(0), settings, false);
        let read = |keys: &[[u8; 8]]| {
            let check = &mut EachKey(|at: usize, value: Option<&[u8]>| {
                assert_eq!(value, Some(&keys[at][..]))
            });
            let at = tree.watermark.visible();
            tree.multi_get(space, at, keys, 0..keys.len(), check, |_, _| panic!());
        };
        let keys: Vec<_> = (0..1024_u64).map(u64::to_be_bytes).collect();
        for (key, sequence) in keys.iter().zip((1..).map(SequenceNumber)) {
            let op = Op {
                sequence,
                kind: OpKind::Put,
                key,
                value: key,
            };
            tree.consolidate_long_chains(tree.install(sequence, &[Write { space, op }]), |_, _| {});
            read(&[*key]);
        }
        (0..3).for_each(|_| read(&keys));

        let guard = &epoch::pin();
        let firsts = keys.iter().step_by(1 << hint_bits);
        let both = |key: &[u8; 8]| {
            let hint = space.hints.get(IdKey::parse(key).unwrap(), hint_bits);
            [hint, Some(tree.find_leaf(space, Seek::At(key), guard).id)]
        };
        firsts.map(both).collect()
    }

    #[test]
    fn a_hint_follows_its_block_through_a_split() {
        for [hint, leaf] in hints_and_leaves(3) {
            assert_eq!(hint, leaf);
        }
    }

    #[test]
    fn the_hint_of_a_block_in_two_leaves_settles_on_the_left_one() {
        for [hint, leaf] in hints_and_leaves(5) {
            assert_eq!(hint, leaf);
        }
    }
}
