//! Finds a value by arithmetic in a leaf whose keys are consecutive ids.

use chainleaf_lss::codec::Decoder;

use super::{PrefixedKey, Table};

/// A key of 8 to 16 bytes, read as a prefix of up to 8 bytes (the *stem*) and then a big-endian
/// 64-bit id.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IdKey {
    pub stem: u64,
    pub id: u64,
    len: u32,
}

impl IdKey {
    #[inline]
    pub fn parse(key: &[u8]) -> Option<Self> {
        let (front, back) = (key.first_chunk()?, key.last_chunk()?);
        let stem_bits = (key.len() <= 16).then(|| (key.len() as u32 - 8) * 8)?;
        let stem = u64::from_be_bytes(*front)
            .checked_shr(64 - stem_bits)
            .unwrap_or(0);
        Some(Self {
            stem,
            id: u64::from_be_bytes(*back),
            len: key.len() as u32,
        })
    }

    /// Whether `fence` is greater than the first key of the aligned block of `1 << bits` ids that
    /// contains `key`.
    pub fn is_inside_block(fence: &[u8], key: &[u8], bits: u8) -> bool {
        key.split_last_chunk().is_some_and(|(stem, id)| {
            let first = (u64::from_be_bytes(*id) >> bits << bits).to_be_bytes();
            let first = PrefixedKey {
                prefix: stem,
                suffix: &first,
            };
            first.compare(fence).is_lt()
        })
    }
}

/// Describes a table of consecutive ids. It exists in memory only, and is worked out on loading.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dense {
    first: IdKey,
    count: u32,
    /// The distance in bytes from one value to the next, or zero if the values differ in length.
    stride: u32,
    first_value_at: u32,
    value_len: u32,
}

impl Dense {
    pub const BYTES: usize = 36;

    /// Describes the table in `bytes`, if its keys are consecutive ids.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let table = Table::new(bytes);
        let id_at = |index| {
            let (key, mut buffer) = (table.row(index).key, [0; 16]);
            let whole = buffer.get_mut(..key.len())?;
            key.copy_from(0, whole);
            IdKey::parse(whole)
        };
        let span = table.len().checked_sub(1)?;
        let (first, last) = (id_at(0)?, id_at(span)?);
        // Distinct keys of one length that lie between these two can only be the ids in between.
        let consecutive = first.stem == last.stem
            && last.id.wrapping_sub(first.id) == span as u64
            && table
                .rows(0..table.len())
                .all(|row| row.key.len() == first.len as usize);
        consecutive.then(|| {
            let (first_value_at, stride) = table.stride(bytes.len()).unwrap_or_default();
            Self {
                first,
                count: table.len() as u32,
                stride: stride as u32,
                first_value_at: first_value_at as u32,
                value_len: table.row(0).value.len() as u32,
            }
        })
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.first.stem.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.first.id.to_le_bytes());
        let words = [
            self.first.len,
            self.count,
            self.stride,
            self.first_value_at,
            self.value_len,
        ];
        for (out, word) in bytes[16..].as_chunks_mut().0.iter_mut().zip(words) {
            *out = word.to_le_bytes();
        }
        bytes
    }

    #[inline(always)]
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        Some(Self {
            first: IdKey {
                stem: fields.u64()?,
                id: fields.u64()?,
                len: fields.u32()?,
            },
            count: fields.u32()?,
            stride: fields.u32()?,
            first_value_at: fields.u32()?,
            value_len: fields.u32()?,
        })
    }

    /// Whether the table's last id is below that of `key`, and in the same aligned block of `1 << bits` ids.
    #[inline(always)]
    pub fn ends_in_block_before(self, key: IdKey, bits: u8) -> bool {
        let last = self.first.id + u64::from(self.count - 1);
        last < key.id && last >> bits == key.id >> bits
    }

    /// The value of `key`, if the table has it. `table` must be the bytes that `self` describes.
    #[inline(always)]
    pub fn get(self, table: &[u8], key: IdKey) -> Option<&[u8]> {
        let index = key.id.wrapping_sub(self.first.id);
        if index >= self.count.into() || key.stem != self.first.stem || key.len != self.first.len {
            return None;
        }
        if self.stride == 0 {
            return Some(Table::new(table).value_after(index as usize, key.len as usize));
        }
        let start = self.first_value_at as usize + index as usize * self.stride as usize;
        table.get(start..start + self.value_len as usize)
    }
}
