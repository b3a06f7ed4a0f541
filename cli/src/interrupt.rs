//! Lets a command that writes stop cleanly when it is interrupted. A second signal ends the process
//! immediately, which loses nothing that was committed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

/// The exit status that shells use for Ctrl-C.
pub const EXIT_STATUS: u8 = 130;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Installs the signal handlers. From then on, the caller must call [`check`] regularly.
pub fn catch() {
    for signal in [SIGINT, SIGTERM] {
        // If a handler cannot be installed, the signal keeps its default action and ends the
        // process.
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
