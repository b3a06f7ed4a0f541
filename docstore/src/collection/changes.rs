//! Reads a collection's change feed.
//!
//! 1. A page is read from snapshots that were taken while no batch was being committed. So every later
//!    batch has a greater version than any in the snapshots, in whichever partition it lands.
//! 2. The partitions are synced before the page is returned. So a crash cannot take back a change that
//!    was given out, nor let its version be used again.
//! 3. A reader in another process cannot pause commits, so it may see a batch in only some partitions. It stops
//!    at the *settled version*, which the writer records every second and at its close.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use chainleaf_vectorindex::DocumentId;
use serde_json::{Value, json};

use crate::catalog::description::Phase;
use crate::document::memory_bytes;
use crate::index::changes::{ChangeFeed, Rank, Tombstone};
use crate::index::setting::SettingIndex;
use crate::partition::reader::PartitionReader;
use crate::{Collection, Error, Result, Stamp, Stats, Version, token};

const TOKEN_KIND: u8 = 3;
const PAGE_CHANGES: usize = 1000;
const PAGE_BYTES: usize = 4 << 20;

/// A position in a collection's change feed. It prints as text and parses back, and stays valid when
/// the store is reopened and when the collection is split or merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ChangeToken {
    feed: u64,
    next: Rank,
    /// The collection's version when the reader began. It has seen no document that was deleted by then.
    began: u64,
}

impl ChangeToken {
    /// The same position, for a reader that has no use for deletes, and so can never have missed one.
    #[doc(hidden)]
    pub fn without_deletes(self) -> Self {
        Self {
            began: u64::MAX,
            ..self
        }
    }
}

impl std::fmt::Display for ChangeToken {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&token::encode(TOKEN_KIND, self))
    }
}

impl std::str::FromStr for ChangeToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        token::decode(TOKEN_KIND, text).ok_or(Error::InvalidContinuation)
    }
}

/// The last write of a document, or its delete.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Change {
    /// The document's id.
    pub id: String,
    /// The value of each level of its partition key. It is empty if the partition key is the id.
    pub partition_key: Vec<Value>,
    /// The document with its vectors, or `None` if it was deleted.
    pub document: Option<Value>,
    /// The version of the batch that made the change.
    pub version: Version,
    /// The position just after this change.
    pub continuation: ChangeToken,
    /// For a write: the document's stamp, with its time.
    #[doc(hidden)]
    pub stamp: Option<Stamp>,
}

impl Change {
    /// The object that the command line prints.
    #[doc(hidden)]
    pub fn into_json(self) -> Value {
        let mut object = json!({"id": self.id});
        if !self.partition_key.is_empty() {
            object["partition_key"] = self.partition_key.into();
        }
        match self.document {
            Some(document) => object["document"] = document,
            None => object["deleted"] = true.into(),
        }
        object
    }
}

/// One page of a change feed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Changes {
    /// The changes, oldest first. There are none if the reader has caught up.
    pub changes: Vec<Change>,
    /// Where the next page starts.
    pub continuation: ChangeToken,
}

enum Listed {
    /// The slot of the document's partition, and its number.
    Write(usize, DocumentId),
    Delete(Tombstone),
}

/// Each partition's reader and feed.
type Feeds<'a> = [(&'a PartitionReader<'a>, &'a SettingIndex<ChangeFeed>)];

impl Collection {
    /// How long a change feed keeps a delete, unless it is told otherwise: 7 days.
    pub const CHANGE_FEED_RETENTION: Duration = Duration::from_secs(7 * 24 * 3600);

