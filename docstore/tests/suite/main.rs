//! The store as its callers see it.
#![cfg(test)]

mod batches;
mod charges;
mod cluster;
mod collections;
mod cosmos;
mod crashes;
mod documents;
mod filters;
mod fixtures;
mod indexes;
mod language;
mod partitions;
mod plans;
mod reshaping;
mod rows;
mod tenants;
