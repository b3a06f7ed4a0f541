//! Any bytes as a document's record, and as a posting of a text index.
#![no_main]

libfuzzer_sys::fuzz_target!(|_bytes: &[u8]| {
    #[cfg(fuzzing)]
    chainleaf_docstore::fuzz_record(_bytes);
    #[cfg(fuzzing)]
    chainleaf_docstore::fuzz_posting(_bytes);
});
