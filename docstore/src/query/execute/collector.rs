//! Collects the rows or the groups that have the least sort keys, for one response.
//!
//! The key of a row ends with its [place](super::statement::Place), so no two rows have the same key.

use std::collections::BTreeMap;

use crate::document::encoding::encode_row;
use crate::query::reduce::Entry;
use crate::query::sql::eval::Scope;
use crate::query::sql::grouping::Group;
use crate::query::sql::statement::Statement;

/// The memory of an item, besides its key and its contents.
const ITEM_BYTES: usize = 128;

/// A stretch of a statement's rows, or of its groups, in their order.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Window {
    /// It starts just after this key.
    pub after: Option<Vec<u8>>,
    pub count: u64,
    /// Without this, only the keys are wanted.
    pub has_results: bool,
}

enum Item {
    Row(Vec<u8>),
    Group(Group),
}

impl Item {
    fn memory_bytes(&self) -> usize {
        match self {
            Self::Row(row) => row.len(),
            Self::Group(group) => group.memory_bytes(),
        }
    }
}

pub(super) struct Collector<'a> {
    statement: &'a Statement,
    pub window: &'a Window,
    items: BTreeMap<Vec<u8>, Item>,
    bytes: usize,
    bytes_max: usize,
}

impl<'a> Collector<'a> {
    pub fn new(statement: &'a Statement, window: &'a Window, bytes_max: usize) -> Self {
        Self {
            statement,
            window,
            items: BTreeMap::new(),
            bytes: 0,
            bytes_max,
        }
    }

    pub fn count(&self) -> u64 {
        self.items.len() as u64
    }

    /// Whether the response should be sent.
    pub fn is_full(&self) -> bool {
        self.bytes >= self.bytes_max
    }

    pub fn wants(&self, key: &[u8]) -> bool {
        let is_within = |(last, _): (&Vec<u8>, _)| key <= &last[..];
        self.window.after.as_deref().is_none_or(|after| key > after)
            && (self.count() < self.window.count
                || self.items.last_key_value().is_some_and(is_within))
    }

    /// Takes the row in `scope`. Returns whether the collector [is full](Self::is_full).
    pub fn take(&mut self, row: &Scope<'_>, ordinal: u64, joined: &[u32]) -> bool {
        if let Some(key) = self.statement.sort_key(row) {
            match &self.statement.grouping {
                Some(grouping) => self.add_to_group(key, || grouping.start_for(row), row, 1),
                None => drop(self.take_with_key(key, row, ordinal, joined)),
            }
        }
        self.is_full()
    }

    /// Takes a row whose sort key is known. Returns false if its result is undefined.
    pub fn take_with_key(
        &mut self,
        mut key: Vec<u8>,
        row: &Scope<'_>,
        ordinal: u64,
        joined: &[u32],
    ) -> bool {
        key.extend(ordinal.to_be_bytes());
        key.extend(joined.iter().flat_map(|position| position.to_be_bytes()));
        if !self.wants(&key) {
            return true;
        }
        let result = &self.statement.result;
        let payload = match self.window.has_results {
            true => row.value(result).map(|result| encode_row(&result)),
            false => (result.is_always_defined() || row.value(result).is_some()).then(Vec::new),
        };
        payload
            .map(|payload| self.insert(key, Item::Row(payload)))
            .is_some()
    }

    /// Adds `count` rows like `row` to the group with this `key`, which `start` makes if it is new.
    pub fn add_to_group(
        &mut self,
        key: Vec<u8>,
        start: impl FnOnce() -> Group,
        row: &Scope<'_>,
        count: u64,
    ) {
        let Some(grouping) = self
            .statement
            .grouping
            .as_ref()
            .filter(|_| self.wants(&key))
        else {
            return;
        };
        if let Some(Item::Group(group)) = self.items.get_mut(&key) {
            self.bytes -= group.memory_bytes();
            grouping.add(group, row, count);
            self.bytes += group.memory_bytes();
        } else {
            let mut group = start();
            grouping.add(&mut group, row, count);
            self.insert(key, Item::Group(group));
        }
    }

    fn insert(&mut self, key: Vec<u8>, item: Item) {
        let key_bytes = ITEM_BYTES + key.len();
        self.bytes += key_bytes + item.memory_bytes();
        if let Some(same) = self.items.insert(key, item) {
            self.bytes -= key_bytes + same.memory_bytes();
        }
        if self.count() > self.window.count
            && let Some((key, item)) = self.items.pop_last()
        {
            self.bytes -= ITEM_BYTES + key.len() + item.memory_bytes();
        }
    }

    pub fn finish(self) -> Vec<Entry> {
        let entry = |(key, item)| match item {
            Item::Row(row) => (key, row),
            Item::Group(group) => (key, group.encode()),
        };
        self.items.into_iter().map(entry).collect()
    }
}
