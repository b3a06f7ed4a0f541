//! The three steps of a write.
//!
//! 1. [Prepare](prepare), with no lock. Each document is validated and encoded, and each index
//!    computes its entry. An upsert waits for back-pressure here.
//! 2. [Sequence](sequence), under the partition's write lock. The old record is read, conditions
//!    are checked, and the write gets its document number, ordinal and version. The result is a
//!    [mutation](crate::index::Mutation). This step is deterministic, given the time of its snapshot.
//! 3. [Commit](commit). Each index stages the mutations into the partition's batch, which the partition
//!    commits.
//!
//! The [coordinator] takes a batch through these steps in every partition that the batch touches.

pub(crate) mod change;
pub(crate) mod commit;
pub(crate) mod coordinator;
pub(crate) mod deletion;
pub(crate) mod locked;
pub(crate) mod operation;
pub(crate) mod prepare;
pub(crate) mod sequence;
pub(crate) mod sequencer;
#[cfg(test)]
mod tests;
