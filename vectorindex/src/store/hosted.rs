//! Builds on a [`Host`] the features that the index expects of the Bw-tree: keyspaces, merge
//! operators and iterators.
//!
//! 1. A key in the host is the one-byte tag of its keyspace, followed by the key that the Bw-tree
//!    would have.
//! 2. A merge is a read of the old value and a write of the new one. Commits hold a lock, so no
//!    other commit comes between the two.
//! 3. The host's answers are validated, so a faulty host causes an error rather than an endless
//!    scan.

use std::collections::BTreeMap;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use chainleaf_bwtree::MergeOperator;
use parking_lot::Mutex;

use super::{Entry, Host, HostError, HostSnapshot, Keyspace};
use crate::blocking::block_on;
use crate::{Error, Result};

/// How many entries a scan asks the host for: in its first request, and at most. Many scans want
/// only their first entry, so requests start small and double.
const SCAN_ENTRIES: (usize, usize) = (8, 512);

pub(crate) struct Hosted {
    host: Box<dyn Host>,
    commit_lock: Mutex<()>,
}

fn failure(cause: impl Into<HostError>) -> Error {
    Error::Host(cause.into().into())
}

impl Hosted {
    pub fn new(host: impl Host) -> Arc<Self> {
        Arc::new(Self {
            host: Box::new(host),
            commit_lock: Mutex::default(),
        })
    }

    pub fn snapshot(&self) -> Arc<dyn HostSnapshot> {
        self.host.snapshot()
    }

    pub fn batch(self: &Arc<Self>, token: Option<u64>) -> Writes {
        Writes {
            hosted: self.clone(),
            token,
            keys: BTreeMap::new(),
        }
    }
}

pub(super) async fn read(
    snapshot: &Arc<dyn HostSnapshot>,
    keys: Vec<Vec<u8>>,
) -> Result<Vec<Option<Vec<u8>>>> {
    let count = keys.len();
    if count == 0 {
        return Ok(Vec::new());
    }
    let values = snapshot.clone().read(keys).await.map_err(failure)?;
    match values.len() {
        given if given == count => Ok(values),
        given => Err(failure(format!("it gave {given} values for {count} keys"))),
    }
}

pub(crate) struct Writes {
    hosted: Arc<Hosted>,
    token: Option<u64>,
    keys: BTreeMap<Vec<u8>, Write>,
}

type Operands = Vec<Vec<u8>>;

#[derive(Default)]
struct Write {
    /// The value that the batch has set: `None` if it has set none, and `Some(None)` for a delete.
    value: Option<Option<Vec<u8>>>,
    /// The merge operands that the batch has added since it set `value`, with their operator.
    merges: Option<(Arc<dyn MergeOperator>, Operands)>,
}

impl Writes {
    pub fn set(&mut self, keyspace: &Keyspace, key: &[u8], value: Option<&[u8]>) {
        let write = Write {
            value: Some(value.map(<[u8]>::to_vec)),
            merges: None,
        };
        self.keys.insert(keyspace.in_host(key), write);
    }

    pub fn merge(&mut self, keyspace: &Keyspace, key: &[u8], operand: &[u8]) {
        let operator = keyspace
            .operator
            .clone()
            .expect("the keyspace takes merges");
        let write = self.keys.entry(keyspace.in_host(key)).or_default();
        write
            .merges
            .get_or_insert((operator, Vec::new()))
            .1
            .push(operand.to_vec());
    }

    pub fn commit(self) -> Result<()> {
        let _turn = self.hosted.commit_lock.lock();
        let unknown = self.keys.iter().filter(|(_, write)| write.value.is_none());
        let unknown = unknown.map(|(key, _)| key.clone()).collect();
        let mut stored = block_on(read(&self.hosted.snapshot(), unknown))?.into_iter();
        let resolve = |(key, Write { value, merges }): (Vec<u8>, Write)| {
            let mut value = value.or_else(|| stored.next()).flatten();
            if let Some((operator, operands)) = merges {
                let operands: Vec<&[u8]> = operands.iter().map(Vec::as_slice).collect();
                value = Some(operator.merge(&key[1..], value.as_deref(), &operands));
            }
            (key, value)
        };
        let writes = self.keys.into_iter().map(resolve).collect();
        block_on(self.hosted.host.write(writes, self.token)).map_err(failure)
    }
}

pub(crate) struct Scan {
    snapshot: Arc<dyn HostSnapshot>,
    unread: Range<Vec<u8>>,
    limit: usize,
    ready: std::vec::IntoIter<(Vec<u8>, Vec<u8>)>,
}

/// The least key that is greater than `key`.
fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Scan {
    pub fn new<K: AsRef<[u8]>>(
        snapshot: Arc<dyn HostSnapshot>,
        keyspace: &Keyspace,
        range: impl RangeBounds<K>,
    ) -> Self {
        let in_host = |key: &K| keyspace.in_host(key.as_ref());
        let start = match range.start_bound().map(in_host) {
            Bound::Included(key) => key,
            Bound::Excluded(key) => after(&key),
            Bound::Unbounded => vec![keyspace.tag],
        };
        let end = match range.end_bound().map(in_host) {
            Bound::Included(key) => after(&key),
            Bound::Excluded(key) => key,
            Bound::Unbounded => vec![keyspace.tag + 1],
        };
        Self {
            snapshot,
            unread: start..end,
            limit: SCAN_ENTRIES.0,
            ready: Vec::new().into_iter(),
        }
    }

    pub async fn next(&mut self) -> Result<Option<Entry>> {
        if self.ready.len() == 0 && !self.unread.is_empty() {
            let range = std::mem::take(&mut self.unread);
            let entries = self
                .snapshot
                .clone()
                .scan(range.clone(), self.limit)
                .await
                .map_err(failure)?;
            if !entries.is_sorted_by(|a, b| a.0 < b.0)
                || !entries.iter().all(|(key, _)| range.contains(key))
            {
                return Err(failure(
                    "it gave keys out of order, or outside the range of a scan",
                ));
            }
            if let Some((last, _)) = entries.last() {
                self.unread = after(last)..range.end;
            }
            self.limit = SCAN_ENTRIES.1.min(2 * self.limit);
            self.ready = entries.into_iter();
        }
        Ok(self
            .ready
            .next()
            .map(|(key, value)| Entry::Host(key, value)))
    }
}
