//! Where a write gets its time and its random numbers, and how it takes effect only once.

use std::time::SystemTime;

use chainleaf_replica::Turn;
use http::StatusCode;
use serde_json::Value;

use crate::protocol::failure::{Failure, Result};
use crate::protocol::key::random;

#[derive(Clone, Copy)]
pub enum Occasion<'a> {
    /// A request that only this server answers.
    Direct,
    /// An entry of a replica set's log. After a crash it is answered again, and the answer goes to no one.
    Replicated(&'a Turn<'a>),
}

impl Occasion<'_> {
    /// A new `_rid`, or the text of a new ETag. A request makes at most one of each.
    pub fn unique_text(self) -> String {
        let number = match self {
            Self::Direct => u64::from_le_bytes(random()),
            Self::Replicated(turn) => turn.seed,
        };
        format!("{number:016x}")
    }

    /// Gives a database or a container the `_etag` and the `_ts` of a write.
    pub fn touch(self, resource: &mut Value) {
        let seconds = match self {
            Self::Direct => SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_secs(),
            Self::Replicated(turn) => turn.time_ms / 1000,
        };
        resource["_etag"] = format!("\"{}\"", self.unique_text()).into();
        resource["_ts"] = seconds.into();
    }

    /// Call this before the request's batch number `step`. It returns false if that batch must be skipped.
    pub fn begin_batch(self, step: usize) -> bool {
        match self {
            Self::Direct => true,
            Self::Replicated(turn) => {
                turn.begin(step as u32);
                !turn.has_done(step as u32)
            }
        }
    }

    /// Whether a crash has cut this change of the catalog short. Its checks have then passed, and might now fail.
    pub fn is_resumed(self) -> bool {
        matches!(self, Self::Replicated(turn) if turn.has_done(0))
    }

    /// Call this between the checks of a change to the catalog and its first write.
    pub fn begin_change(self) -> Result<()> {
        match self {
            Self::Direct => Ok(()),
            Self::Replicated(turn) => (turn.finish(0))
                .map_err(|cause| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, cause)),
        }
    }
}
