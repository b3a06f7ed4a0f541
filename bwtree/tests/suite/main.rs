//! The key-value store as its callers see it.
#![cfg(test)]

mod concurrency;
mod costs;
mod damage;
mod fixtures;
mod interface;
mod keyspaces;
mod linearizable;
mod setup;
mod simulated;
