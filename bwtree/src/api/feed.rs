//! Following a database's commits: as a feed of batches, or by waiting for a change to some keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainleaf_lss::{ReadMode, SequenceNumber};
use parking_lot::Mutex;

use super::bounds;
use crate::engine::{Engine, FeedReader, Subscription, block_on};
use crate::options::in_range;
use crate::{Batch, CommittedBatch, Database, Durability, Error, Keyspace, Result, Snapshot};

/// A database's batches, in the order of their commits and with none left out. See [`Database::feed`].
///
/// It gives only batches that would survive a power loss, and syncs those that would not. Expiry and
/// compaction filters change keys without a batch, and child databases have feeds of their own.
#[derive(Debug)]
pub struct Feed {
    database: Database,
    subscription: Subscription,
    /// The committer thread fills it for an `async` caller.
    reader: Arc<Mutex<FeedReader>>,
}

impl Database {
    /// The batches after the one with the sequence number `after`, as far back as
    /// [`Options::feed_bytes`](crate::Options::feed_bytes) has kept them. Pass 0 to start with the first batch, or
    /// the [sequence number](Snapshot::sequence) of a snapshot to get what that snapshot lacks.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use chainleaf_bwtree::{Change, KeyspaceOptions, Options};
    /// # let folder = tempfile::tempdir()?;
    /// let db = Options::new().feed_bytes(64 << 20).open(folder.path())?;
    /// let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let mut feed = db.feed(db.snapshot().sequence())?;
    /// users.delete("ada")?;
    ///
    /// let batch = feed.next(Duration::ZERO)?.unwrap();
    /// let change = batch.changes().next();
    /// assert!(matches!(change, Some(("users", Change::Delete { key: b"ada", .. }))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidOption`] if `feed_bytes` is 0.
    /// - [`Error::FeedGap`] if the database has not reached `after`, as when it was restored from a backup.
    /// - [`Error::ReadOnly`] if the database is read-only.
    pub fn feed(&self, after: u64) -> Result<Feed> {
        let engine = self.engine();
        let subscription = engine.subscribe()?;
        in_range(
            "for a feed, feed_bytes",
            engine.options.feed_bytes,
            1..=u64::MAX,
        )?;
        if after > engine.tree.watermark.visible().0 {
            return Err(Error::FeedGap {
                sequence: after.saturating_add(1),
                reason: "the database does not have the batch before it",
            });
        }
        engine.memory().load_buffers.add(FeedReader::BUFFER_BYTES);
        Ok(Feed {
            database: self.clone(),
            subscription,
            reader: Arc::new(Mutex::new(FeedReader::new(engine, SequenceNumber(after)))),
        })
    }

