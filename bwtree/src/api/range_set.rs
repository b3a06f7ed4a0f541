//! A set of keys, kept as disjoint ranges.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::page::{KeyRange, Seek, successor};
use crate::work;

/// Maps the low end of each range to its high end. No range is empty, and no two overlap or touch.
#[derive(Debug, Default)]
pub(super) struct RangeSet(BTreeMap<Vec<u8>, Option<Vec<u8>>>);

fn as_range<'a>((low, high): (&'a Vec<u8>, &'a Option<Vec<u8>>)) -> KeyRange<'a> {
    work::tick(1);
    KeyRange {
        low,
        high: high.as_deref(),
    }
}

impl RangeSet {
    pub fn iter(&self) -> impl Iterator<Item = KeyRange<'_>> {
        self.0.iter().map(as_range)
    }

    /// The last range that starts at or before `place`.
    fn last_reached(&self, place: Seek<'_>) -> Option<KeyRange<'_>> {
        let end = match place {
            Seek::At(key) => Included(key),
            Seek::Before(key) => Excluded(key),
            Seek::End => Unbounded,
        };
        let mut ranges = self.0.range::<[u8], _>((Unbounded, end));
        ranges.next_back().map(as_range)
    }

    /// The range that covers `place`.
    pub fn covering(&self, place: Seek<'_>) -> Option<KeyRange<'_>> {
        self.last_reached(place)
            .filter(|range| range.high.is_none_or(|high| !place.reaches(high)))
    }

    /// Adds `range`, joining it with the ranges that it overlaps or touches.
    pub fn insert(&mut self, range: KeyRange<'_>) {
        if range.is_empty() {
            return;
        }
        let mut low = range.low.to_vec();
        let mut high = range.high.map(<[u8]>::to_vec);
        while let Some(other) = self.last_reached(range.high.map_or(Seek::End, Seek::At))
            && other.high.is_none_or(|end| end >= range.low)
        {
            let other_low = other.low.to_vec();
            let other_high = self.0.remove(&other_low).flatten();
            low = low.min(other_low);
            high = high.zip(other_high).map(|(ours, theirs)| ours.max(theirs));
        }
        self.0.insert(low, high);
    }

    /// Removes `key`, splitting the range that has it.
    pub fn remove(&mut self, key: &[u8]) {
        let Some(range) = self.covering(Seek::At(key)) else {
            return;
        };
        let low = range.low.to_vec();
        let high = self.0.remove(&low).flatten();
        self.insert(KeyRange {
            low: &low,
            high: Some(key),
        });
        self.insert(KeyRange {
            low: &successor(key),
            high: high.as_deref(),
        });
    }
}
