//! Prefix-compressed keys, and ranges of keys.

use std::cmp::Ordering;

/// A key as a table stores it: a prefix that it shares, then the rest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PrefixedKey<'a> {
    pub prefix: &'a [u8],
    pub suffix: &'a [u8],
}

impl<'a> From<&'a [u8]> for PrefixedKey<'a> {
    fn from(suffix: &'a [u8]) -> Self {
        Self {
            prefix: &[],
            suffix,
        }
    }
}

impl PrefixedKey<'_> {
    pub fn len(self) -> usize {
        self.prefix.len() + self.suffix.len()
    }

    pub fn to_vec(self) -> Vec<u8> {
        [self.prefix, self.suffix].concat()
    }

    /// The first `len` bytes of the key, or all if it has fewer.
    pub fn truncated(self, len: usize) -> Self {
        let in_prefix = len.min(self.prefix.len());
        Self {
            prefix: &self.prefix[..in_prefix],
            suffix: &self.suffix[..self.suffix.len().min(len - in_prefix)],
        }
    }

    pub fn shared_len(self, other: Self) -> usize {
        let (short, long) = match self.prefix.len() <= other.prefix.len() {
            true => (self, other),
            false => (other, self),
        };
        let in_prefixes = shared_len(short.prefix, long.prefix);
        if in_prefixes < short.prefix.len() {
            return in_prefixes;
        }
        let overhang = &long.prefix[in_prefixes..];
        let in_overhang = shared_len(short.suffix, overhang);
        if in_overhang < overhang.len() {
            return in_prefixes + in_overhang;
        }
        long.prefix.len() + shared_len(&short.suffix[in_overhang..], long.suffix)
    }

    pub fn compare(self, key: &[u8]) -> Ordering {
        let (front, back) = key.split_at(self.prefix.len().min(key.len()));
        self.prefix.cmp(front).then_with(|| self.suffix.cmp(back))
    }

    /// Copies the key, less its first `skip` bytes, into `out`, which has exactly that length.
    #[inline]
    pub fn copy_from(self, skip: usize, out: &mut [u8]) {
        match skip.checked_sub(self.prefix.len()) {
            Some(skip) => out.copy_from_slice(&self.suffix[skip..]),
            None => {
                let (front, back) = out.split_at_mut(self.prefix.len() - skip);
                front.copy_from_slice(&self.prefix[skip..]);
                back.copy_from_slice(self.suffix);
            }
        }
    }
}

/// The length of the longest prefix of both.
pub(crate) fn shared_len(left: &[u8], right: &[u8]) -> usize {
    let words = left.as_chunks::<8>().0.iter().zip(right.as_chunks::<8>().0);
    let in_words = 8 * words.take_while(|(ours, theirs)| ours == theirs).count();
    let bytes = left[in_words..].iter().zip(&right[in_words..]);
    in_words + bytes.take_while(|(ours, theirs)| ours == theirs).count()
}

/// The smallest key after `key`.
pub(crate) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The half-open range of keys from `low` to `high`, which are called its *fences*. No `high` means
/// no upper bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyRange<'a> {
    pub low: &'a [u8],
    pub high: Option<&'a [u8]>,
}

impl<'a> KeyRange<'a> {
    pub const ALL: Self = Self {
        low: &[],
        high: None,
    };

    /// Decodes a range that is not empty. An empty `high` means no upper bound, which is
    /// unambiguous because no key is below the empty key.
    #[inline]
    pub fn from_fences(low: &'a [u8], high: &'a [u8]) -> Self {
        Self {
            low,
            high: Some(high).filter(|high| !high.is_empty()),
        }
    }

    pub fn high_fence(self) -> &'a [u8] {
        self.high.unwrap_or_default()
    }

    #[inline]
    pub fn ends_after(self, key: &[u8]) -> bool {
        self.high.is_none_or(|high| key < high)
    }

    #[inline]
    pub fn contains(self, key: &[u8]) -> bool {
        self.low <= key && self.ends_after(key)
    }

    pub fn is_empty(self) -> bool {
        !self.ends_after(self.low)
    }

    pub fn intersect(self, other: Self) -> Self {
        let high = [self.high, other.high].into_iter().flatten().min();
        Self {
            low: self.low.max(other.low),
            high,
        }
    }

    pub fn covers(self, other: Self) -> bool {
        self.intersect(other) == other
    }

    pub fn to_owned(self) -> OwnedRange {
        OwnedRange {
            low: self.low.to_vec(),
            high: self.high.map(<[u8]>::to_vec),
        }
    }

    /// The range's key, if it can hold only one.
    pub fn only_key(self) -> Option<&'a [u8]> {
        (self.high?.strip_prefix(self.low)? == [0]).then_some(self.low)
    }
}

/// A [`KeyRange`] that owns its fences. The default is every key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct OwnedRange {
    pub low: Vec<u8>,
    pub high: Option<Vec<u8>>,
}

impl OwnedRange {
    pub fn range(&self) -> KeyRange<'_> {
        KeyRange {
            low: &self.low,
            high: self.high.as_deref(),
        }
    }
}

/// A position in the order of keys.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Seek<'a> {
    At(&'a [u8]),
    /// Just before this key, which must not be empty.
    Before(&'a [u8]),
    End,
}

impl Seek<'_> {
    /// Whether this position is at or after `fence`.
    #[inline]
    pub fn reaches(self, fence: &[u8]) -> bool {
        match self {
            Self::At(key) => fence <= key,
            Self::Before(key) => fence < key,
            Self::End => true,
        }
    }
}
