//! Which batches readers see: the commit watermark, and the snapshots behind it.

mod announcement;
#[cfg(all(test, loom))]
mod schedules;
mod shared_slots;
mod snapshots;
mod watermark;

pub(crate) use snapshots::{Horizon, SnapshotSlot, Snapshots};
pub(crate) use watermark::Watermark;
