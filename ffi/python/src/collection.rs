//! A collection's documents, indexes and partitions.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use chainleaf_docstore::{
    self as docstore, Change, Extras, Filter, IndexInfo, IndexOptions, PartitionInfo, PlannedIndex,
    TimeToLive, VectorIndex,
};
use pyo3::prelude::*;
use serde_json::Value;

use crate::documents::{Documents, PreparedDocuments};
use crate::errors::{Result, invalid};
use crate::fields::Fields;
use crate::json::{self, Json};
use crate::parameters::parse;
use crate::session::Held;

/// How long it waits before Python can see a signal.
const WAIT: Duration = Duration::from_millis(100);

#[derive(FromPyObject)]
struct Index {
    vector_path: String,
    dimensions: Option<usize>,
    metric: Option<String>,
    element: Option<String>,
    index: Option<String>,
    quantizer: Option<String>,
    layout: Option<String>,
    shard_key: Option<String>,
}

impl Index {
    fn into_plan(self) -> PlannedIndex {
        PlannedIndex {
            path: self.vector_path,
            metric: self.metric,
            element: self.element,
            index: self.index,
            quantizer: self.quantizer,
            layout: self.layout,
            shard_key: self.shard_key,
        }
    }

    /// What it does not say is taken from the index that is there, if one is.
    fn over(self, existing: Option<IndexInfo>) -> Result<VectorIndex> {
        let dimensions = self.dimensions.unwrap_or(0);
        let (mut options, shard_key) = existing
            .map_or((IndexOptions::new(dimensions), None), |index| {
                (index.options, index.shard_key)
            });
        options.dimensions = dimensions;
        options.code_bytes = options.code_bytes.min(dimensions);
        let mut index = self.into_plan().over(options)?;
        index.shard_key = index.shard_key.or(shard_key);
        Ok(index)
    }
}

#[pyclass(frozen)]
pub struct Collection(pub Held<docstore::Collection>);

impl Collection {
    /// Runs `work` on the collection, or on one partition key of it.
    pub fn within<R: Send>(
        &self,
        py: Python<'_>,
        key: Option<&Bound<'_, PyAny>>,
        work: impl FnOnce(&docstore::Collection) -> docstore::Result<R> + Send,
    ) -> Result<R> {
        let key = key
            .map(|key| json::from_python(key, "partition_key"))
            .transpose()?;
        self.0.with(py, |collection| {
            Ok(match key {
                None => work(collection),
                Some(Value::Array(values)) => work(&collection.with_partition_key(values)?),
                Some(value) => work(&collection.with_partition_key([value])?),
            }?)
        })
    }
}

#[pymethods]
impl Collection {
    fn add_index(&self, py: Python<'_>, index: Index) -> Result<()> {
        self.0.with(py, |collection| {
            let existing = collection
                .indexes()?
                .into_iter()
                .find(|other| other.path == index.vector_path);
            Ok(collection.add_vector_index(&index.over(existing)?)?)
        })
    }

    fn drop_index(&self, py: Python<'_>, path: &str) -> Result<()> {
        self.0
            .with(py, |collection| Ok(collection.drop_index(path)?))
    }

    fn plan_index(&self, py: Python<'_>, index: Index) -> Result<()> {
        self.0.with(py, |collection| {
            Ok(collection.plan_index(index.into_plan())?)
        })
    }

    fn planned_indexes(&self, py: Python<'_>) -> Result<Json> {
        self.0.with(py, |collection| {
            Ok(Json(serde_json::json!(collection.planned_indexes())))
        })
    }

    fn default_vector_path(&self, py: Python<'_>) -> Result<Option<String>> {
        self.0
            .with(py, |collection| Ok(collection.default_vector_path()))
    }

    fn set_default_vector_path(&self, py: Python<'_>, path: Option<&str>) -> Result<()> {
        self.0.with(py, |collection| {
            Ok(collection.set_default_vector_path(path)?)
        })
    }

    /// The path and the dimensions of each vector index. Unlike [`Self::indexes`], it reads nothing.
    fn vector_paths(&self, py: Python<'_>) -> Result<HashMap<String, usize>> {
        self.0.with(py, |collection| {
            Ok(collection.vector_paths().into_iter().collect())
        })
    }

