//! Operations on four threads, beside the background work.
#![no_main]

use chainleaf_simulator::{Script, check_threads};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_threads(&Script::from_bytes(bytes, 400).with_background_threads(), 4);
});
