//! Turns callers' ranges and prefixes into half-open ranges of possible keys.

use std::ops::{Bound, RangeBounds};

use crate::KEY_BYTES_MAX;
use crate::engine::Cursor;
use crate::page::successor;

/// The first key that does not start with `prefix` and comes after it, if there is one.
fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// The smallest key that is at least `bound` and at most [`KEY_BYTES_MAX`] long, if there is one.
fn ceiling(bound: Vec<u8>) -> Option<Vec<u8>> {
    if bound.len() <= KEY_BYTES_MAX {
        Some(bound)
    } else {
        after_prefix(&bound[..KEY_BYTES_MAX])
    }
}

fn between(low: Vec<u8>, high: Option<Vec<u8>>) -> Cursor {
    match ceiling(low) {
        Some(low) => Cursor {
            low,
            high: high.and_then(ceiling),
        },
        None => Cursor {
            high: Some(Vec::new()),
            ..Cursor::default()
        },
    }
}

pub(super) fn of_range<K: AsRef<[u8]>>(range: impl RangeBounds<K>) -> Cursor {
    let low = match range.start_bound() {
        Bound::Included(key) => key.as_ref().to_vec(),
        Bound::Excluded(key) => successor(key.as_ref()),
        Bound::Unbounded => Vec::new(),
    };
    let high = match range.end_bound() {
        Bound::Included(key) => Some(successor(key.as_ref())),
        Bound::Excluded(key) => Some(key.as_ref().to_vec()),
        Bound::Unbounded => None,
    };
    between(low, high)
}

pub(super) fn of_prefix(prefix: &[u8]) -> Cursor {
    between(prefix.to_vec(), after_prefix(prefix))
}
