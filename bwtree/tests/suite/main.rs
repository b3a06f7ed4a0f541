//! The key-value store as its callers see it.
#![cfg(test)]

mod abandoned_commits;
mod bulk_load;
mod compression;
mod concurrency;
mod conveniences;
mod costs;
mod damage;
mod delta_runs;
mod edge_cases;
mod expiry;
mod feed;
mod fixtures;
mod fixtures_2;
mod full_disk;
mod interface;
mod iterators;
mod keyspaces;
mod limits;
mod linearizable;
mod purging;
mod readers;
mod setup;
mod simulated;
mod transactions;