    /// Turns the change feed on, durably, and returns once it lists the existing documents. It keeps
    /// each delete for `retention`, rounded up to a second. With `None`, a feed that is on stays as it
    /// is, and a new one gets [`Self::CHANGE_FEED_RETENTION`].
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPolicy`] if the feed is on with another retention.
    /// - [`Error::Database`] if the store is read-only or the disk fails.
    pub fn enable_change_feed(&self, retention: Option<Duration>) -> Result<()> {
        let mut new = ChangeFeed::keeping(retention.unwrap_or(Self::CHANGE_FEED_RETENTION));
        if let Some(playback) = self.local()?.0.context.playback() {
            // One entry can turn on several feeds.
            new.identity = playback.seed() ^ u64::from(crc32fast::hash(self.name().as_bytes()));
        }
        let kept = self.setting().filter(|_| retention.is_none());
        self.add_setting(&kept.unwrap_or(new))
    }

    /// Turns the change feed off, and frees its space. Its tokens are refused from then on, even if a
    /// feed is turned on again.
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if the store is read-only or the disk fails.
    pub fn disable_change_feed(&self) -> Result<()> {
        self.remove_setting::<ChangeFeed>()
    }

    /// The next changes after `since`, or from the start of the feed, in the order of their commits. If
    /// there are none, it waits up to `wait` for one. A page has up to 1,000 changes.
    ///
    /// A document that was written several times appears once, as it is now. Every change that is
    /// returned has been synced.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.enable_change_feed(None)?;
    /// books.upsert([Document::new("emma", json!({"year": 1815}))])?;
    /// let page = books.changes(None, Duration::ZERO)?;
    /// assert_eq!(page.changes[0].document, Some(json!({"year": 1815})));
    ///
    /// books.delete(["emma"])?;
    /// let page = books.changes(Some(page.continuation), Duration::ZERO)?;
    /// assert_eq!((&*page.changes[0].id, &page.changes[0].document), ("emma", &None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::NoChangeFeed`] if the feed is not on.
    /// - [`Error::InvalidContinuation`] if `since` is from another feed, or is past the end of this one.
    /// - [`Error::ChangesForgotten`] if a delete after `since` is past the feed's retention.
    /// - [`Error::Throttled`] if the collection is over its budget.
    /// - [`Error::Database`], [`Error::Index`] or [`Error::Unreadable`] if the stored data cannot be read.
    pub fn changes(&self, since: Option<ChangeToken>, wait: Duration) -> Result<Changes> {
        Ok(self.changes_up_to(PAGE_CHANGES, since, wait)?.0)
    }

    /// [`Self::changes`], for a page of up to `count` changes. It also returns the charge.
    #[doc(hidden)]
    pub fn changes_up_to(
        &self,
        count: usize,
        mut since: Option<ChangeToken>,
        wait: Duration,
    ) -> Result<(Changes, f64)> {
        let count = count.clamp(1, PAGE_CHANGES);
        let stats = &mut self.begin("changes")?.stats;
        let sequencer = &self.local()?.0.sequencer;
        let began = Instant::now();
        loop {
            let commits = sequencer.commits();
            let (page, is_at_end) = self.read_feeds(stats, |feeds, latest| {
                let page = page_of(feeds, since, latest, count)?;
                let is_at_end = page.continuation.next >= latest.next;
                Ok((page, is_at_end))
            })?;
            let time_left = wait.saturating_sub(began.elapsed());
            if !page.changes.is_empty() || is_at_end && time_left.is_zero() {
                return Ok((page, stats.request_units));
            }
            since = Some(page.continuation);
            if is_at_end {
                sequencer.wait_for_commit(commits, time_left.min(Duration::from_secs(3600)));
            }
        }
    }

    /// The end of the change feed, from which [`Self::changes`] gives only what is written later.
    ///
    /// # Errors
    ///
    /// [`Error::NoChangeFeed`] if the feed is not on, or [`Error::Database`] if the disk fails.
    pub fn latest_change_token(&self) -> Result<ChangeToken> {
        // Its holder may have seen documents whose deletes are not settled yet.
        let token = |latest: ChangeToken| ChangeToken {
            began: latest.next.version - 1,
            ..latest
        };
        self.read_feeds(&mut Stats::default(), |_, latest| Ok(token(latest)))
    }

    /// Calls `read` with the partitions' feeds, and with the token of their end.
    fn read_feeds<T>(
        &self,
        stats: &mut Stats,
        read: impl FnOnce(&Feeds<'_>, ChangeToken) -> Result<T>,
    ) -> Result<T> {
        let (router, _) = self.local()?;
        self.finish_setting::<ChangeFeed>()?;
        let gate = router.gate.write();
        let (routing, snapshots) = router.snapshots();
        drop(gate);
        let pairs = routing.partitions.iter().zip(&snapshots);
        let readers = Vec::from_iter(pairs.map(|(partition, snapshot)| partition.reader(snapshot)));
        let mut feeds = Vec::new();
        let mut version = 0;
        for reader in &readers {
            let feed = reader
                .indexes
                .setting::<ChangeFeed>()
                .filter(|&feed| reader.indexes.phase(feed) == Phase::Ready);
            feeds.push((
                reader,
                feed.ok_or_else(|| Error::NoChangeFeed(self.name().to_owned()))?,
            ));
            version = version.max(reader.counts()?.last_version);
        }
        let settled = match router.root().is_read_only() && feeds.len() > 1 {
            true => version.min(router.catalog.settled_version(&router.name)?),
            false => version,
        };
        let latest = ChangeToken {
            feed: feeds[0].1.setting.identity,
            next: Rank {
                version: settled + 1,
                ordinal: 0,
            },
            began: version,
        };
        let outcome = read(&feeds, latest);
        stats.request_units += readers
            .iter()
            .map(|reader| reader.stats().price())
            .sum::<f64>();
        self.sync()?;
        outcome
    }
}

