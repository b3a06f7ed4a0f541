//! The store as its callers see it.
#![cfg(test)]

mod batches;
mod changes;
mod charges;
mod cluster;
mod collections;
mod cosmos;
mod crashes;
mod damaged_files;
mod documents;
mod expiry;
mod filters;
mod fixtures;
mod full_disk;
mod functions;
mod indexes;
mod language;
mod orders;
mod partitions;
mod plans;
mod query_bounds;
mod readers;
mod reshaping;
mod rows;
mod salvage;
mod tenants;
mod text;
mod transactions;
mod unique_keys;
mod writers;
