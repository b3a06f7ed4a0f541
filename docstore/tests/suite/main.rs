//! The store as its callers see it.
#![cfg(test)]

mod batches;
mod charges;
mod cosmos;
mod crashes;
mod documents;
mod filters;
mod indexes;
mod language;
mod plans;
mod rows;
mod tenants;
