//! Commits and syncs an import's batches on two threads of their own.
//!
//! So one batch can be synced while the next is committed, and the one after that is read.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{Builder, Scope, ScopedJoinHandle};

use anyhow::{Context, Result, anyhow};
use chainleaf_docstore::{Collection, Durability, Prepared, Store, Version};

/// `T` is what is reported once a batch is durable.
pub struct Committer<'scope, T> {
    batches: SyncSender<(Vec<Prepared>, T)>,
    outcomes: Receiver<Result<(Version, T)>>,
    is_busy: bool,
    syncer: ScopedJoinHandle<'scope, Synced<T>>,
}

/// How the syncing of an import ended.
pub struct Synced<T> {
    /// The news of the last batch that is durable, or the default if there is none.
    pub news: T,
    pub outcome: Result<()>,
}

/// Calls `sync` and then `report` for each batch that has been `committed`, until a sync fails.
fn sync_each<T: Copy + Default>(
    committed: Receiver<T>,
    sync: impl Fn() -> Result<()>,
    report: impl Fn(T),
) -> Synced<T> {
    let mut last = T::default();
    let outcome = committed.into_iter().try_for_each(|news| {
        sync()?;
        report(news);
        last = news;
        Ok(())
    });
    Synced {
        news: last,
        outcome,
    }
}

impl<'scope, T: Copy + Default + Send + 'scope> Committer<'scope, T> {
    /// The thread that syncs calls `report` itself, so that a slow input cannot delay the news of a commit.
    pub fn start(
        scope: &'scope Scope<'scope, '_>,
        store: &'scope Store,
        collection: &Collection,
        report: impl Fn(T) + Send + 'scope,
    ) -> Result<Self> {
        let (batches, received) = sync_channel(1);
        let (done, outcomes) = sync_channel(1);
        let (to_sync, committed) = sync_channel(0);
        let sync = move || sync_each(committed, || Ok(store.sync()?), report);
        let builder = Builder::new().name("chainleaf-report".to_owned());
        let syncer = builder.spawn_scoped(scope, sync);
        let syncer = syncer.context("cannot start a thread")?;

        let collection = collection.with_durability(Durability::Flushed);
        let commit = move |(batch, news)| {
            let version = collection.upsert_prepared(batch)?.version;
            // If a sync has failed, `finish` returns its error.
            to_sync.send(news).ok().context("a sync has failed")?;
            Ok((version, news))
        };
        let run = move || {
            received
                .into_iter()
                .try_for_each(|batch| done.send(commit(batch)).ok())
        };
        let builder = Builder::new().name("chainleaf-load".to_owned());
        builder
            .spawn_scoped(scope, run)
            .context("cannot start a thread")?;
        Ok(Self {
            batches,
            outcomes,
            is_busy: false,
            syncer,
        })
    }

    /// Starts to commit `batch`. The caller must have [waited](Self::wait) for the one before.
    pub fn send(&mut self, batch: Vec<Prepared>, news: T) {
        // If the thread has panicked, the next wait says so.
        drop(self.batches.send((batch, news)));
        self.is_busy = true;
    }

    /// Waits until the batch that was last sent is visible, unless that has been done. It returns the batch's
    /// version and news.
    pub fn wait(&mut self) -> Result<Option<(Version, T)>> {
        match std::mem::take(&mut self.is_busy) {
            true => self
                .outcomes
                .recv()
                .context("the thread that commits has failed")?
                .map(Some),
            false => Ok(None),
        }
    }

    /// Waits until every batch that has been committed is durable.
    pub fn finish(self) -> Synced<T> {
        drop(self.batches);
        self.syncer.join().unwrap_or_else(|_| Synced {
            news: T::default(),
            outcome: Err(anyhow!("the thread that syncs has failed")),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;

    #[test]
    fn a_batch_is_reported_only_once_its_sync_has_succeeded() {
        let (sender, committed) = sync_channel(4);
        (1..=4).for_each(|batch| sender.send(batch).unwrap());
        let (syncs, reported) = (Cell::new(0), RefCell::new(Vec::new()));
        let sync = || {
            anyhow::ensure!(syncs.replace(syncs.get() + 1) < 2, "the disk failed");
            Ok(())
        };
        let report = |batch| reported.borrow_mut().push((batch, syncs.get()));
        let synced = sync_each(committed, sync, report);
        assert_eq!(reported.into_inner(), [(1, 1), (2, 2)]);
        assert_eq!(synced.news, 2);
        assert_eq!(synced.outcome.unwrap_err().to_string(), "the disk failed");
    }
}
