//! Limits a query or a feed to the partition keys that its request names.
//!
//! A feed tests each document's hash. A query needs a filter that the property index can answer, so the range
//! of hashes is turned back into keys: the index lists the values of a level, and each is hashed.

use std::collections::HashMap;

use chainleaf_docstore::{Filter, Sql};
use parking_lot::Mutex;
use serde_json::Value;

use super::container::Container;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::hash::{HashRange, Overlap};
use crate::protocol::headers::Headers;
use crate::protocol::partition_key::KeyValues;

const PREFIXES_MAX: usize = 1024;
const KNOWN_PREFIXES_MAX: usize = 16 << 10;

/// The ranges that have been found to be one prefix of a key. That never changes.
#[derive(Default)]
pub struct KnownPrefixes(Mutex<HashMap<HashRange, KeyValues>>);

#[derive(Debug)]
pub struct Scope {
    prefix: Option<KeyValues>,
    range: Option<HashRange>,
}

impl Scope {
    pub fn of(container: &Container, headers: &Headers) -> Result<Self> {
        let (prefix, range) = (headers.partition_key()?, headers.hash_range()?);
        prefix
            .iter()
            .try_for_each(|prefix| container.key.check(prefix, true))?;
        match range.is_some() && !container.has_current_hash() {
            true => Err(Failure::unsupported(
                "feed ranges on a partition key of version 1",
            )),
            false => Ok(Self { prefix, range }),
        }
    }

    pub fn is_everything(&self) -> bool {
        self.prefix.is_none() && self.range.is_none()
    }

    /// `body` must have its id as a string.
    pub fn has(&self, container: &Container, body: &Value) -> bool {
        let key = &container.key;
        self.prefix
            .as_ref()
            .is_none_or(|prefix| key.has(body, prefix))
            && self
                .range
                .as_ref()
                .is_none_or(|range| range.contains(&key.values_of(body).hash()))
    }

    pub fn narrow(&self, container: &Container, mut sql: Sql) -> Result<Sql> {
        if let Some(prefix) = &self.prefix {
            sql = sql.filter(&container.key.filter(prefix))?;
        }
        if let Some(range) = &self.range {
            let prefixes = prefixes_in(container, range)?;
            sql = sql.filter(&Filter::any(
                prefixes.iter().map(|prefix| container.key.filter(prefix)),
            ))?;
        }
        Ok(sql)
    }
}

/// The shortest prefixes of the stored keys that are in `range`.
fn prefixes_in(container: &Container, range: &HashRange) -> Result<Vec<KeyValues>> {
    let known = &container.known_prefixes.0;
    if let Some(prefix) = known.lock().get(range) {
        return Ok(vec![prefix.clone()]);
    }
    let mut found = Vec::new();
    collect_prefixes(container, range, &KeyValues::default(), &mut found)?;
    if let [only] = &found[..]
        && range.is_only(&only.hash())
    {
        let mut known = known.lock();
        if known.len() >= KNOWN_PREFIXES_MAX {
            known.clear();
        }
        known.insert(range.clone(), only.clone());
    }
    Ok(found)
}

fn collect_prefixes(
    container: &Container,
    range: &HashRange,
    parent: &KeyValues,
    found: &mut Vec<KeyValues>,
) -> Result<()> {
    let key = &container.key;
    let level = parent.0.len();
    let steps = key
        .steps(level)
        .map(|step| format!("[{}]", Value::from(step)));
    let mut sql = Sql::parse(&format!(
        "SELECT DISTINCT VALUE c{} FROM c",
        String::from_iter(steps)
    ))?;
    if level > 0 {
        sql = sql.filter(&key.filter(parent))?;
    }
    // The documents that lack the level give no row.
    let values = container
        .collection
        .query(&sql)
        .map(|value| value.map(Some));
    for value in values.chain([Ok(None)]) {
        let value = match value? {
            Some(Value::Number(id)) if key.is_id() => Some(id.to_string().into()),
            value => value,
        };
        let prefix = KeyValues([&parent.0[..], &[value]].concat());
        let hash = prefix.hash();
        match range.overlap(&hash, level + 1 == key.0.len()) {
            Overlap::None => {}
            Overlap::Some => collect_prefixes(container, range, &prefix, found)?,
            Overlap::All if found.len() == PREFIXES_MAX => {
                return Err(Failure::unsupported(
                    "a query on a feed range that has only some of over 1,024 keys",
                ));
            }
            Overlap::All => found.push(prefix),
        }
        if range.is_only(&hash) {
            break;
        }
    }
    Ok(())
}
