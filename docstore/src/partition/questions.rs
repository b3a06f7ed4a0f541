//! What a collection asks of its partitions. Each question and its answer can be sent to another
//! process, so a cluster merges with the same code as one store.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use chainleaf_vectorindex::DocumentId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::matches::{Deadline, Test};
use super::ordinals::RUN_BYTES_MAX;
use super::query::{Bookmark, Execution, Memo, NextRows, Partial};
use super::read::{Stored, View};
use super::{Counts, Delivered, Moment, Partition, Placed, Run, indexes, search};
use crate::order::Ordered;
use crate::partition_key::{Address, entry_prefix};
use crate::{Document, Filter, IndexInfo, Result, Search, Sql, Stats, Version};

/// A partition at one instant, and what it has worked out there.
pub(crate) struct Context<'a> {
    partition: &'a Partition,
    moment: &'a Moment,
    view: &'a View<'a>,
    memo: &'a mut Memo,
}

pub(crate) trait Question: Serialize {
    /// Tells it from the others in a message.
    const NAME: &'static str;
    type Answer: Serialize + DeserializeOwned;

    fn answer(&self, context: Context<'_>) -> Result<Self::Answer>;
}

impl Partition {
    /// The answer, and what it took even if it failed. `memo` must go with `moment`.
    pub fn ask<Q: Question>(
        &self,
        moment: &Moment,
        memo: &mut Memo,
        question: &Q,
    ) -> (Result<Q::Answer>, Stats) {
        let view = &self.view(moment);
        let answer = question.answer(Context {
            partition: self,
            moment,
            view,
            memo,
        });
        let stats = *view.stats();
        (
            answer,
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

impl Question for Measure {
    const NAME: &'static str = "measure";
    type Answer = (Counts, u64);

    fn answer(&self, context: Context<'_>) -> Result<Self::Answer> {
        context.partition.measure(context.moment)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Indexes;

impl Question for Indexes {
    const NAME: &'static str = "indexes";
    type Answer = Vec<IndexInfo>;

    fn answer(&self, context: Context<'_>) -> Result<Self::Answer> {
        indexes::describe(context.view)
    }
}

/// Whether the background work ends within about this long.
#[derive(Serialize, Deserialize)]
pub(crate) struct CatchUp(pub Duration);

impl Question for CatchUp {
    const NAME: &'static str = "catch up";
    type Answer = bool;

    fn answer(&self, context: Context<'_>) -> Result<bool> {
        context
            .partition
            .catch_up(Instant::now().checked_add(self.0))
    }
}

/// Where up to two documents with this id are, in a collection whose partition key is not the id.
#[derive(Serialize, Deserialize)]
pub(crate) struct Locate<'a>(pub Cow<'a, str>);

impl Question for Locate<'_> {
    const NAME: &'static str = "locate";
    type Answer = Vec<Address>;

    fn answer(&self, Context { view, .. }: Context<'_>) -> Result<Self::Answer> {
        let mut found = Vec::new();
        for entry in view
            .snapshot
            .prefix(&view.partition.ids, entry_prefix(&self.0))
            .take(2)
        {
            found.extend(view.find(entry?.key())?);
        }
        found
            .iter()
            .map(|document| view.address(document))
            .collect()
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct GetVersion(pub Address);

impl Question for GetVersion {
    const NAME: &'static str = "version";
    type Answer = Option<Version>;

    fn answer(&self, Context { view, .. }: Context<'_>) -> Result<Self::Answer> {
        let number = view.number_of(&self.0.entry)?;
        Ok(view
            .records(number.as_slice(), |_, record| {
                Some(Version(record.header.version))
            })?
            .pop())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct GetDocument(pub Address);

impl Question for GetDocument {
    const NAME: &'static str = "document";
    type Answer = Option<(Ordered, Version)>;

    fn answer(&self, Context { view, .. }: Context<'_>) -> Result<Self::Answer> {
        let whole = view
            .find(&self.0.entry)?
            .map(|found| view.whole(found))
            .transpose()?;
        Ok(whole.map(|found| (Ordered(found.body), Version(found.header.version))))
    }
}

/// A document's vector at this path, or at the only indexed one.
#[derive(Serialize, Deserialize)]
pub(crate) struct GetVector<'a>(pub Address, pub Option<Cow<'a, str>>);

impl Question for GetVector<'_> {
    const NAME: &'static str = "vector";
    type Answer = Option<Vec<f32>>;

    fn answer(&self, Context { view, .. }: Context<'_>) -> Result<Self::Answer> {
        let index = view.layout.find(self.1.as_deref())?;
        let Some(document) = view.find(&self.0.entry)? else {
            return Ok(None);
        };
        Ok(view
            .indexed(index, &document)?
            .or_else(|| document.inline_vector(index)))
    }
}

/// Whole documents, from an ordinal on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Scan {
    pub ordinal: u64,
    pub count: usize,
    pub filter: Option<Filter>,
}

impl Question for Scan {
    const NAME: &'static str = "scan";
    type Answer = Run<Document>;

    fn answer(&self, Context { view, memo, .. }: Context<'_>) -> Result<Self::Answer> {
        let whole = |stored| {
            view.whole(stored)
                .map(|Stored { id, body, .. }| Document::new(id, body))
        };
        let Some(filter) = &self.filter else {
            return view.run_from(self.ordinal, self.count, whole);
        };
        let test = Test::new(view, filter.condition()?.conjuncts().iter().collect());
        let candidates = memo
            .candidates
            .take()
            .map_or_else(|| test.candidates(), Ok)?;
        let (mut items, mut bytes) = (Vec::new(), 0);
        let next = test.each(
            &candidates,
            view.number_from(self.ordinal)?,
            Deadline::default(),
            |stored| {
                bytes += stored.record_bytes as u64;
                items.push((stored.ordinal(), whole(stored)?));
                Ok(items.len() >= self.count || bytes > RUN_BYTES_MAX)
            },
        )?;
        memo.candidates = Some(candidates);
        let next = view.ordinals(next.map(DocumentId).as_slice())?.pop();
        Ok(Run { items, next })
    }
}

/// The best hits, or the best of those that have not been delivered.
#[derive(Serialize, Deserialize)]
pub(crate) struct Nearest<'a>(pub Cow<'a, Search<'a>>, pub Option<Delivered<'a>>);

impl Question for Nearest<'_> {
    const NAME: &'static str = "nearest";
    type Answer = Vec<Placed>;

    fn answer(&self, Context { view, memo, .. }: Context<'_>) -> Result<Self::Answer> {
        search::run(
            view,
            &self.0,
            self.1
                .as_ref()
                .map(|delivered| (delivered, &mut memo.ahead)),
        )
    }
}

/// Up to `count` rows of a query with no order, from an ordinal on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Stream {
    pub sql: Sql,
    pub ordinal: u64,
    pub count: usize,
}

impl Question for Stream {
    const NAME: &'static str = "stream";
    type Answer = Run<Ordered>;