fn page_of(
    feeds: &Feeds<'_>,
    since: Option<ChangeToken>,
    latest: ChangeToken,
    count: usize,
) -> Result<Changes> {
    let from = since.unwrap_or(ChangeToken {
        next: Rank::default(),
        ..latest
    });
    let end_of_feed = Rank {
        version: latest.began + 1,
        ordinal: 0,
    };
    if from.feed != latest.feed || from.next > end_of_feed {
        return Err(Error::InvalidContinuation);
    }
    if from.next > latest.next {
        return Ok(Changes {
            changes: Vec::new(),
            continuation: from,
        });
    }
    let (listed, mut end) = list(feeds, from, latest.next, count)?;
    let mut changes = Vec::new();
    let mut bytes = 0;
    for (rank, listed) in listed {
        if bytes >= PAGE_BYTES {
            end = rank;
            break;
        }
        let mut stamp = None;
        let (id, partition_key, document) = match listed {
            Listed::Delete(Tombstone {
                id, partition_key, ..
            }) => (
                id,
                partition_key.into_iter().map(|value| value.0).collect(),
                None,
            ),
            Listed::Write(slot, number) => {
                let reader = feeds[slot].0;
                let stored = reader.whole(reader.documents(&[number])?.remove(0))?;
                let partition_key = reader
                    .indexes
                    .description
                    .partition_key
                    .values(&stored.body);
                let partition_key = partition_key.cloned().collect();
                bytes += memory_bytes(&stored.body);
                stamp = Some(stored.stamp(reader.written_ms(&stored)?));
                // The reader may have an earlier state of an expired document, so it is told to delete it.
                let document = (!reader.is_expired(number)?).then_some(stored.body);
                (stored.id, partition_key, document)
            }
        };
        changes.push(Change {
            id,
            partition_key,
            document,
            stamp,
            version: Version(rank.version),
            continuation: ChangeToken {
                next: rank.successor(),
                ..from
            },
        });
    }
    Ok(Changes {
        changes,
        continuation: ChangeToken { next: end, ..from },
    })
}

/// The first `count` changes from `from` on, and the rank before which there are no others.
fn list(
    feeds: &Feeds<'_>,
    from: ChangeToken,
    mut end: Rank,
    count: usize,
) -> Result<(BTreeMap<Rank, Listed>, Rank)> {
    let mut listed = BTreeMap::new();
    for (slot, &(reader, feed)) in feeds.iter().enumerate() {
        if feed
            .forgotten(reader)?
            .is_some_and(|last| last >= from.next && last.version > from.began)
        {
            return Err(Error::ChangesForgotten);
        }
        let writes = feed.writes(reader, from.next..end).take(count + 1);
        let writes =
            writes.map(|write| write.map(|(rank, number)| (rank, Listed::Write(slot, number))));
        let deletes = feed.deletes(reader, from.next..end).take(count + 1);
        for change in writes.chain(
            deletes.map(|delete| delete.map(|(rank, tombstone)| (rank, Listed::Delete(tombstone)))),
        ) {
            let (rank, change) = change?;
            listed.insert(rank, change);
            if listed.len() > count
                && let Some((last, _)) = listed.pop_last()
            {
                end = end.min(last);
            }
        }
    }
    Ok((listed, end))
}
