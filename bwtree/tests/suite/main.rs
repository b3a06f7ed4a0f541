//! The key-value store as its callers see it.
#![cfg(test)]

mod abandoned_commits;
mod concurrency;
mod costs;
mod damage;
mod fixtures;
mod growth;
mod growth_of_every_operation;
mod interface;
mod iterators;
mod keyspaces;
mod linearizable;
mod setup;
mod simulated;
mod transactions;
