//! A collection's expiry and unique keys, and what they share with its change feed.

use std::time::Duration;

use super::Backend;
#[cfg(doc)]
use crate::Error;
use crate::index::changes::ChangeFeed;
use crate::index::expiry::Expiry;
use crate::index::setting::Setting;
use crate::index::unique::UniqueKeys;
use crate::partition::sweeper::Sweeper;
use crate::{Collection, Policy, Result, TimeToLive};

impl Collection {
    /// The setting that is in force, if the collection is open in this process.
    pub(crate) fn setting<S: Setting>(&self) -> Option<S> {
        let Backend::Local(router, _) = &self.open.backend else {
            return None;
        };
        let indexes = router.routing().partitions[0].state.indexes();
        indexes.setting::<S>().map(|index| index.setting.clone())
    }

    /// Puts `setting` in force, and waits until it covers the existing documents.
    pub(crate) fn add_setting<S: Setting>(&self, setting: &S) -> Result<()> {
        self.add_and_backfill(&setting.definition())?;
        self.start_sweeper()
    }

    /// Takes the steps of the setting's backfill, unless the store is read-only.
    pub(crate) fn finish_setting<S: Setting>(&self) -> Result<()> {
        (self.setting::<S>()).map_or(Ok(()), |setting| {
            self.finish_backfill(&setting.definition())
        })
    }

    pub(crate) fn remove_setting<S: Setting>(&self) -> Result<()> {
        let (router, _) = self.local()?;
        self.setting::<S>()
            .map_or(Ok(()), |_| router.drop_index(S::NAME, ""))
    }

    fn start_sweeper(&self) -> Result<()> {
        self.open.sweeper.as_ref().map_or(Ok(()), Sweeper::start)
    }

    /// Fails if `policy`'s settings contradict the collection. Some settings cannot be taken back, so
    /// none is added until all are known to fit.
    pub(super) fn admit_settings_of(&self, policy: &Policy) -> Result<()> {
        let (router, _) = self.local()?;
        self.admit(policy.default_ttl.map(|default_ttl| Expiry { default_ttl }))?;
        self.admit(policy.change_feed.map(ChangeFeed::keeping))?;
        if policy.unique_keys.is_empty() {
            return Ok(());
        }
        self.admit(Some(policy.unique_keys.clone()))?;
        let mut vector_paths = Vec::from_iter(self.indexes()?.into_iter().map(|index| index.path));
        vector_paths.extend(policy.indexes.iter().map(|index| index.path.clone()));
        vector_paths
            .iter()
            .try_for_each(|path| policy.unique_keys.admit_vector(path))?;
        match router.root().is_read_only() {
            true => Ok(()),
            false => router.admit_partitions(
                router.routing().partitions.len(),
                &[policy.unique_keys.definition()],
            ),
        }
    }

    fn admit<S: Setting>(&self, wanted: Option<S>) -> Result<()> {
        match self.setting::<S>().zip(wanted) {
            Some((own, wanted)) if !own.satisfies(&wanted) => Err(S::conflict()),
            _ => Ok(()),
        }
    }

    /// Adds those of `policy`'s settings that the collection lacks. A read-only store is left as it is,
    /// since the settings govern only what is written.
    pub(super) fn add_settings_of(&self, policy: &Policy) -> Result<()> {
        if self.local()?.0.root().is_read_only() {
            return Ok(());
        }
        if let Some(retention) = policy.change_feed {
            self.enable_change_feed(Some(retention))?;
        }
        if !policy.unique_keys.is_empty() {
            self.add_setting(&policy.unique_keys)?;
        }
        // Expiry deletes documents, so it comes after all that can fail.
        (policy.default_ttl).map_or(Ok(()), |default_ttl| {
            self.add_setting(&Expiry { default_ttl })
        })
    }

    /// Finishes the backfills that a crash cut short, before any write or read relies on them.
    pub(super) fn resume_settings(&self) -> Result<()> {
        match self
            .finish_setting::<UniqueKeys>()
            .and_then(|()| self.finish_setting::<Expiry>())
        {
            // The collection must open, so that documents can be deleted or salvaged.
            Err(error) if error.is_disk_full() || error.is_damage() => {}
            outcome => outcome?,
        }
        self.start_sweeper()
    }

    /// `policy`, with the collection's settings.
    pub(super) fn with_settings(&self, policy: Policy) -> Policy {
        Policy {
            default_ttl: self.setting::<Expiry>().map(|expiry| expiry.default_ttl),
            unique_keys: self.setting::<UniqueKeys>().unwrap_or_default(),
            change_feed: self
                .setting::<ChangeFeed>()
                .map(|feed| Duration::from_secs(feed.retention_seconds)),
            ..policy
        }
    }

    /// Turns expiry on, with this time to live for the documents that have no property `ttl`, or turns
    /// it off. It returns once the change has been applied to the existing documents.
    ///
    /// A document expires when its time to live has passed since its last write. From then on no read
    /// finds it, and it is deleted in the background. A document that release 0.1.0 wrote last has no
    /// time of writing, and does not expire.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store, TimeToLive};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// let sessions = store.collection_or_create("sessions")?;
    /// sessions.set_default_ttl(Some(TimeToLive::Seconds(3600)))?;
    /// sessions.upsert([
    ///     Document::new("for an hour", json!({})),
    ///     Document::new("for a day", json!({"ttl": 86_400})),
    ///     Document::new("for ever", json!({"ttl": -1})),
    /// ])?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPolicy`] if the time is out of range.
    /// - [`Error::Database`] if the store is read-only or the disk fails. Expiry may then be off.
    pub fn set_default_ttl(&self, default_ttl: Option<TimeToLive>) -> Result<()> {
        let checked = default_ttl
            .map(|ttl| TimeToLive::try_from(i64::from(ttl)))
            .transpose()?;
        let wanted = checked.map(|default_ttl| Expiry { default_ttl });
        if self.setting() != wanted {
            // The documents that have expired must not come back.
            self.remove_expired()?;
            self.sync()?;
            self.remove_setting::<Expiry>()?;
        }
        wanted.map_or(Ok(()), |expiry| self.add_setting(&expiry))
    }

    /// Deletes the documents that have expired, without waiting for the background work to do so.
    /// Returns how many it deleted.
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if the disk fails.
    pub fn remove_expired(&self) -> Result<u64> {
        let (router, _) = self.local()?;
        let mut deleted = 0;
        while self.open.sweeper.as_ref().is_some_and(Sweeper::has_work)
            && let Some(more) = router.sweep()?
        {
            deleted += more;
        }
        Ok(deleted)
    }
}
