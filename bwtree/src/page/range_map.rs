//! A map from ranges of keys, no two of which overlap.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::{KeyRange, OwnedRange, Seek};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RangeMap<V> {
    /// Each range's high fence and value, by its low fence.
    by_low: BTreeMap<Vec<u8>, (Option<Vec<u8>>, V)>,
}

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        Self {
            by_low: BTreeMap::new(),
        }
    }
}

fn view<'a, V>(
    (low, (high, value)): (&'a Vec<u8>, &'a (Option<Vec<u8>>, V)),
) -> (KeyRange<'a>, &'a V) {
    crate::work::tick(1);
    let high = high.as_deref();
    (KeyRange { low, high }, value)
}

impl<V> RangeMap<V> {
    pub fn is_empty(&self) -> bool {
        self.by_low.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (KeyRange<'_>, &V)> {
        self.by_low.iter().map(view)
    }

    /// The entry whose range contains `key`.
    pub fn get(&self, key: &[u8]) -> Option<(KeyRange<'_>, &V)> {
        self.covering(Seek::At(key))
    }

    /// The entry whose range contains `seek`.
    pub fn covering(&self, seek: Seek<'_>) -> Option<(KeyRange<'_>, &V)> {
        self.last_reached(seek)
            .filter(|(range, _)| range.high.is_none_or(|high| !seek.reaches(high)))
    }

    /// The last entry that starts at or before `seek`.
    fn last_reached(&self, seek: Seek<'_>) -> Option<(KeyRange<'_>, &V)> {
        let end = match seek {
            Seek::At(key) => Included(key),
            Seek::Before(key) => Excluded(key),
            Seek::End => Unbounded,
        };
        self.by_low
            .range::<[u8], _>((Unbounded, end))
            .next_back()
            .map(view)
    }

    /// The entries that share a key with `range`, which is not empty, in order.
    pub fn overlapping(&self, range: KeyRange<'_>) -> impl Iterator<Item = (KeyRange<'_>, &V)> {
        let later = self
            .by_low
            .range::<[u8], _>((Excluded(range.low), Unbounded));
        let inside = later.take_while(move |(low, _)| range.ends_after(low));
        self.get(range.low).into_iter().chain(inside.map(view))
    }

    pub fn overlaps(&self, range: KeyRange<'_>) -> bool {
        self.last_reached(range.high.map_or(Seek::End, Seek::Before))
            .is_some_and(|(last, _)| last.ends_after(range.low))
    }

    /// Removes every entry that shares a key with `range`, and returns them.
    fn take_overlapping(&mut self, range: KeyRange<'_>) -> Vec<(OwnedRange, V)> {
        let lows = self.overlapping(range).map(|(found, _)| found.low.to_vec());
        let lows: Vec<Vec<u8>> = lows.collect();
        let take = |low: Vec<u8>| {
            let (high, value) = self.by_low.remove(&low)?;
            Some((OwnedRange { low, high }, value))
        };
        lows.into_iter().filter_map(take).collect()
    }

    /// Adds an entry. Every entry that it overlaps is removed entirely, even if it overlaps only in
    /// part.
    pub fn displace(&mut self, range: OwnedRange, value: V) {
        self.take_overlapping(range.range());
        self.by_low.insert(range.low, (range.high, value));
    }
}

impl<V: Clone + PartialEq> RangeMap<V> {
    /// Takes the keys of `range` out of the map. Entries keep their parts outside it.
    pub fn clear(&mut self, range: KeyRange<'_>) {
        for (old, value) in self.take_overlapping(range) {
            if let Some(high) = range.high.filter(|high| old.range().ends_after(high)) {
                self.by_low.insert(high.to_vec(), (old.high, value.clone()));
            }
            if &old.low[..] < range.low {
                self.by_low
                    .insert(old.low, (Some(range.low.to_vec()), value));
            }
        }
    }

    /// Gives the keys of `range` this value, joining it to neighbours that have the same.
    pub fn set(&mut self, range: KeyRange<'_>, value: V) {
        if range.is_empty() {
            return;
        }
        self.clear(range);
        let mut joined = range.to_owned();
        if let Some((left, theirs)) = self.last_reached(Seek::Before(range.low))
            && left.high == Some(range.low)
            && *theirs == value
        {
            joined.low = left.low.to_vec();
        }
        if let Some((right, theirs)) = range.high.and_then(|high| self.get(high))
            && *theirs == value
        {
            joined.high = right.high.map(<[u8]>::to_vec);
        }
        self.displace(joined, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_array_and_joins_equal_neighbours() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut map, mut model) = (RangeMap::default(), [None; 12]);
        for _ in 0..2000 {
            let low = random.u8(..12);
            let high = random.u8(low + 1..=12);
            let (low_fence, high_fence) = ([low], [high]);
            let range = KeyRange {
                low: &low_fence,
                high: (high < 12).then_some(&high_fence),
            };
            let value = random.u8(..3).checked_sub(1);
            match value {
                Some(value) => map.set(range, value),
                None => map.clear(range),
            }
            model[low.into()..high.into()].fill(value);
            let found = (0..12).map(|key| map.get(&[key]).map(|(_, &value)| value));
            assert!(found.eq(model));
            let overlaps = (0..12).map(|key| {
                map.overlaps(KeyRange {
                    low: &[key],
                    high: Some(&[key + 1]),
                })
            });
            assert!(overlaps.eq(model.map(|value| value.is_some())));
            let runs = model.chunk_by(|a, b| a == b).filter(|run| run[0].is_some());
            assert_eq!(map.iter().len(), runs.count());
        }
    }
}
