//! Chooses the separator keys at which a leaf splits.

use super::Space;
use super::consolidator::Consolidated;
use crate::page::{IdKey, KeyRange, PrefixedKey, Row, Table, successor};

/// A key whose versions fill this many pages gets a leaf that no other key can enter. Changes to
/// its neighbours then never copy it, read it or write it.
const LARGE_PAGES: usize = 4;
/// A scan copies a leaf's keys in full. Without prefix compression, they may fill at most this many
/// pages.
const UNCOMPRESSED_PAGES_MAX: usize = 16;

/// The separators: the low fences of all pieces but the first. `appends` says that the new keys all
/// came after the old ones. More are then likely to follow, so the left pieces are filled rather
/// than halved.
pub(super) fn choose_separators(
    space: &Space,
    range: KeyRange<'_>,
    consolidated: &Consolidated<'_>,
    appends: bool,
) -> Vec<Vec<u8>> {
    // A leaf stores its keys' common prefix three times: in its table and in both fences. If the
    // prefix is long, the size limit grows to match, or the leaf could hold only one row.
    let prefix = Table::prefix_len(&consolidated.rows);
    let page_bytes = space.page_bytes().max(3 * prefix);
    let total = Table::encoded_len(&consolidated.rows)
        + consolidated
            .retained
            .iter()
            .map(Table::weight)
            .sum::<usize>();
    let uncompressed_max = UNCOMPRESSED_PAGES_MAX * page_bytes;
    if total <= page_bytes && prefix * consolidated.rows.len() <= uncompressed_max {
        return Vec::new();
    }
    let keys = weigh(consolidated);
    let weight: usize = keys.iter().map(|key| key.1).sum();
    // Weights count each key in full, and the limit is on pages, which store a prefix once.
    let capacity = (page_bytes as u64 * weight as u64 / total as u64) as usize;
    let capacity = capacity.min(uncompressed_max);
    let target = if appends {
        capacity
    } else {
        weight / weight.div_ceil(capacity.max(1)).max(2)
    };

    let mut separators: Vec<Vec<u8>> = Vec::new();
    let (mut start, mut filled) = (0, 0);
    for (index, &(key, weight)) in keys.iter().enumerate() {
        if weight > LARGE_PAGES * page_bytes {
            let key = key.to_vec();
            let after = successor(&key);
            separators.extend([key, after]);
            (start, filled) = (index + 1, 0);
            continue;
        }
        if index > start && (filled + weight > capacity || filled >= target) {
            let at = align(space, &keys[start..=index]) + start;
            let (left, right) = (keys[at - 1].0, keys[at].0);
            separators.push(right.truncated(left.shared_len(right) + 1).to_vec());
            (start, filled) = (at, keys[at..index].iter().map(|key| key.1).sum());
        }
        filled += weight;
    }
    separators.dedup();
    separators.retain(|separator| range.low < &separator[..] && range.ends_after(separator));
    separators
}

/// The separators that divide `rows` into full leaves. They are the last rows of their keyspace, from
/// the fence `low` on.
pub(crate) fn separators_for_sorted(space: &Space, low: &[u8], rows: &[Row<'_>]) -> Vec<Vec<u8>> {
    let consolidated = Consolidated {
        rows: rows.to_vec(),
        ..Consolidated::default()
    };
    choose_separators(space, KeyRange { low, high: None }, &consolidated, true)
}

/// Each key once, in order, with the bytes of all its versions.
fn weigh<'a>(consolidated: &Consolidated<'a>) -> Vec<(PrefixedKey<'a>, usize)> {
    let mut rows = consolidated
        .rows
        .iter()
        .map(|row| (row.key, Table::weight(row)))
        .peekable();
    let mut keys = Vec::with_capacity(consolidated.rows.len());
    for versions in consolidated.retained.chunk_by(|a, b| a.key == b.key) {
        let key = versions[0].key;
        keys.extend(std::iter::from_fn(|| {
            rows.next_if(|row| row.0.compare(key).is_lt())
        }));
        let row = rows
            .next_if(|row| row.0.compare(key).is_eq())
            .map_or(0, |row| row.1);
        keys.push((
            key.into(),
            row + versions.iter().map(Table::weight).sum::<usize>(),
        ));
    }
    keys.extend(rows);
    keys
}

/// The index of the key to split before: the last, or a slightly earlier one that starts a block of
/// ids, so that the block's one leaf hint serves all of it.
fn align(space: &Space, keys: &[(PrefixedKey<'_>, usize)]) -> usize {
    let last = keys.len() - 1;
    let Some(bits) = space.settings().hint_bits else {
        return last;
    };
    let block = |index: usize| IdKey::parse(&keys[index].0.to_vec()).map(|key| key.id >> bits);
    (last / 2 + 1..=last)
        .rev()
        .find(|&index| block(index - 1) != block(index))
        .unwrap_or(last)
}
