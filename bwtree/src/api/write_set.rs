//! A transaction's uncommitted writes to one keyspace, readable as of any earlier write.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use chainleaf_lss::SequenceNumber;

use crate::page::{KeyRange, Op, OpKind, RangeMap};
use crate::tree::apply;
use crate::{Error, MergeOperator, Result, work};

/// A count of the transaction's writes. A reader at version `n` sees the first `n` of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(u64);

#[derive(Debug, Default)]
pub(super) struct WriteSet {
    keys: BTreeMap<Vec<u8>, History>,
    /// The ranges in which the snapshot's rows are deleted, each with the first version that sees this.
    deleted: RangeMap<Version>,
    version: Version,
}

/// The writes to one key.
#[derive(Debug, Default)]
pub(super) struct History {
    /// Oldest first, and never empty.
    writes: Vec<Write>,
    is_overwritten: bool,
    /// A cache: a count `n`, and the value after the first `n` writes. A read then applies only
    /// newer merge operands.
    merged: Option<(usize, Option<Vec<u8>>)>,
}

#[derive(Debug)]
struct Write {
    /// The first version at which this write is visible.
    version: Version,
    kind: OpKind,
    value: Vec<u8>,
}

impl WriteSet {
    /// The version that sees every write so far.
    pub fn version(&self) -> Version {
        self.version
    }

    pub fn push(&mut self, kind: OpKind, key: &[u8], value: &[u8]) {
        self.version.0 += 1;
        let history = self.keys.entry(key.to_vec()).or_default();
        history.push(self.version, kind, value);
    }

    pub fn delete_range(&mut self, range: KeyRange<'_>) {
        self.version.0 += 1;
        let bounds = (Included(range.low), range.high.map_or(Unbounded, Excluded));
        for (_, history) in self.keys.range_mut::<[u8], _>(bounds) {
            history.push(self.version, OpKind::Delete, &[]);
        }
        let earlier = self.deleted.overlapping(range);
        let earlier = Vec::from_iter(earlier.map(|(own, &version)| (own.to_owned(), version)));
        self.deleted.set(range, self.version);
        for (own, version) in earlier {
            self.deleted.set(own.range(), version);
        }
    }

    /// Whether a range delete hides the snapshot's row for `key`, at `version`.
    pub fn is_range_deleted(&self, key: &[u8], version: Version) -> bool {
        self.deleted
            .get(key)
            .is_some_and(|(_, &since)| since <= version)
    }

    pub fn get(&mut self, key: &[u8]) -> Option<&mut History> {
        self.keys.get_mut(key)
    }

    /// The first key in `range`, or the last, that had been written at `version`.
    pub fn first_in(
        &mut self,
        range: KeyRange<'_>,
        backwards: bool,
        version: Version,
    ) -> Option<(&[u8], &mut History)> {
        if range.is_empty() {
            return None;
        }
        let bounds = (Included(range.low), range.high.map_or(Unbounded, Excluded));
        let mut keys = self.keys.range_mut::<[u8], _>(bounds);
        let is_visible = |(_, history): &(_, &mut History)| {
            work::tick(1);
            history.writes[0].version <= version
        };
        let (key, history) = if backwards {
            keys.rfind(is_visible)
        } else {
            keys.find(is_visible)
        }?;
        Some((key, history))
    }
}

impl History {
    fn push(&mut self, version: Version, kind: OpKind, value: &[u8]) {
        self.is_overwritten |= kind != OpKind::Merge;
        self.writes.push(Write {
            version,
            kind,
            value: value.to_vec(),
        });
    }

    /// Whether a put or a delete has made the latest value independent of the snapshot.
    pub fn is_overwritten(&self) -> bool {
        self.is_overwritten
    }

    /// The value of `key` at `version`, where `base` is its value in the snapshot.
    pub fn value_at(
        &mut self,
        version: Version,
        operator: Option<&dyn MergeOperator>,
        key: &[u8],
        base: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        let count = self
            .writes
            .partition_point(|write| write.version <= version);
        let (applied, base) = match &self.merged {
            Some((applied, value)) if *applied <= count => (*applied, value.as_deref()),
            _ => (0, base),
        };
        let writes = &self.writes[applied..count];
        let overwrite = writes.iter().rposition(|write| write.kind != OpKind::Merge);
        let ops = writes[overwrite.unwrap_or(0)..].iter().map(|write| Op {
            sequence: SequenceNumber::ZERO,
            kind: write.kind,
            key,
            value: &write.value,
        });
        let ops: Vec<Op> = ops.collect();
        work::tick(1 + ops.len());
        let value = apply(operator, key, base, &ops);
        let value = value.map_err(|_| Error::merge_panicked(operator, key))?;
        let value = value.map(Vec::from);
        let is_newest = self.merged.as_ref().is_none_or(|merged| merged.0 < count);
        if is_newest && ops.last().is_some_and(|op| op.kind == OpKind::Merge) {
            self.merged = Some((count, value.clone()));
        }
        Ok(value)
    }
}
