//! What the store should hold: a `BTreeMap` for each keyspace.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::Included;
use std::ops::RangeBounds;

use crate::script::{Bounds, KEYSPACES, Read, Write};

pub(crate) type Row = (Vec<u8>, Vec<u8>);
pub(crate) type Rows = Vec<Row>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Model(pub [BTreeMap<Vec<u8>, Vec<u8>>; KEYSPACES]);

impl Model {
    pub fn apply(&mut self, writes: &[(usize, Write)]) {
        for (keyspace, write) in writes {
            let map = &mut self.0[*keyspace];
            match write.clone() {
                Write::Put(key, value) => drop(map.insert(key, value)),
                Write::Delete(key) => drop(map.remove(&key)),
                Write::Append(key, value) => map.entry(key).or_default().extend(value),
                Write::DeleteRange(bounds) => map.retain(|key, _| !bounds.contains(key)),
            }
        }
    }

    /// The rows that `read` finds: in the order of its keys, or for a scan in ascending order.
    pub fn read(&self, keyspace: usize, read: &Read) -> Rows {
        let map = &self.0[keyspace];
        let row = |key: &Vec<u8>| Some((key.clone(), map.get(key)?.clone()));
        match read {
            Read::Get(key) => row(key).into_iter().collect(),
            Read::MultiGet(keys) => keys.iter().filter_map(row).collect(),
            Read::Scan(bounds, _) => {
                let keys = map.keys().filter(|key| bounds.contains(*key));
                keys.filter_map(row).collect()
            }
        }
    }
}

/// What an open iterator has yet to return.
pub(crate) struct ModelScan {
    bounds: Bounds,
    rows: VecDeque<Row>,
}

impl ModelScan {
    pub fn new(model: &Model, keyspace: usize, bounds: Bounds) -> Self {
        let rows = model.read(keyspace, &Read::Scan(bounds.clone(), 0)).into();
        Self { bounds, rows }
    }

    /// The next row at one end, and the part of the range that must be read to find it.
    pub fn take(&mut self, from_back: bool) -> (Option<Row>, Read) {
        let (mut low, mut high) = self.bounds.clone();
        let (row, reached) = if from_back {
            (self.rows.pop_back(), &mut low)
        } else {
            (self.rows.pop_front(), &mut high)
        };
        if let Some((key, _)) = &row {
            *reached = Included(key.clone());
        }
        (row, Read::Scan((low, high), 0))
    }
}

impl Read {
    /// Whether `write` might have changed what this read found.
    pub fn may_depend_on(&self, write: &Write) -> bool {
        let key = match write {
            Write::Put(key, _) | Write::Delete(key) | Write::Append(key, _) => key,
            Write::DeleteRange(_) => return true,
        };
        match self {
            Self::Get(ours) => ours == key,
            Self::MultiGet(ours) => ours.contains(key),
            Self::Scan(bounds, _) => bounds.contains(key),
        }
    }
}

pub(crate) const EVERYTHING: Bounds = (std::ops::Bound::Unbounded, std::ops::Bound::Unbounded);
