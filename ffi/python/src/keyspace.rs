//! Keys and values.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::time::Duration;

use chainleaf_bwtree::{self as tree, Database, Durability, Iter};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::errors::Result;
use crate::session::Held;

const GROUP_ENTRIES: usize = 256;
const GROUP_BYTES: usize = 1 << 20;

#[pyclass(frozen)]
pub struct Keyspace(pub Held<(Database, tree::Keyspace)>);

#[pymethods]
impl Keyspace {
    fn get(&self, py: Python<'_>, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.with(py, |(_, keyspace)| Ok(keyspace.get(key)?))
    }

    fn merge(&self, py: Python<'_>, key: &[u8], operand: &[u8]) -> Result<()> {
        self.0
            .with(py, |(_, keyspace)| Ok(keyspace.merge(key, operand)?))
    }

    fn write(
        &self,
        py: Python<'_>,
        items: Vec<(PyBackedBytes, Option<PyBackedBytes>)>,
        sync: bool,
        ttl_ms: Option<u64>,
    ) -> Result<()> {
        self.0.with(py, |(database, keyspace)| {
            let mut batch = database.batch().durability(if sync {
                Durability::Synced
            } else {
                Durability::Flushed
            });
            for (key, value) in &items {
                match (value, ttl_ms.map(Duration::from_millis)) {
                    (Some(value), Some(time)) => batch.put_expiring(keyspace, key, value, time),
                    (Some(value), None) => batch.put(keyspace, key, value),
                    (None, _) => batch.delete(keyspace, key),
                }
            }
            Ok(batch.commit()?)
        })
    }

    fn clear(&self, py: Python<'_>) -> Result<()> {
        self.0.with(py, |(_, keyspace)| Ok(keyspace.clear()?))
    }

    fn contains(&self, py: Python<'_>, key: &[u8]) -> Result<bool> {
        self.0
            .with(py, |(_, keyspace)| Ok(keyspace.contains_key(key)?))
    }

    fn pop_first(&self, py: Python<'_>) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let first = self.0.with(py, |(_, keyspace)| Ok(keyspace.pop_first()?))?;
        Ok(first.map(|entry| (entry.key().to_vec(), entry.value().to_vec())))
    }

    fn estimate(&self, py: Python<'_>, start: &[u8], end: Option<&[u8]>) -> Result<(u64, u64)> {
        let range = (Included(start), end.map_or(Unbounded, Excluded));
        let estimate = self.0.with(py, |(_, keyspace)| {
            Ok(keyspace.estimate_range::<&[u8]>(range)?)
        })?;
        Ok((estimate.keys, estimate.bytes))
    }

    fn scan(
        &self,
        py: Python<'_>,
        start: &[u8],
        end: Option<&[u8]>,
        reverse: bool,
    ) -> Result<Entries> {
        let range = (Included(start), end.map_or(Unbounded, Excluded));
        Ok(Entries {
            entries: self
                .0
                .derive(py, |(_, keyspace)| Ok(keyspace.range::<&[u8]>(range)))?,
            reverse,
        })
    }
}

#[pyclass(frozen)]
pub struct Entries {
    entries: Held<Iter>,
    reverse: bool,
}

#[pymethods]
impl Entries {
    /// The next group of entries. It is empty at the end of the scan.
    fn next_group(&self, py: Python<'_>) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.entries.with_mut(py, |entries| {
            let (mut group, mut bytes) = (Vec::new(), 0);
            while group.len() < GROUP_ENTRIES
                && bytes < GROUP_BYTES
                && let Some(entry) = if self.reverse {
                    entries.next_back()
                } else {
                    entries.next()
                }
                .transpose()?
            {
                bytes += entry.value().len();
                group.push((entry.key().to_vec(), entry.value().to_vec()));
            }
            Ok(group)
        })
    }
}
