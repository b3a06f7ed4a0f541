//! How a keyspace is set up.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::Definition;
use crate::options::in_range;
use crate::tree::{Filter, Settings, Space, StoredFeatures};
use crate::{Compression, Decision, MergeOperator, Result, expiry};

/// How long a keyspace's unused pages stay in memory, compared with those of other keyspaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CachePriority {
    /// For bulky data that is rarely read twice.
    Low,
    /// Twice as long as `Low`.
    #[default]
    Normal,
    /// For data that most requests need. While they are in use, its pages stay before all others, and may fill
    /// nearly the whole cache.
    High,
}

impl CachePriority {
    pub(crate) const fn heat(self) -> u8 {
        match self {
            Self::Low => 1,
            Self::Normal => 3,
            Self::High => 7,
        }
    }
}

/// How to open a [`Keyspace`](crate::Keyspace). The keyspace remembers each setting until another
/// value is given. Its merge operator and its compaction filter are code, so those must be given every time.
#[derive(Clone, Default)]
#[must_use]
pub struct KeyspaceOptions {
    pub(crate) operator: Option<Arc<dyn MergeOperator>>,
    chain_length: Option<u32>,
    page_bytes: Option<u32>,
    priority: Option<CachePriority>,
    ids_per_hint: Option<u32>,
    compression: Option<Compression>,
    time_to_live: Option<Duration>,
    filter: Option<Filter>,
}

impl KeyspaceOptions {
    pub(crate) const PAGE_BYTES: RangeInclusive<u64> = 64..=1 << 20;
    pub(crate) const CHAIN_LENGTHS: RangeInclusive<u64> = 1..=1024;

    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the operator that [`Keyspace::merge`](crate::Keyspace::merge) uses. A keyspace can gain
    /// an operator, but cannot lose it or change it for one of another name.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Append, Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let lines = db.keyspace("lines", KeyspaceOptions::new().merge_operator(Append))?;
    /// lines.merge("today", "a")?;
    /// lines.merge("today", "b")?;
    /// assert_eq!(lines.get("today")?, Some(b"ab".to_vec()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn merge_operator(mut self, operator: impl MergeOperator) -> Self {
        self.operator = Some(Arc::new(operator));
        self
    }

    /// How many deltas a page may have before a writer consolidates them. Longer chains make writes
    /// cheaper and reads more expensive. From 1 to 1,024; the default is 15.
    pub fn max_chain_length(mut self, length: u32) -> Self {
        self.chain_length = Some(length);
        self
    }

    /// The size at which a leaf splits. From 64 bytes to 1 MiB; the default is 8 KiB.
    pub fn page_bytes(mut self, bytes: u32) -> Self {
        self.page_bytes = Some(bytes);
        self
    }

    /// How long the keyspace's pages stay in memory unused.
    pub fn cache_priority(mut self, priority: CachePriority) -> Self {
        self.priority = Some(priority);
        self
    }

    /// Lets [`Snapshot::multi_get`](crate::Snapshot::multi_get) skip the descent of the tree and
    /// the search within the leaf, for keys of 8 to 16 bytes that end in a big-endian `u64` id and
    /// are mostly consecutive. A hint remembers which leaf holds a block of ids.
    ///
    /// `ids_per_hint` neighbouring ids share a hint. It is rounded down to a power of two, and
    /// should be a quarter to a half of the rows in a page. Zero, the default, keeps no hints.
    pub fn leaf_hints(mut self, ids_per_hint: u32) -> Self {
        self.ids_per_hint = Some(ids_per_hint);
        self
    }

    /// How pages are compressed on disk. A page that would shrink by less than 1/8 is stored as it is.
    /// A change applies to the pages that are written from then on, and
    /// [`Database::compact`](crate::Database::compact) rewrites the others. Compression raises the database
    /// to format 2, which release 0.1.0 cannot open.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Compression, Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let pages = db.keyspace("pages", KeyspaceOptions::new().compression(Compression::Lz4))?;
    /// pages.put("home", "la ".repeat(100_000))?;
    /// db.checkpoint()?;
    /// assert!(db.stats()?.live_bytes < 100_000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compression(mut self, compression: Compression) -> Self {
        self.compression = Some(compression);
        self
    }

    /// Lets keys expire, by default this long after they are put. [`Duration::MAX`] means never, so that
    /// only the keys of [`Keyspace::put_expiring`](crate::Keyspace::put_expiring) expire.
    ///
    /// From the moment a key expires, by the system's clock, no read finds it, even through an earlier
    /// snapshot. A background thread then frees its space.
    ///
    /// The keyspace must be given a time to live when it is created, and cannot have a merge operator. A later
    /// change applies to later puts. Each value takes 8 more bytes, which count towards its limit. Expiry
    /// raises the database to format 2, which release 0.1.0 cannot open.
    pub fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.time_to_live = Some(time_to_live);
        self
    }

    /// Has `filter` decide the fate of each entry, given its key and its value, whenever the entry's page is
    /// consolidated. [`Database::compact`](crate::Database::compact) consolidates every page.
    ///
    /// Use it for entries that your program no longer depends on. Its changes are not logged: they are not in the
    /// [feed](crate::Feed), they conflict with no transaction, and snapshots see them. A change can also be undone,
    /// as by a crash, until the filter sees the entry again.
    ///
    /// The filter can run at any time, on any thread, and on its own results. It must not call the database or
    /// block. If it panics, or its new value is too large, the entry is kept. It replaces any earlier filter,
    /// and is never called in a read-only database.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, Decision, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let options = KeyspaceOptions::new().compaction_filter(|_key, value| match value {
    ///     b"done" => Decision::Remove,
    ///     _ => Decision::Keep,
    /// });
    /// let jobs = db.keyspace("jobs", options)?;
    /// jobs.put("1", "done")?;
    /// db.compact()?;
    /// assert_eq!(jobs.get("1")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compaction_filter(
        mut self,
        filter: impl Fn(&[u8], &[u8]) -> Decision + Send + Sync + 'static,
    ) -> Self {
        self.filter = Some(Arc::new(filter));
        self
    }

    /// Gives `space` the merge operator and the filter.
    pub(crate) fn attach_code(&self, space: &Space) {
        if let Some(operator) = &self.operator {
            space.operator.get_or_init(|| operator.clone());
        }
        if let Some(filter) = &self.filter {
            space.features.set_filter(filter.clone());
        }
    }

    /// Like [`Self::settings`], for the features.
    pub(crate) fn features(&self, stored: Option<StoredFeatures>) -> Result<StoredFeatures> {
        let stored = stored.unwrap_or_default();
        let compression = self.compression.unwrap_or(stored.compression);
        let time_to_live_ms = self.time_to_live.map(expiry::milliseconds);
        if let Some(time) = time_to_live_ms {
            in_range("time_to_live, in milliseconds,", time, 1..=expiry::NEVER)?;
        }
        Ok(StoredFeatures {
            compression,
            codecs: stored.codecs | compression.bit(),
            time_to_live_ms: time_to_live_ms.or(stored.time_to_live_ms),
        })
    }

    /// These options applied over a keyspace's `stored` settings, or over the defaults if the
    /// keyspace is new.
    pub(crate) fn settings(&self, stored: Option<Settings>) -> Result<Settings> {
        let stored = stored.unwrap_or(Settings {
            page_bytes: 8 << 10,
            chain_length_max: 15,
            heat: CachePriority::default().heat(),
            hint_bits: None,
        });
        let hint_bits = |ids: u32| ids.checked_ilog2().map(|bits| bits as u8);
        let settings = Settings {
            page_bytes: self.page_bytes.unwrap_or(stored.page_bytes),
            chain_length_max: self.chain_length.unwrap_or(stored.chain_length_max),
            heat: self.priority.map_or(stored.heat, CachePriority::heat),
            hint_bits: self.ids_per_hint.map_or(stored.hint_bits, hint_bits),
        };
        in_range("page_bytes", settings.page_bytes.into(), Self::PAGE_BYTES)?;
        in_range(
            "max_chain_length",
            settings.chain_length_max.into(),
            Self::CHAIN_LENGTHS,
        )?;
        Ok(settings)
    }
}

