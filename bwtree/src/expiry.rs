//! Keys that expire.
//!
//! In a keyspace that has a time to live, each value ends in its *deadline*: the time at which it
//! expires, in milliseconds since 1970, as a little-endian `u64`. The API adds and removes the
//! deadline. Below the API, only consolidation and the [sweep](crate::engine) know of it.

use std::time::{Duration, SystemTime};

/// The deadline, or the time to live, of a key that does not expire.
pub(crate) const NEVER: u64 = u64::MAX;

pub(crate) fn milliseconds(duration: Duration) -> u64 {
    duration
        .as_nanos()
        .div_ceil(1_000_000)
        .try_into()
        .unwrap_or(NEVER)
}

pub(crate) fn duration(milliseconds: u64) -> Duration {
    match milliseconds {
        NEVER => Duration::MAX,
        _ => Duration::from_millis(milliseconds),
    }
}

pub(crate) fn now_ms() -> u64 {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_1970.as_millis() as u64
}

/// `None` if the deadline never comes.
pub(crate) fn time_of(deadline_ms: u64) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(duration(deadline_ms))
}

/// `value` as it is stored, if it is to live for `time_to_live_ms` from now.
pub(crate) fn with_deadline(value: &[u8], time_to_live_ms: u64) -> Vec<u8> {
    [
        value,
        &now_ms().saturating_add(time_to_live_ms).to_le_bytes(),
    ]
    .concat()
}

/// The caller's value and the deadline that are in `stored`.
pub(crate) fn split(stored: &[u8]) -> (&[u8], u64) {
    match stored.split_last_chunk() {
        Some((value, deadline)) => (value, u64::from_le_bytes(*deadline)),
        None => (stored, NEVER),
    }
}

/// The time of a read, if the keyspace's keys expire.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReadTime(pub Option<u64>);

impl ReadTime {
    /// The caller's value that is in `stored`, unless it has expired.
    #[inline]
    pub fn value_in(self, stored: &[u8]) -> Option<&[u8]> {
        let Some(now_ms) = self.0 else {
            return Some(stored);
        };
        let (value, deadline_ms) = split(stored);
        (now_ms < deadline_ms).then_some(value)
    }
}
