//! The three steps of a write.
//!
//! 1. [Prepare](prepare), with no lock. Each document is checked and encoded, and each index works out its
//!    entry. Any wait for back-pressure happens here.
//! 2. [Sequence](sequence), under the partition's write lock. The old record is read, conditions are
//!    checked, and the write gets its number, ordinal and version. That makes it a
//!    [mutation](crate::index::Mutation). This step uses neither the time nor randomness.
//! 3. [Commit](commit). Each index stages the mutations into the partition's batch, which the partition
//!    commits.
//!
//! The [coordinator] takes a batch through these steps in every partition that the batch touches.

pub(crate) mod change;
pub(crate) mod commit;
pub(crate) mod coordinator;
pub(crate) mod locked;
pub(crate) mod operation;
pub(crate) mod prepare;
pub(crate) mod sequence;
pub(crate) mod sequencer;
#[cfg(test)]
mod tests;
