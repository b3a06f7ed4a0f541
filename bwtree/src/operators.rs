//! Merge operators: updates that need no read.

use chainleaf_lss::codec::{Decoder, Encoder};

/// Combines a key's value with the operands that were merged into it.
///
/// The database may call this at any time, on any thread, any number of times, and may split the
/// operands over several calls. So the result must depend on the arguments alone, and merging `[a]`
/// and then `[b]` must equal merging `[a, b]`. It must not call the database or block. If it
/// panics, reads of that key fail with [`Error::MergePanicked`](crate::Error::MergePanicked).
pub trait MergeOperator: Send + Sync + 'static {
    /// The name under which the keyspace remembers its operator. Names that start with `chainleaf.`
    /// are reserved.
    fn name(&self) -> &str;

    /// The new value of `key`. `operands` are oldest first, and there is at least one.
    fn merge(&self, key: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8>;

    /// Whether `operand` is well formed. A write with a malformed operand is refused.
    fn accepts(&self, _operand: &[u8]) -> bool {
        true
    }

    /// Whether a merge whose result is `value` deletes the key instead, for example when a set
    /// becomes empty. Merging into such a value must equal merging into an absent key.
    fn deletes(&self, _value: &[u8]) -> bool {
        false
    }
}

/// Adds each operand to the end of the value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Append;

impl MergeOperator for Append {
    fn name(&self) -> &str {
        "chainleaf.append"
    }

    fn merge(&self, _: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        let parts = || existing.iter().chain(operands);
        let mut value = Vec::with_capacity(parts().map(|part| part.len()).sum());
        parts().for_each(|part| value.extend_from_slice(part));
        value
    }
}

/// Adds each operand to the value. Both are little-endian `i64`s, and the sum wraps around.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counter;

impl Counter {
    /// The number in `value`. Anything but eight bytes counts as zero, in a merge too.
    pub fn decode(value: &[u8]) -> i64 {
        value.try_into().map_or(0, i64::from_le_bytes)
    }
}

impl MergeOperator for Counter {
    fn name(&self) -> &str {
        "chainleaf.counter"
    }

    fn merge(&self, _: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        let numbers = existing
            .iter()
            .chain(operands)
            .map(|bytes| Self::decode(bytes));
        numbers.fold(0, i64::wrapping_add).to_le_bytes().into()
    }

    fn accepts(&self, operand: &[u8]) -> bool {
        operand.len() == size_of::<i64>()
    }
}

/// Adds the members of each operand to the value. Both are sets of byte strings, as
/// [`SetUnion::encode`] writes them.
#[derive(Clone, Copy, Debug, Default)]
pub struct SetUnion;

impl SetUnion {
    /// Encodes `members` as a set: sorted, without duplicates, and each preceded by its length as a
    /// little-endian `u32`.
    ///
    /// # Panics
    ///
    /// If a member is 4 GiB or longer.
    pub fn encode<M: AsRef<[u8]>>(members: impl IntoIterator<Item = M>) -> Vec<u8> {
        let mut members: Vec<M> = members.into_iter().collect();
        // The stable sort is fast on runs that are already in order, as the members of each operand
        // are.
        members.sort_by(|a, b| a.as_ref().cmp(b.as_ref()));
        members.dedup_by(|a, b| a.as_ref() == b.as_ref());
        let mut set = Vec::new();
        members
            .iter()
            .for_each(|member| set.put_sized(member.as_ref()));
        set
    }

    /// The members of the encoded `set`. It stops at the first member that is truncated.
    pub fn members(set: &[u8]) -> impl Iterator<Item = &[u8]> {
        let mut fields = Decoder::new(set);
        std::iter::from_fn(move || fields.sized()).fuse()
    }
}

impl MergeOperator for SetUnion {
    fn name(&self) -> &str {
        "chainleaf.set-union"
    }

    fn merge(&self, _: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        Self::encode(
            existing
                .iter()
                .chain(operands)
                .flat_map(|set| Self::members(set)),
        )
    }

    fn accepts(&self, operand: &[u8]) -> bool {
        let bytes = Self::members(operand).map(|member| size_of::<u32>() + member.len());
        bytes.sum::<usize>() == operand.len()
    }
}
