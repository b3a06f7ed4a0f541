//! The limits on what can be written.

use crate::{Error, Result};

/// The longest key, and the longest name of a keyspace: 8 KiB.
pub const KEY_BYTES_MAX: usize = 8 << 10;

/// The longest value: 64 MiB.
pub const VALUE_BYTES_MAX: usize = 64 << 20;

/// The most that one batch can hold, counting its keys, its values and 11 bytes a write: 512 MiB.
pub const BATCH_BYTES_MAX: usize = 512 << 20;

/// The longest fence key, which bounds a page's range. A fence may be the successor of the longest
/// key.
pub(crate) const FENCE_BYTES_MAX: usize = KEY_BYTES_MAX + 1;

/// Fails if `key` or `value` is over its limit.
#[inline]
pub(crate) fn check_row(key: &[u8], value: &[u8]) -> Result<()> {
    if key.len() > KEY_BYTES_MAX {
        return Err(Error::KeyTooLarge { bytes: key.len() });
    }
    if value.len() > VALUE_BYTES_MAX {
        return Err(Error::ValueTooLarge {
            key: key.to_vec(),
            bytes: value.len(),
        });
    }
    Ok(())
}
