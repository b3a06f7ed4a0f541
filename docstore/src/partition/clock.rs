//! The time by which documents are stamped and expire.

use std::time::{SystemTime, UNIX_EPOCH};

#[derive(Clone, Debug, Default)]
pub(crate) struct Clock {
    /// On a replica, the log sets the time.
    pub playback: Option<std::sync::Arc<crate::Playback>>,
    /// A simulation's time, which passes only when the test says so.
    #[cfg(feature = "simulation")]
    pub manual_ms: Option<std::sync::Arc<std::sync::atomic::AtomicU64>>,
}

impl Clock {
    /// Milliseconds since 1970.
    pub fn now_ms(&self) -> u64 {
        if let Some(playback) = &self.playback {
            return playback.time_ms();
        }
        #[cfg(feature = "simulation")]
        if let Some(manual_ms) = &self.manual_ms {
            return manual_ms.load(std::sync::atomic::Ordering::Relaxed);
        }
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
        since_epoch.unwrap_or_default().as_millis() as u64
    }
}
