//! The read requests that a collection sends to its partitions. Each request and its response can be
//! serialized, so a cluster merges responses with the same code as one store.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use chainleaf_vectorindex::DocumentId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::execute::NextRows;
use super::execute::lookahead::Delivered;
use super::execute::search::GroupedHit;
use super::execute::search::search_partition;
use super::execute::sorted::{Partial, Share};
use super::execute::statement::{Execution, Place, QueryCache};
use super::merge::{Ranked, Score};
use super::plan::predicate::{Deadline, Predicate};
use super::sql::expr::Expr;
use crate::catalog::partition_key::Address;
use crate::document::order::Ordered;
use crate::index::Index;
use crate::partition::Partition;
use crate::partition::counts::Counts;
use crate::partition::ordinals::{RUN_BYTES_MAX, Run};
use crate::partition::reader::{PartitionReader, PartitionSnapshot, StoredDocument};
use crate::{
    Document, Extras, Filter, IndexInfo, Item, Result, Search, Sql, Stats, TextIndexInfo, Version,
};

/// What a request executes against: a partition, its snapshot, and the cache for that snapshot.
pub(crate) struct RequestContext<'a> {
    partition: &'a Partition,
    snapshot: &'a PartitionSnapshot,
    pub reader: &'a PartitionReader<'a>,
    pub cache: &'a mut QueryCache,
}

pub(crate) trait Request: Serialize + Sync {
    /// Identifies the kind of request in a cluster's message.
    const NAME: &'static str;
    /// Whether it takes long enough to be worth handing to another thread.
    const IS_SLOW: bool = false;
    type Response: Serialize + DeserializeOwned + Send;

    fn execute(&self, context: RequestContext<'_>) -> Result<Self::Response>;
}

impl Partition {
    /// Executes `request`. Returns the response, and the work done even if it failed. `cache` must
    /// only ever be used with this `snapshot`.
    pub fn execute<Q: Request>(
        &self,
        snapshot: &PartitionSnapshot,
        cache: &mut QueryCache,
        request: &Q,
    ) -> (Result<Q::Response>, Stats) {
        let reader = &self.reader(snapshot);
        let response = request.execute(RequestContext {
            partition: self,
            snapshot,
            reader,
            cache,
        });
        let stats = *reader.stats();
        (
            response,
            Stats {
                partitions: 1,
                request_units: stats.price(),
                ..stats
            },
        )
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Measure;

impl Request for Measure {
    const NAME: &'static str = "measure";
    type Response = (Counts, u64);

    fn execute(&self, context: RequestContext<'_>) -> Result<Self::Response> {
        let (mut counts, bytes) = context.partition.measure(context.snapshot)?;
        counts.documents = counts
            .documents
            .saturating_sub(context.reader.expired()?.len());
        Ok((counts, bytes))
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Indexes;

impl Request for Indexes {
    const NAME: &'static str = "indexes";
    type Response = Vec<IndexInfo>;

    fn execute(&self, context: RequestContext<'_>) -> Result<Self::Response> {
        context.reader.describe_vector_indexes()
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TextIndexes;

impl Request for TextIndexes {
    const NAME: &'static str = "text indexes";
    type Response = Vec<TextIndexInfo>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        reader
            .indexes
            .text_indexes()
            .map(|index| index.describe(reader))
            .collect()
    }
}

/// Waits up to about this long for the background work. The response says whether the work is done.
#[derive(Serialize, Deserialize)]
pub(crate) struct CatchUp(pub Duration);

impl Request for CatchUp {
    const NAME: &'static str = "catch up";
    type Response = bool;

    fn execute(&self, context: RequestContext<'_>) -> Result<bool> {
        context
            .partition
            .catch_up(Instant::now().checked_add(self.0))
    }
}

/// Finds the addresses of up to 2 documents with this id, in a collection whose partition key is
/// not the id.
#[derive(Serialize, Deserialize)]
pub(crate) struct Locate<'a>(pub Cow<'a, str>);

impl Request for Locate<'_> {
    const NAME: &'static str = "locate";
    type Response = Vec<Address>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        let found = reader.find_by_id(&self.0, 2)?;
        found
            .iter()
            .map(|document| reader.address(document))
            .collect()
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct GetVersion(pub Address);

impl Request for GetVersion {
    const NAME: &'static str = "version";
    type Response = Option<Version>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        let number = reader.unexpired_number_of(&self.0.entry)?;
        Ok(reader
            .records(number.as_slice(), |_, record| {
                Some(Version(record.header.version))
            })?
            .pop())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct GetDocument(pub Address);

impl Request for GetDocument {
    const NAME: &'static str = "document";
    type Response = Option<(Ordered, Version)>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        let whole = reader
            .find_unexpired(&self.0.entry)?
            .map(|found| reader.whole(found))
            .transpose()?;
        Ok(whole.map(|found| (Ordered(found.body), Version(found.header.version))))
    }
}

/// How a document is looked up.
#[derive(Serialize, Deserialize)]
pub(crate) enum Wanted {
    At(Address),
    /// By its id, under any partition key. Up to 2 are found.
    Anywhere(String),
}

/// The documents that each lookup finds.
#[derive(Serialize, Deserialize)]
pub(crate) struct GetItems(pub Vec<Wanted>, pub Extras);

impl Request for GetItems {
    const NAME: &'static str = "items";
    type Response = Vec<Vec<Item>>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        let look_up = |wanted: &Wanted| {
            let found = match wanted {
                Wanted::At(address) => Vec::from_iter(reader.find_unexpired(&address.entry)?),
                Wanted::Anywhere(id) => reader.find_by_id(id, 2)?,
            };
            (found.into_iter())
                .map(|document| reader.item(document, self.1))
                .collect()
        };
        self.0.iter().map(look_up).collect()
    }
}

/// A document's vector at this path, or at the only indexed one.
#[derive(Serialize, Deserialize)]
pub(crate) struct GetVector<'a>(pub Address, pub Option<Cow<'a, str>>);

impl Request for GetVector<'_> {
    const NAME: &'static str = "vector";
    type Response = Option<Vec<f32>>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        let index = reader.indexes.vector_index(self.1.as_deref())?;
        let Some(document) = reader.find_unexpired(&self.0.entry)? else {
            return Ok(None);
        };
        Ok(index
            .read_detached(reader, &document)?
            .or_else(|| index.inline_vector(&document.body)))
    }
}

/// Whole documents, from an ordinal on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Scan {
    pub ordinal: u64,
    pub count: usize,
    pub filter: Option<Filter>,
}

