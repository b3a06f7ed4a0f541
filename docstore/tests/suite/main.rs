//! The store as its callers see it.
#![cfg(test)]

mod crashes;
mod documents;
mod indexes;
mod rows;