    fn answer(&self, Context { view, memo, .. }: Context<'_>) -> Result<Self::Answer> {
        Execution::new(view, &self.sql, memo).stream(self.ordinal, self.count)
    }
}

/// The next `count` rows of a query that is ordered by a vector, of which some may be undefined, and
/// whether more may follow. There is no answer if no index can give that order.
#[derive(Serialize, Deserialize)]
pub(crate) struct PageThrough<'a> {
    pub sql: Sql,
    pub delivered: Delivered<'a>,
    pub count: usize,
}

impl Question for PageThrough<'_> {
    const NAME: &'static str = "page through";
    type Answer = Option<NextRows>;

    fn answer(&self, Context { view, memo, .. }: Context<'_>) -> Result<Self::Answer> {
        Execution::new(view, &self.sql, memo).page_through(&self.delivered, self.count)
    }
}

/// The best rows, or the subtotals, of the documents that there is time for.
#[derive(Serialize, Deserialize)]
pub(crate) struct Advance(pub Sql, pub Bookmark);

impl Question for Advance {
    const NAME: &'static str = "advance";
    type Answer = Partial;

    fn answer(&self, Context { view, memo, .. }: Context<'_>) -> Result<Partial> {
        Execution::new(view, &self.0, memo).advance(self.1)
    }
}
