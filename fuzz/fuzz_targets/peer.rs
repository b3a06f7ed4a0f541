//! Any bytes as a message from another node of a replica set, as its signature, and as a record of the Raft log.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| chainleaf_server::decode_from_peer(bytes));
