//! A fault at some call, a power loss, and more of them during recovery.
#![no_main]

use chainleaf_bwtree::simulated::Fault;
use chainleaf_simulator::{Script, check_recovery};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let [kind, call, seed, script @ ..] = bytes {
        let fault = [Fault::PowerLossAt, Fault::ErrorAt, Fault::FullFrom][usize::from(kind % 3)];
        let call = u64::from(*call) + 256 * u64::from(kind >> 7);
        check_recovery(
            &Script::from_bytes(script, 60),
            Some(fault(call)),
            (*seed).into(),
        );
    }
});
