//! The Bloom filter of a block's keys. Its hash and its probes are part of the format.

use twox_hash::XxHash64;

/// With 7 probes, about 0.4% of absent keys pass. A get probes one filter in each run over its key.
const BITS_PER_KEY: usize = 12;
const PROBES: usize = 7;
const ODD: u64 = 0x9E37_79B9_7F4A_7C15;

#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    pub fn of(key: &[u8]) -> Self {
        Self(XxHash64::oneshot(0, key))
    }

    /// The key's byte and bit for each probe, in a filter of `filter_bytes`.
    fn probes(self, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
        let hashes = std::iter::successors(Some(self.0), |hash| Some(hash.wrapping_mul(ODD)));
        hashes.take(PROBES).map(move |hash| {
            let bit = ((hash >> 32) * (8 * filter_bytes as u64)) >> 32;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }

    /// Whether the key may be in `filter`. An empty filter accepts every key.
    pub fn may_be_in(self, filter: &[u8]) -> bool {
        filter.is_empty() || (self.probes(filter.len())).all(|(byte, bit)| filter[byte] & bit != 0)
    }
}

/// Adds the filter of `keys` to the end of `out`.
pub(super) fn encode<'k>(keys: impl ExactSizeIterator<Item = &'k [u8]>, out: &mut Vec<u8>) {
    let (start, filter_bytes) = (out.len(), (keys.len() * BITS_PER_KEY).div_ceil(8));
    out.resize(start + filter_bytes, 0);
    for (byte, bit) in keys.flat_map(|key| KeyHash::of(key).probes(filter_bytes)) {
        out[start + byte] |= bit;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filter_of(keys: &[[u8; 8]]) -> Vec<u8> {
        let mut filter = Vec::new();
        encode(keys.iter().map(|key| &key[..]), &mut filter);
        filter
    }

    #[test]
    fn a_filter_accepts_its_keys_and_under_one_percent_of_others() {
        let keys: Vec<[u8; 8]> = (0..30_000_u64).map(u64::to_be_bytes).collect();
        let mut accepted = 0;
        for (own, others) in keys.chunks(30).zip(keys.chunks(30).skip(1)) {
            let filter = filter_of(own);
            let passes = |key: &&[u8; 8]| KeyHash::of(*key).may_be_in(&filter);
            assert_eq!(own.iter().filter(passes).count(), own.len());
            accepted += others.iter().filter(passes).count();
        }
        assert!((1..300).contains(&accepted), "{accepted}");
    }

    #[test]
    fn the_bits_of_a_filter_never_change() {
        assert_eq!(filter_of(&[*b"chainlef", [0; 8]]), [144, 158, 20]);
    }
}