impl Request for Scan {
    const NAME: &'static str = "scan";
    type Response = Run<Document>;

    fn execute(
        &self,
        RequestContext { reader, cache, .. }: RequestContext<'_>,
    ) -> Result<Self::Response> {
        let whole = |stored| {
            reader
                .whole(stored)
                .map(|StoredDocument { id, body, .. }| Document::new(id, body))
        };
        let condition = self.filter.as_ref().map(Filter::condition).transpose()?;
        let predicate = Predicate::new(
            reader,
            condition.into_iter().flat_map(Expr::conjuncts).collect(),
        );
        let candidates = cache
            .candidates
            .take()
            .map_or_else(|| predicate.candidates(), Ok)?;
        let mut items = Vec::new();
        let mut bytes = 0;
        let next = predicate.each(
            &candidates,
            reader.number_from(self.ordinal)?,
            Deadline::default(),
            |stored| {
                bytes += stored.record_bytes as u64;
                items.push((stored.ordinal(), whole(stored)?));
                Ok(items.len() >= self.count || bytes > RUN_BYTES_MAX)
            },
        )?;
        cache.candidates = Some(candidates);
        let next = reader.ordinals(next.map(DocumentId).as_slice())?.pop();
        Ok(Run { items, next })
    }
}

/// The best hits, or the best of those that have not been delivered.
#[derive(Serialize, Deserialize)]
pub(crate) struct Nearest<'a>(pub Cow<'a, Search<'a>>, pub Option<Delivered<'a>>);

impl Request for Nearest<'_> {
    const NAME: &'static str = "nearest";
    const IS_SLOW: bool = true;
    type Response = Vec<Ranked<Score, GroupedHit>>;

    fn execute(
        &self,
        RequestContext { reader, cache, .. }: RequestContext<'_>,
    ) -> Result<Self::Response> {
        search_partition(
            reader,
            &self.0,
            self.1
                .as_ref()
                .map(|delivered| (delivered, &mut cache.ahead)),
        )
    }
}

/// Up to `count` rows of a query with no order, from a place on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Stream {
    pub sql: Sql,
    pub from: Place,
    pub count: usize,
    pub bytes_max: usize,
    /// Whether the next request will have the same cache.
    pub keeps_cache: bool,
}

impl Request for Stream {
    const NAME: &'static str = "stream";
    type Response = Run<Ordered, Place>;

    fn execute(
        &self,
        RequestContext { reader, cache, .. }: RequestContext<'_>,
    ) -> Result<Self::Response> {
        // While a wide range is unfinished, documents are tested instead, so every page makes progress.
        let time_budget = self.keeps_cache.then_some(self.sql.time_budget);
        let (run, _) = cache.with_wide_reads(reader, time_budget, |cache| {
            let execution = Execution::new(reader, &self.sql, cache, true);
            execution.stream(&self.from, self.count, self.bytes_max)
        });
        run
    }
}

/// The next `count` rows of a query that is ordered by a vector, and whether more may follow. Some
/// rows may be undefined. The response is `None` if no index can give that order.
#[derive(Serialize, Deserialize)]
pub(crate) struct PageThrough<'a> {
    pub sql: Sql,
    pub delivered: Delivered<'a>,
    pub count: usize,
    pub bytes_max: usize,
}

impl Request for PageThrough<'_> {
    const NAME: &'static str = "page through";
    const IS_SLOW: bool = true;
    type Response = Option<NextRows>;

    fn execute(
        &self,
        RequestContext { reader, cache, .. }: RequestContext<'_>,
    ) -> Result<Self::Response> {
        Execution::new(reader, &self.sql, cache, true).page_through(
            &self.delivered,
            self.count,
            self.bytes_max,
        )
    }
}

/// The least rows or groups of the documents that can be processed within the time budget.
#[derive(Serialize, Deserialize)]
pub(crate) struct Advance(pub Sql, pub Share);

impl Request for Advance {
    const NAME: &'static str = "advance";
    const IS_SLOW: bool = true;
    type Response = Partial;

    fn execute(&self, RequestContext { reader, cache, .. }: RequestContext<'_>) -> Result<Partial> {
        let Self(sql, share) = self;
        let time_budget = share.keeps_cache.then_some(sql.time_budget);
        let (partial, is_paused) = cache.with_wide_reads(reader, time_budget, |cache| {
            Execution::new(reader, sql, cache, share.window.has_results).advance(share)
        });
        // The plan is chosen from the finished lookup, so this request is repeated until that is done.
        match is_paused {
            true => Ok(Partial {
                entries: Vec::new(),
                next: Some(share.from.clone()),
            }),
            false => partial,
        }
    }
}