    /// A batch that repeats `committed`, which is from another database's feed, on the keyspaces of the same names.
    /// Add a put of [its sequence number](CommittedBatch::sequence) before you commit it, and a replica can always
    /// resume where it stopped.
    ///
    /// If `committed` creates, changes or drops a keyspace, that is done at once and the batch is empty. Doing so
    /// twice is harmless. Open each keyspace that has a merge operator of your own, before its first merge comes.
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchKeyspace`] if this database lacks a keyspace that is written to.
    /// - [`Error::CannotExpire`] if keys expire in only one of two keyspaces of the same name.
    /// - The errors of [`Self::keyspace`] and [`Self::drop_keyspace`].
    pub fn batch_from(&self, committed: &CommittedBatch) -> Result<Batch> {
        match committed.definition() {
            Some(definition) if definition.dropped => drop(self.drop_keyspace(&definition.name)?),
            Some(definition) => self.engine().define_like(definition)?,
            None => {}
        }
        let (mut batch, mut last) = (self.batch(), None::<Keyspace>);
        for (definition, op) in committed.writes() {
            let name = &definition.name;
            let keyspace = match last.take().filter(|last| last.name() == name) {
                Some(keyspace) => keyspace,
                None => {
                    let missing = || Error::NoSuchKeyspace {
                        keyspace: name.clone(),
                    };
                    Keyspace::new(
                        self.clone(),
                        name,
                        self.engine().named_space(name).ok_or_else(missing)?,
                    )
                }
            };
            if keyspace.space().features.expires() != definition.expires() {
                return Err(Error::CannotExpire {
                    keyspace: name.clone(),
                    reason: "only one of the two databases has a time to live for it",
                });
            }
            batch.push(last.insert(keyspace), op.kind, op.key, op.value);
        }
        Ok(batch)
    }
}

impl Feed {
    /// The next batch. If there is none yet, it waits up to `wait` for one.
    ///
    /// # Errors
    ///
    /// - [`Error::FeedGap`] if the batch is no longer in the log, or is a [bulk load](Database::bulk_load).
    /// - [`Error::Storage`] if the log cannot be synced or read. The next call tries the same batch again.
    pub fn next(&mut self, wait: Duration) -> Result<Option<CommittedBatch>> {
        let deadline = Instant::now().checked_add(wait);
        loop {
            let (ticket, mut reader) = (self.subscription.ticket(), self.reader.lock());
            reader.fill(self.database.engine())?;
            let batch = reader.ready.pop_front();
            drop(reader);
            if batch.is_some() || !self.subscription.wait(ticket, deadline) {
                return Ok(batch);
            }
        }
    }

    /// Waits for the next batch, without blocking. Dropping the future loses no batch.
    ///
    /// # Errors
    ///
    /// As for [`Self::next`].
    pub async fn next_async(&mut self) -> Result<CommittedBatch> {
        loop {
            let ticket = self.subscription.ticket();
            // The lock is busy only while the job of a dropped future runs. A new job waits for that one.
            let is_caught_up = match self.reader.try_lock() {
                Some(mut reader) => match reader.ready.pop_front() {
                    Some(batch) => return Ok(batch),
                    None => !reader.has_unread(self.database.engine()),
                },
                None => false,
            };
            if is_caught_up {
                self.subscription.wait_async(ticket).await;
                continue;
            }
            let reader = self.reader.clone();
            let fill =
                move |engine: &Engine| reader.lock().fill(engine).map(|()| SequenceNumber::ZERO);
            self.database.submit(fill, 0, Durability::Buffered).await?;
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        (self.database.engine().memory().load_buffers).subtract(FeedReader::BUFFER_BYTES);
    }
}

impl Snapshot {
    /// Waits up to `wait` until a key that starts with `prefix` has been written or deleted since this snapshot.
    /// Returns whether one has. Read from a snapshot and then wait on it, and you can miss no change.
    ///
    /// After each commit it examines the prefix's pages that are in memory, so prefer a narrow prefix. It does not
    /// need the feed. Expiry and compaction filters do not count as changes.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let seen = db.snapshot();
    /// users.put("ada", "London")?;
    /// assert!(seen.wait_for_change(&users, "a", Duration::MAX)?);
    /// assert!(!seen.wait_for_change(&users, "b", Duration::ZERO)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::get`], and [`Error::ReadOnly`] if the database is read-only. Use [`Database::refresh`] there.
    pub fn wait_for_change(
        &self,
        keyspace: &Keyspace,
        prefix: impl AsRef<[u8]>,
        wait: Duration,
    ) -> Result<bool> {
        let (subscription, deadline) =
            (self.subscribe(keyspace)?, Instant::now().checked_add(wait));
        loop {
            let ticket = subscription.ticket();
            let has_changed =
                block_on(self.has_changed(keyspace, prefix.as_ref(), ReadMode::Blocking))?;
            if has_changed || !subscription.wait(ticket, deadline) {
                return Ok(has_changed);
            }
        }
    }

    /// [`Self::wait_for_change`], without blocking and with no time limit.
    ///
    /// # Errors
    ///
    /// As for [`Self::wait_for_change`].
    pub async fn wait_for_change_async(
        &self,
        keyspace: &Keyspace,
        prefix: impl AsRef<[u8]>,
    ) -> Result<()> {
        let subscription = self.subscribe(keyspace)?;
        loop {
            let ticket = subscription.ticket();
            if self
                .has_changed(keyspace, prefix.as_ref(), ReadMode::Async)
                .await?
            {
                return Ok(());
            }
            subscription.wait_async(ticket).await;
        }
    }

    fn subscribe(&self, keyspace: &Keyspace) -> Result<Subscription> {
        self.database().check_owns(keyspace)?;
        self.database().engine().subscribe()
    }

    async fn has_changed(
        &self,
        keyspace: &Keyspace,
        prefix: &[u8],
        mode: ReadMode,
    ) -> Result<bool> {
        let (engine, range) = (self.database().engine(), bounds::of_prefix(prefix));
        engine
            .has_changed(keyspace.space(), &range, self.at(), mode)
            .await
    }
}
