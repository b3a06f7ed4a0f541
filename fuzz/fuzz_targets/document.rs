//! Any bytes as a document's record.
#![no_main]

libfuzzer_sys::fuzz_target!(|_bytes: &[u8]| {
    #[cfg(fuzzing)]
    chainleaf_docstore::fuzz_record(_bytes);
});
