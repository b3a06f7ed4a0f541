//! Compresses the [fragments](super::fragment) of leaves on disk.
//!
//! ```text
//! codec: u8 | FF FF FF | length before compression: u32 | length of data: u32 | data | zeros
//! ```
//!
//! The first 4 bytes of a plain fragment are the length of its table, which is never this large.
//! Readers budget their memory by the bytes that they read. So zeros pad a fragment that would
//! otherwise expand by more than [`expanded_bytes_max`] allows.
//!
//! LZ4 finds no repeats in a table's slots. So each slot of the rows is first replaced by its difference from
//! the one before, and the bytes are transposed, which leaves mostly runs of one byte.

use std::borrow::Cow;

use chainleaf_lss::codec::{Decoder, Encoder};

use super::Table;

const MARK: [u8; 3] = [0xFF; 3];
const HEADER_BYTES: usize = 12;
const RATIO_MAX: usize = 8;
/// A fragment of this size can be compressed by any ratio.
const UNLIMITED_BYTES: usize = 32 << 10;
const COMPRESSED_BYTES_MIN: usize = 128;
/// A fragment is stored as it is, unless compression saves 1/8 of it.
const SAVING_DIVISOR: usize = 8;

/// How a keyspace's pages are compressed on disk. Pages in memory are never compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Pages are stored as they are.
    #[default]
    None = 0,
    /// LZ4, which adds little to the time of a read. It needs the feature `lz4`, which is on by default.
    Lz4 = 1,
    /// zstd, which is slower and saves more. It needs the feature `zstd`.
    Zstd = 2,
}

impl Compression {
    pub(crate) const ALL: [Self; 3] = [Self::None, Self::Lz4, Self::Zstd];

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.get(usize::from(code)).copied()
    }

    /// Its bit in a set of codecs. No compression has none.
    pub(crate) fn bit(self) -> u8 {
        1 << self as u8 >> 1
    }

    /// The Cargo feature that it needs, if this build lacks that.
    pub(crate) fn missing_feature(self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::Lz4 => (!cfg!(feature = "lz4")).then_some("lz4"),
            Self::Zstd => (!cfg!(feature = "zstd")).then_some("zstd"),
        }
    }

    /// Appends the compressed form of `plain` to `out`.
    #[cfg_attr(
        not(any(feature = "lz4", feature = "zstd")),
        allow(unused, clippy::ptr_arg)
    )]
    fn encode(self, plain: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let start = out.len();
        let len: usize = match self {
            #[cfg(feature = "lz4")]
            Self::Lz4 => {
                out.resize(
                    start + lz4_flex::block::get_maximum_output_size(plain.len()),
                    0,
                );
                lz4_flex::block::compress_into(plain, &mut out[start..]).ok()
            }
            #[cfg(feature = "zstd")]
            Self::Zstd => {
                out.resize(start + plain.len(), 0);
                let level = zstd::DEFAULT_COMPRESSION_LEVEL;
                zstd::bulk::compress_to_buffer(plain, &mut out[start..], level).ok()
            }
            _ => None,
        }?;
        out.truncate(start + len);
        Some(())
    }

    /// Returns how many bytes it wrote to `plain`.
    #[cfg_attr(not(any(feature = "lz4", feature = "zstd")), allow(unused))]
    fn decode(self, data: &[u8], plain: &mut [u8]) -> Option<usize> {
        match self {
            #[cfg(feature = "lz4")]
            Self::Lz4 => lz4_flex::block::decompress_into(data, plain).ok(),
            #[cfg(feature = "zstd")]
            Self::Zstd => zstd::bulk::decompress_to_buffer(data, plain).ok(),
            _ => None,
        }
    }

    /// The bytes to store for `fragment`: either its compressed form, which is in `buffer`, or itself.
    /// In the first case, `fragment` is left scrambled.
    pub(crate) fn compress<'a>(self, fragment: &'a mut [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
        if self == Self::None || fragment.len() < COMPRESSED_BYTES_MIN {
            return fragment;
        }
        buffer.clear();
        buffer.push(self as u8);
        buffer.extend(MARK);
        buffer.put_u32(fragment.len() as u32);
        buffer.put_u32(0);
        transpose_slots(fragment);
        let is_encoded = self.encode(fragment, buffer).is_some();
        if !is_encoded || buffer.len() > fragment.len() - fragment.len() / SAVING_DIVISOR {
            restore_slots(fragment);
            return fragment;
        }
        let data_len = (buffer.len() - HEADER_BYTES) as u32;
        buffer[HEADER_BYTES - 4..HEADER_BYTES].copy_from_slice(&data_len.to_le_bytes());
        let len_min = fragment
            .len()
            .saturating_sub(UNLIMITED_BYTES)
            .div_ceil(RATIO_MAX);
        buffer.resize(buffer.len().max(len_min), 0);
        buffer
    }
}

