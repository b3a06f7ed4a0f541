//! The requests that a [ranking](super::Ranking) sends to the partitions.

use std::borrow::Cow;

use chainleaf_vectorindex::DocumentId;
use serde::{Deserialize, Serialize};

use super::RankedQuery;
use super::sides::{ScoredDocument, Sides};
use crate::document::memory_bytes;
use crate::document::order::Ordered;
use crate::partition::reader::PartitionReader;
use crate::query::execute::search::{GroupedHit, read_hits};
use crate::query::plan::needs::Needs;
use crate::query::plan::predicate::Predicate;
use crate::query::requests::{Request, RequestContext};
use crate::text::bm25::{Statistics, Weight};
use crate::text::clause::Clause;
use crate::{Error, Result};

/// For each text field, by its name: the weight of each clause.
pub(crate) type Weights = Vec<(String, Vec<(Clause, Weight)>)>;

/// The statistics of each text field, with its name.
#[derive(Serialize, Deserialize)]
pub(crate) struct TextStatistics<'a>(pub Cow<'a, RankedQuery>);

impl Request for TextStatistics<'_> {
    const NAME: &'static str = "text statistics";
    const IS_SLOW: bool = true;
    type Response = Vec<(String, Statistics)>;

    fn execute(
        &self,
        RequestContext { reader, cache, .. }: RequestContext<'_>,
    ) -> Result<Self::Response> {
        Sides::new(reader, &self.0)?.statistics(&mut cache.text_lists)
    }
}

/// The documents that are among the best `depth` of some side.
#[derive(Serialize, Deserialize)]
pub(crate) struct BestDocuments<'a> {
    pub query: Cow<'a, RankedQuery>,
    pub weights: Cow<'a, Weights>,
    pub depth: usize,
}

impl Request for BestDocuments<'_> {
    const NAME: &'static str = "best documents";
    const IS_SLOW: bool = true;
    type Response = Vec<ScoredDocument>;

    fn execute(
        &self,
        RequestContext { reader, cache, .. }: RequestContext<'_>,
    ) -> Result<Self::Response> {
        Sides::new(reader, &self.query)?.best(&self.weights, self.depth, &cache.text_lists)
    }
}

/// The documents whose rows are wanted.
#[derive(Serialize, Deserialize)]
pub(crate) struct Fetch<'a> {
    pub query: Cow<'a, RankedQuery>,
    pub numbers: Vec<u64>,
    /// Whether they were ranked on an earlier snapshot.
    pub may_have_changed: bool,
}

impl Fetch<'_> {
    /// Each document's number, or `None` if it no longer exists or no longer matches.
    fn matches(&self, reader: &PartitionReader<'_>) -> Result<Vec<Option<DocumentId>>> {
        let numbers = self.numbers.iter().copied().map(DocumentId);
        if !self.may_have_changed {
            return Ok(numbers.map(Some).collect());
        }
        let predicate = Predicate::new(reader, self.query.conditions()?);
        let if_matching =
            |number: DocumentId| match reader.scan(number.0..number.0.saturating_add(1)).next() {
                Some(document) if !reader.is_expired(number)? => {
                    Ok(predicate.apply(document?)?.map(|_| number))
                }
                _ => Ok(None),
            };
        numbers.map(if_matching).collect()
    }
}

/// The hits of a search, without their scores.
#[derive(Serialize, Deserialize)]
pub(crate) struct FetchHits<'a>(pub Fetch<'a>);

impl Request for FetchHits<'_> {
    const NAME: &'static str = "fetch hits";
    type Response = Vec<Option<GroupedHit>>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        let RankedQuery::Search(search) = &*self.0.query else {
            return Err(Error::InvalidMessage);
        };
        let matches = self.0.matches(reader)?;
        let numbers = Vec::from_iter(matches.iter().flatten().copied());
        let mut hits = read_hits(reader, search, &numbers)?
            .into_iter()
            .map(|(_, hit)| hit);
        Ok(matches
            .iter()
            .map(|number| number.and_then(|_| hits.next()))
            .collect())
    }
}

/// The results of a query, until they take this many bytes.
#[derive(Serialize, Deserialize)]
pub(crate) struct FetchResults<'a>(pub Fetch<'a>, pub usize);

impl Request for FetchResults<'_> {
    const NAME: &'static str = "fetch results";
    type Response = Vec<Option<Ordered>>;

    fn execute(&self, RequestContext { reader, .. }: RequestContext<'_>) -> Result<Self::Response> {
        let Self(fetch, bytes_max) = self;
        let RankedQuery::Sql(sql) = &*fetch.query else {
            return Err(Error::InvalidMessage);
        };
        let result = &sql.statement.innermost().result;
        let needs = Needs::of(&reader.indexes, [result]);
        let matches = fetch.matches(reader)?;
        let mut documents = reader.in_groups(matches.iter().flatten().copied());
        let mut rows = Vec::new();
        let mut bytes = 0;
        for number in &matches {
            let row = match number.and_then(|_| documents.next()) {
                Some(document) => needs
                    .load(reader, document?)?
                    .evaluate(|scope| scope.owned(result))?,
                None => None,
            };
            bytes += row.as_ref().map_or(0, memory_bytes);
            rows.push(row.map(Ordered));
            if bytes >= *bytes_max {
                break;
            }
        }
        Ok(rows)
    }
}
