//! The state machine as openraft sees it, with its snapshots.
//!
//! The store is its own snapshot, so building one only syncs the store. When a follower needs one, the store's
//! files are *frozen*, as for a reader in another process: they are held open, with the log's length at that
//! moment. They are then streamed while writes go on.

pub mod staging;
pub mod transfer;

use std::io;
use std::sync::Arc;

use chainleaf_lss::FrozenStore;
use chainleaf_lss::storage::Storage;
use futures_util::{Stream, StreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};

use self::staging::Staging;
use crate::machine::{Application, Machine};
use crate::types::{Executor, IntoIo, LogId, SnapshotMeta, StoredMembership, Types};

/// Entries that are ready together are applied by one call to a thread, up to this many.
const ENTRIES_AT_ONCE: usize = 16;

pub type Snapshot = openraft::type_config::alias::SnapshotOf<Types, Files>;

/// The data of a snapshot.
pub enum Files {
    /// The store itself. openraft reads no data from a snapshot that it has asked to be built.
    InPlace,
    Frozen(Arc<dyn Storage>),
    /// They have been received and verified.
    Staged(Arc<Staging>),
}

pub struct StateMachine<A> {
    pub machine: Arc<Machine<A>>,
    pub executor: Executor,
}

impl<A> Clone for StateMachine<A> {
    fn clone(&self) -> Self {
        Self {
            machine: self.machine.clone(),
            executor: self.executor.clone(),
        }
    }
}

impl<A: Application> StateMachine<A> {
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Machine<A>) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let machine = self.machine.clone();
        #[cfg(test)]
        drop(machine.stall.read().await);
        self.executor.run(move || work(&machine)).await
    }
}

impl<A: Application> RaftSnapshotBuilder<Types> for StateMachine<A> {
    type SnapshotData = Files;

    /// It runs beside `apply`. The sync comes second, so it covers at least the position that is returned.
    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let synced_meta = |machine: &Machine<A>| {
            machine.with(|open| {
                let meta = open.meta()?;
                open.store.sync().io().map(|()| meta)
            })
        };
        Ok(Snapshot {
            meta: self.run(synced_meta).await?,
            snapshot: Files::InPlace,
        })
    }
}

impl<A: Application> RaftStateMachine<Types> for StateMachine<A> {
    type SnapshotData = Files;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let meta = self.machine.with(|open| open.meta())?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut groups = entries.ready_chunks(ENTRIES_AT_ONCE);
        while let Some(group) = groups.next().await {
            let apply_all = |machine: &Machine<A>| {
                for item in group {
                    let (entry, responder) = item?;
                    let reply = machine.apply(entry)?;
                    if let Some(responder) = responder {
                        responder.send(reply);
                    }
                }
                Ok(())
            };
            self.run(apply_all).await?;
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, files: Files) -> io::Result<()> {
        let position = meta.last_log_id;
        let install = move |machine: &Machine<A>| {
            let staging = match files {
                Files::Staged(staging) => staging,
                Files::Frozen(frozen) => transfer::copy(&frozen, &machine.folder, position)?,
                Files::InPlace => return Err(io::Error::other("the snapshot has no files")),
            };
            machine.replace(|| staging.install(&machine.log))
        };
        self.run(install).await
    }

    /// No entry is applied meanwhile, so the files are exactly those of the position.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let freeze = |machine: &Machine<A>| {
            machine.with(|open| {
                let meta = open.meta()?;
                if meta.last_log_id.is_none() {
                    return Ok(None);
                }
                open.store.sync().io()?;
                let frozen = FrozenStore::new(machine.folder.files.clone()).io()?;
                let snapshot = Files::Frozen(frozen.storage());
                Ok(Some(Snapshot { meta, snapshot }))
            })
        };
        self.run(freeze).await
    }
}