/// The bytes of the slots of a fragment's rows. There are none if it has no rows, or is malformed.
fn slots_of(fragment: &mut [u8]) -> &mut [u8] {
    let span = Decoder::new(fragment).sized().and_then(Table::slot_span);
    span.map_or(&mut [], |span| &mut fragment[size_of::<u32>()..][span])
}

fn transpose_slots(fragment: &mut [u8]) {
    let slots = slots_of(fragment);
    let (numbers, mut previous) = (slots.as_chunks().0.to_vec(), 0);
    for (index, number) in numbers.iter().copied().map(u64::from_le_bytes).enumerate() {
        let difference = number.wrapping_sub(std::mem::replace(&mut previous, number));
        for (plane, byte) in difference.to_le_bytes().into_iter().enumerate() {
            slots[plane * numbers.len() + index] = byte;
        }
    }
}

fn restore_slots(fragment: &mut [u8]) {
    let slots = slots_of(fragment);
    let (planes, mut number) = (slots.to_vec(), 0_u64);
    let slots = slots.as_chunks_mut().0;
    let count = slots.len();
    for (index, slot) in slots.iter_mut().enumerate() {
        let difference = std::array::from_fn(|plane| planes[plane * count + index]);
        number = number.wrapping_add(u64::from_le_bytes(difference));
        *slot = number.to_le_bytes();
    }
}

/// The most that a fragment of `stored_bytes` can expand to.
#[inline]
pub(crate) fn expanded_bytes_max(stored_bytes: usize) -> usize {
    stored_bytes
        .saturating_mul(RATIO_MAX)
        .saturating_add(UNLIMITED_BYTES)
}

/// The fragment that was stored as `stored`, or `None` if that is malformed.
pub(crate) fn expand(stored: &[u8]) -> Option<Cow<'_, [u8]>> {
    let Some(header) = stored.get(1..).and_then(|rest| rest.strip_prefix(&MARK)) else {
        return Some(Cow::Borrowed(stored));
    };
    let mut fields = Decoder::new(header);
    let len =
        Some(fields.u32()? as usize).filter(|&len| len <= expanded_bytes_max(stored.len()))?;
    let (codec, data) = (Compression::from_code(stored[0])?, fields.sized()?);
    let mut plain = vec![0; len];
    codec
        .decode(data, &mut plain)
        .filter(|&decoded| decoded == len)?;
    restore_slots(&mut plain);
    Some(Cow::Owned(plain))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fragment_comes_back_whole_and_a_mangled_one_never_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for (len, alphabet) in [(100, 1), (9000, 1), (9000, 2), (9000, 255), (1 << 20, 1)] {
            let plain = Vec::from_iter((0..len).map(|_| random.u8(..alphabet)));
            for codec in [Compression::Lz4, Compression::Zstd] {
                let mut stored = codec.compress(&mut plain.clone(), &mut Vec::new()).to_vec();
                assert_eq!(stored.len() < len, len > 100 && alphabet < 255);
                assert!(len <= expanded_bytes_max(stored.len()));
                assert!(*expand(&stored).unwrap() == *plain);
                for _ in 0..200 {
                    let at = random.usize(..stored.len().min(100));
                    stored[at] = random.u8(..);
                    let bytes = expand(&stored).map_or(0, |expanded| expanded.len());
                    assert!(bytes <= expanded_bytes_max(stored.len()));
                }
            }
        }
    }
}
