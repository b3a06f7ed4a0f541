//! Receives a snapshot from the leader, and installs it.

use std::sync::Arc;

use openraft::raft::SnapshotResponse;
use openraft::type_config::TypeConfigExt;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::{Replica, unavailable};
use crate::machine::Application;
use crate::network::{CALL_TIME, COMMIT_TIME};
use crate::snapshot::staging::Staging;
use crate::snapshot::transfer::Chunk;
use crate::snapshot::{Files, Snapshot};
use crate::types::{SnapshotMeta, Types, Vote};
use crate::{Error, Result};

/// It is `None` until the installation has ended.
type Outcome = Option<Result<Vote>>;

/// The latest transfer.
pub struct Incoming {
    transfer: u64,
    stage: Stage,
    last_request: Instant,
}

enum Stage {
    Receiving(Arc<Staging>),
    Installing(watch::Receiver<Outcome>),
}

fn superseded() -> Error {
    unavailable("another transfer has begun")
}

impl<A: Application> Replica<A> {
    pub(super) async fn stage(&self, transfer: u64, is_first: bool, chunk: Chunk) -> Result<()> {
        self.raft()?;
        if is_first {
            let staging = Staging::new(self.state.machine.folder.files.clone(), transfer);
            *self.incoming.lock() = Some(Incoming {
                transfer,
                stage: Stage::Receiving(staging),
                last_request: Instant::now(),
            });
        }
        let staging = self.with_stage(transfer, |stage| match stage {
            Stage::Receiving(staging) => Ok(staging.clone()),
            Stage::Installing(_) => Err(superseded()),
        })?;
        let write = move || staging.write(&chunk.name, chunk.offset, &chunk.bytes);
        self.state.executor.run(write).await.map_err(unavailable)
    }

    /// Starts to verify and install the files, unless that has begun, and waits a little for the outcome.
    pub(super) async fn install(
        &self,
        transfer: u64,
        sizes: Vec<(String, u64)>,
        vote: Vote,
        meta: SnapshotMeta,
    ) -> Result<Option<SnapshotResponse<Types>>> {
        let (raft, state) = (self.raft()?.clone(), self.state.clone());
        let work = move |staging: Arc<Staging>| async move {
            let position = meta.last_log_id;
            let verified = state.run(move |machine| {
                staging.verify(&sizes, position, &machine.folder.verifying)?;
                Ok(Files::Staged(staging))
            });
            let snapshot = verified.await.map_err(unavailable)?;
            let installed = raft.install_full_snapshot(vote, Snapshot { meta, snapshot });
            Ok(installed.await.map_err(unavailable)?.vote)
        };
        let mut outcome = self.with_stage(transfer, |stage| match stage {
            Stage::Installing(outcome) => Ok(outcome.clone()),
            Stage::Receiving(staging) => {
                let (work, (sender, outcome)) = (work(staging.clone()), watch::channel(None));
                drop(Types::spawn(async move {
                    sender.send_replace(Some(work.await));
                }));
                *stage = Stage::Installing(outcome.clone());
                Ok(outcome)
            }
        })?;
        let Ok(ended) = timeout(CALL_TIME, outcome.wait_for(Option::is_some)).await else {
            return Ok(None);
        };
        let vote = ended.map_err(unavailable)?.clone().transpose()?;
        Ok(vote.map(SnapshotResponse::new))
    }

    fn with_stage<T>(
        &self,
        transfer: u64,
        work: impl FnOnce(&mut Stage) -> Result<T>,
    ) -> Result<T> {
        match &mut *self.incoming.lock() {
            Some(incoming) if incoming.transfer == transfer => {
                incoming.last_request = Instant::now();
                work(&mut incoming.stage)
            }
            _ => Err(superseded()),
        }
    }

    /// Removes the files of a transfer whose sender has gone quiet.
    pub(super) fn drop_abandoned_transfer(&self) {
        let is_abandoned = |incoming: &mut Incoming| incoming.last_request.elapsed() > COMMIT_TIME;
        self.incoming.lock().take_if(is_abandoned);
    }
}
