//! The key-value store, through its public interface.
#![cfg(test)]

mod simulated;
