//! Commits an import's batches on a thread of its own, while the next batch is being read.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::Scope;

use anyhow::{Context, Result};
use chainleaf_docstore::{Collection, Prepared, Version};

/// `T` is what is reported once a batch is durable.
pub struct Committer<T> {
    batches: SyncSender<(Vec<Prepared>, T)>,
    outcomes: Receiver<Result<(Version, T)>>,
    is_busy: bool,
}

impl<T: Copy + Send> Committer<T> {
    /// The thread calls `report` itself, so that a slow input cannot delay the news of a commit.
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        collection: &'scope Collection,
        report: impl Fn(T) + Send + 'scope,
    ) -> Result<Self>
    where
        T: 'scope,
    {
        let (batches, received) = sync_channel(1);
        let (done, outcomes) = sync_channel(1);
        let commit = move |(batch, news)| {
            let version = collection.upsert_prepared(batch)?.version;
            report(news);
            Ok((version, news))
        };
        let run = move || {
            received
                .into_iter()
                .try_for_each(|batch| done.send(commit(batch)).ok())
        };
        let builder = std::thread::Builder::new().name("chainleaf-load".to_owned());
        builder
            .spawn_scoped(scope, run)
            .context("cannot start a thread")?;
        Ok(Self {
            batches,
            outcomes,
            is_busy: false,
        })
    }

    /// Starts to commit `batch`. The caller must have [waited](Self::wait) for the one before.
    pub fn send(&mut self, batch: Vec<Prepared>, news: T) {
        // If the thread has panicked, the next wait says so.
        drop(self.batches.send((batch, news)));
        self.is_busy = true;
    }

    /// Waits for the batch that was last sent, unless that has been done. It returns the batch's version and news.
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
}