    fn set_budget(&self, py: Python<'_>, units_per_second: Option<f64>) -> Result<()> {
        self.0.with(py, |collection| {
            collection.set_budget(units_per_second);
            Ok(())
        })
    }

    fn indexes(&self, py: Python<'_>) -> Result<Json> {
        self.0.with(py, |collection| {
            Ok(Json(
                collection
                    .indexes()?
                    .iter()
                    .map(IndexInfo::to_json)
                    .collect(),
            ))
        })
    }

    fn partitions(&self, py: Python<'_>) -> Result<Json> {
        self.0.with(py, |collection| {
            Ok(Json(
                collection
                    .partitions()?
                    .iter()
                    .map(PartitionInfo::to_json)
                    .collect(),
            ))
        })
    }

    fn partition_key(&self, py: Python<'_>) -> Result<Vec<String>> {
        self.0.with(py, |collection| Ok(collection.partition_key()))
    }

    /// It stops, with nothing changed, if `keep_going` says so.
    fn repartition(&self, py: Python<'_>, count: usize, keep_going: Py<PyAny>) -> Result<bool> {
        let ask = |_| crate::session::ask(&keep_going);
        self.0.with(py, |collection| {
            Ok(collection.repartition_while(count, ask)?)
        })
    }

    fn set_partition_limit(&self, py: Python<'_>, bytes: Option<u64>) -> Result<()> {
        self.0
            .with(py, |collection| Ok(collection.set_partition_limit(bytes)?))
    }

    fn get(
        &self,
        py: Python<'_>,
        id: &str,
        key: Option<&Bound<'_, PyAny>>,
    ) -> Result<Option<Json>> {
        Ok(self
            .within(py, key, |collection| collection.get(id))?
            .map(Json))
    }

    /// Each document that exists, with its version. With `fields`, vectors are read only if those name one.
    fn get_many(
        &self,
        py: Python<'_>,
        ids: Vec<String>,
        key: Option<&Bound<'_, PyAny>>,
        fields: Fields,
        with_vectors: bool,
    ) -> Result<Vec<Option<(Json, u64)>>> {
        self.within(py, key, |collection| {
            let names_vector = || {
                collection
                    .vector_paths()
                    .iter()
                    .any(|(path, _)| fields.touch(path))
            };
            let vectors = match fields.keeps_all() {
                true => with_vectors,
                false => names_vector(),
            };
            let (items, _) = collection.items(
                &ids,
                Extras {
                    vectors,
                    time: false,
                },
            )?;
            let pair = |item: docstore::Item| (Json(fields.of(item.body)), item.stamp.version.0);
            Ok(items.into_iter().map(|item| item.map(pair)).collect())
        })
    }

    /// Whether each document would replace none, and is the first of its id and partition key.
    fn are_new(&self, py: Python<'_>, documents: &Documents) -> Result<Vec<bool>> {
        self.0.with(py, |collection| {
            Ok(documents.read(|all| collection.are_new(all))?)
        })
    }

    fn first_lost_vector(
        &self,
        py: Python<'_>,
        documents: &Documents,
        counts_null: bool,
    ) -> Result<Option<(String, String)>> {
        self.0.with(py, |collection| {
            Ok(documents.read(|all| collection.first_lost_vector(all, counts_null))?)
        })
    }

    fn count_matching(
        &self,
        py: Python<'_>,
        filter: &str,
        parameters: Option<&Bound<'_, PyAny>>,
    ) -> Result<u64> {
        let filter = parse(filter, parameters, Filter::with_parameters)?;
        self.0
            .with(py, |collection| Ok(collection.count_matching(&filter)?))
    }

    /// The documents must also fit `planned`, an index that is about to be added.
    fn prepare(
        &self,
        py: Python<'_>,
        documents: &Documents,
        planned: Option<Index>,
    ) -> Result<PreparedDocuments> {
        self.0.with(py, |collection| {
            let planned = planned.map(|index| index.over(None)).transpose()?;
            let prepare = |document| collection.prepare(document, planned.as_ref());
            let prepared = documents.take().into_iter().map(prepare);
            Ok(PreparedDocuments::new(
                prepared.collect::<docstore::Result<_>>()?,
            ))
        })
    }

