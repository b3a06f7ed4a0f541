//! Limits a query or a feed to the partition keys that its request names.
//!
//! A feed tests each document's hash. A query needs a filter that the property index can answer, so the range
//! of hashes is turned back into keys: the index lists the values of a level, and each is hashed.

use std::collections::HashMap;

use chainleaf_docstore::{Collection, Extras, Filter, Property, Sql, Stamp};
use parking_lot::Mutex;
use serde_json::{Value, json};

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

    pub fn of_key(key: KeyValues) -> Self {
        Self {
            prefix: Some(key),
            range: None,
        }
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

    /// Reads through `collection`, a handle to the container, and adds the charge to `request_units`.
    pub fn narrow(
        &self,
        container: &Container,
        collection: &Collection,
        mut sql: Sql,
        request_units: &mut f64,
    ) -> Result<Sql> {
        let mut finder = KeyFinder {
            container,
            collection,
            request_units,
        };
        if let Some(prefix) = &self.prefix {
            sql = sql.filter(&finder.filter(prefix)?)?;
        }
        if let Some(range) = &self.range {
            let prefixes = finder.prefixes_in(range)?;
            let filters = prefixes.iter().map(|prefix| finder.filter(prefix));
            sql = sql.filter(&Filter::any(filters.collect::<Result<Vec<_>>>()?))?;
        }
        Ok(sql)
    }
}

struct KeyFinder<'a> {
    container: &'a Container,
    collection: &'a Collection,
    request_units: &'a mut f64,
}

impl KeyFinder<'_> {
    /// The condition that a document's key starts with `prefix`.
    fn filter(&mut self, prefix: &KeyValues) -> Result<Filter> {
        let key = &self.container.key;
        let id = match &prefix.0[..] {
            _ if !key.is_id() => return Ok(key.filter(prefix)),
            [Some(Value::String(id))] => id.as_str(),
            _ => return Ok(Filter::any([])),
        };
        // The body of an imported document can have another id, or none. The condition on the body is there
        // only because the property index can answer it.
        let (mut items, charge) = self.collection.items(&[id], Extras::default())?;
        *self.request_units += charge;
        let in_body = match items.pop().flatten() {
            Some(item) => item.body.get("id").cloned(),
            None => Some(id.into()),
        };
        let indexed = in_body.map(|own| Property::new("id").one_of([own, id.into()]));
        let exact = Property::new(Stamp::STORED_ID).equals(id);
        Ok(Filter::all(indexed.into_iter().chain([exact])))
    }

    /// The shortest prefixes of the stored keys that are in `range`.
    fn prefixes_in(&mut self, range: &HashRange) -> Result<Vec<KeyValues>> {
        let known = &self.container.known_prefixes.0;
        if let Some(prefix) = known.lock().get(range) {
            return Ok(vec![prefix.clone()]);
        }
        let mut found = Vec::new();
        self.collect_prefixes(range, &KeyValues::default(), &mut found)?;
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

    /// The query for the values of the level that follows `parent`.
    fn values_under(&self, parent: &KeyValues) -> Result<Sql> {
        let key = &self.container.key;
        let steps = match key.is_id() {
            true => vec![Stamp::STORED_ID.to_owned()],
            false => key.steps(parent.0.len()).collect(),
        };
        let path = String::from_iter(steps.iter().map(|step| format!("[{}]", json!(step))));
        let sql = Sql::parse(&format!("SELECT DISTINCT VALUE c{path} FROM c"))?;
        match parent.0.is_empty() {
            true => Ok(sql),
            false => Ok(sql.filter(&key.filter(parent))?),
        }
    }

    fn collect_prefixes(
        &mut self,
        range: &HashRange,
        parent: &KeyValues,
        found: &mut Vec<KeyValues>,
    ) -> Result<()> {
        let is_last_level = parent.0.len() + 1 == self.container.key.0.len();
        let mut rows = self.collection.query(&self.values_under(parent)?);
        // The documents that lack the level give no row.
        for value in rows.by_ref().map(|value| value.map(Some)).chain([Ok(None)]) {
            self.container.check_exists()?;
            let prefix = KeyValues([&parent.0[..], &[value?]].concat());
            let hash = prefix.hash();
            match range.overlap(&hash, is_last_level) {
                Overlap::None => {}
                Overlap::Some => self.collect_prefixes(range, &prefix, found)?,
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
        *self.request_units += rows.stats().request_units;
        Ok(())
    }
}
