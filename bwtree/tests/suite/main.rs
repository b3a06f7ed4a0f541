//! The key-value store as its callers see it.
#![cfg(test)]

mod abandoned_commits;
mod bulk_load;
mod concurrency;
mod costs;
mod damage;
mod delta_runs;
mod edge_cases;
mod erasure;
mod fixtures;
mod full_disk;
mod interface;
mod iterators;
mod keyspaces;
mod limits;
mod linearizable;
mod setup;
mod simulated;
mod transactions;
