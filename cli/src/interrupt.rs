//! Lets a command that writes stop at a good place when it is interrupted. A second signal ends it
//! at once, which loses nothing that was committed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

/// As a shell reports Ctrl-C.
pub const EXIT_STATUS: u8 = 130;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on the caller must [`check`].
pub fn catch() {
    for signal in [SIGINT, SIGTERM] {
        // If these fail, the signal ends the process as it would have.
        let _ =
            flag::register_conditional_shutdown(signal, EXIT_STATUS.into(), INTERRUPTED.clone());
        let _ = flag::register(signal, INTERRUPTED.clone());
    }
}

pub fn has_come() -> bool {
    INTERRUPTED.load(Relaxed)
}

pub fn check() -> anyhow::Result<()> {
    anyhow::ensure!(!has_come(), "interrupted");
    Ok(())
}