    fn upsert(&self, py: Python<'_>, documents: &PreparedDocuments) -> Result<()> {
        self.0.with(py, |collection| {
            Ok(collection.upsert_prepared(documents.take()).map(drop)?)
        })
    }

    fn delete(
        &self,
        py: Python<'_>,
        ids: Vec<String>,
        key: Option<&Bound<'_, PyAny>>,
    ) -> Result<u64> {
        Ok(self
            .within(py, key, |collection| collection.delete(ids))?
            .deleted)
    }

    fn delete_matching(
        &self,
        py: Python<'_>,
        filter: &str,
        parameters: Option<&Bound<'_, PyAny>>,
        limit: usize,
    ) -> Result<u64> {
        let filter = parse(filter, parameters, Filter::with_parameters)?;
        self.0.with(py, |collection| {
            Ok(collection.delete_matching(&filter, limit)?.deleted)
        })
    }

    fn set_layout(&self, py: Python<'_>, path: &str, layout: &str) -> Result<()> {
        let layout =
            (layout.parse()).map_err(|unknown| invalid(format_args!("layout {unknown}")))?;
        self.0
            .with(py, |collection| Ok(collection.set_layout(path, layout)?))
    }

    fn add_text_index(&self, py: Python<'_>, path: &str, language: &str) -> Result<()> {
        self.0.with(py, |collection| {
            Ok(collection.add_text_index(path, language.parse()?)?)
        })
    }

    fn drop_text_index(&self, py: Python<'_>, path: &str) -> Result<()> {
        self.0
            .with(py, |collection| Ok(collection.drop_text_index(path)?))
    }

    fn text_indexes(&self, py: Python<'_>) -> Result<Json> {
        self.0.with(py, |collection| {
            Ok(Json(serde_json::json!(collection.text_indexes()?)))
        })
    }

    fn set_default_ttl(&self, py: Python<'_>, seconds: Option<i64>) -> Result<()> {
        let ttl = seconds.map(TimeToLive::try_from).transpose()?;
        self.0
            .with(py, |collection| Ok(collection.set_default_ttl(ttl)?))
    }

    fn enable_change_feed(&self, py: Python<'_>, retention_seconds: Option<u64>) -> Result<()> {
        let retention = retention_seconds.map(Duration::from_secs);
        self.0.with(py, |collection| {
            Ok(collection.enable_change_feed(retention)?)
        })
    }

    fn disable_change_feed(&self, py: Python<'_>) -> Result<()> {
        self.0
            .with(py, |collection| Ok(collection.disable_change_feed()?))
    }

    fn latest_change_token(&self, py: Python<'_>) -> Result<String> {
        self.0.with(py, |collection| {
            Ok(collection.latest_change_token()?.to_string())
        })
    }

    /// A page of changes, each with its token, and the page's token. It `waits` only briefly.
    fn changes(
        &self,
        py: Python<'_>,
        since: Option<&str>,
        waits: bool,
    ) -> Result<(Vec<(Json, String)>, String)> {
        let since = since.map(str::parse).transpose()?;
        let wait = if waits { WAIT } else { Duration::ZERO };
        let page = self
            .0
            .with(py, |collection| Ok(collection.changes(since, wait)?))?;
        let pair = |change: Change| {
            let token = change.continuation.to_string();
            (Json(change.into_json()), token)
        };
        Ok((
            page.changes.into_iter().map(pair).collect(),
            page.continuation.to_string(),
        ))
    }

    /// Whether the background work ends soon.
    fn catch_up(&self, py: Python<'_>) -> Result<bool> {
        self.0.with(py, |collection| {
            Ok(collection.catch_up_by(Instant::now() + WAIT)?)
        })
    }

    fn check(&self, py: Python<'_>) -> Result<Json> {
        self.0
            .with(py, |collection| Ok(Json(collection.check()?.to_json())))
    }

    fn prepare_for_cluster(&self, py: Python<'_>) -> Result<()> {
        self.0
            .with(py, |collection| Ok(docstore::cluster::prepare(collection)?))
    }

    fn routing_state(&self, py: Python<'_>) -> Result<Vec<u8>> {
        self.0.with(py, |collection| {
            Ok(docstore::cluster::routing_state(collection)?)
        })
    }
}
