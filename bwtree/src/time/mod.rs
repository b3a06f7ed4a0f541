//! Which batches readers see: the commit watermark, and the snapshots behind it.

mod snapshots;
mod watermark;

pub(crate) use snapshots::{Horizon, SnapshotSlot, Snapshots};
pub(crate) use watermark::Watermark;