impl std::fmt::Debug for KeyspaceOptions {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("KeyspaceOptions")
            .field(
                "merge_operator",
                &self.operator.as_ref().map(|operator| operator.name()),
            )
            .field("max_chain_length", &self.chain_length)
            .field("page_bytes", &self.page_bytes)
            .field("cache_priority", &self.priority)
            .field("leaf_hints", &self.ids_per_hint)
            .field("compression", &self.compression)
            .field("time_to_live", &self.time_to_live)
            .field("compaction_filter", &self.filter.is_some())
            .finish()
    }
}

/// The options that a keyspace has. See [`Keyspace::settings`](crate::Keyspace::settings).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyspaceSettings {
    /// The name of its [merge operator](KeyspaceOptions::merge_operator).
    pub merge_operator: Option<String>,
    /// See [`KeyspaceOptions::max_chain_length`].
    pub max_chain_length: u32,
    /// See [`KeyspaceOptions::page_bytes`].
    pub page_bytes: u32,
    /// See [`KeyspaceOptions::cache_priority`].
    pub cache_priority: CachePriority,
    /// See [`KeyspaceOptions::leaf_hints`].
    pub leaf_hints: u32,
    /// See [`KeyspaceOptions::compression`].
    pub compression: Compression,
    /// See [`KeyspaceOptions::time_to_live`]. It is `None` if keys cannot expire.
    pub time_to_live: Option<Duration>,
}

impl KeyspaceSettings {
    pub(crate) fn of(definition: Definition) -> Self {
        let Definition {
            settings, features, ..
        } = definition;
        let mut priorities = [CachePriority::Low, CachePriority::High].into_iter();
        Self {
            merge_operator: definition.operator,
            max_chain_length: settings.chain_length_max,
            page_bytes: settings.page_bytes,
            cache_priority: (priorities.find(|priority| priority.heat() == settings.heat))
                .unwrap_or_default(),
            leaf_hints: settings.hint_bits.map_or(0, |bits| 1 << bits),
            compression: features.compression,
            time_to_live: features.time_to_live_ms.map(expiry::duration),
        }
    }
}
