//! Sequences of operations, with every read compared to a model.
#![no_main]

use chainleaf_simulator::{Script, check_agreement};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_agreement(&Script::from_bytes(bytes, 200));
});
