//! The CRC-32 that guards every file.

/// Set by the fuzzer of the decoders, whose inputs would otherwise never get past a checksum.
#[cfg(fuzzing)]
pub static CHECKSUMS_ARE_ZERO: std::sync::OnceLock<()> = std::sync::OnceLock::new();

/// The checksum of `parts`, one after another.
#[inline]
pub(crate) fn of(parts: &[&[u8]]) -> u32 {
    #[cfg(fuzzing)]
    if CHECKSUMS_ARE_ZERO.get().is_some() {
        return 0;
    }
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
