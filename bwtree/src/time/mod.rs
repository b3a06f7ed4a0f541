//! MVCC: which batches readers see. This has the commit watermark, and the registry of live
//! snapshots.

mod announcement;
#[cfg(all(test, loom))]
mod schedules;
mod shared_slots;
mod snapshots;
mod watermark;

pub(crate) use snapshots::{LiveSnapshots, SnapshotSlot, Snapshots};
pub(crate) use watermark::Watermark;
