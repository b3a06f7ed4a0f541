//! The index as its callers see it.
#![cfg(test)]

mod bulk;
mod churn;
mod data;
mod failures;
mod fixture;
mod hosted;
mod outliers;
mod packed;
mod recall;
mod shapes;
mod tokio_host;
