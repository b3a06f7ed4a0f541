//! The store as its callers see it.
#![cfg(test)]

mod batches;
mod charges;
mod cluster;
mod collections;
mod cosmos;
mod crashes;
mod damaged_files;
mod documents;
mod filters;
mod fixtures;
mod full_disk;
mod indexes;
mod language;
mod partitions;
mod plans;
mod reshaping;
mod rows;
mod salvage;
mod tenants;
mod writers;
