//! The index over a key-value store that the caller provides.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use chainleaf_vectorindex::{
    DocumentId, Error, Host, HostFuture, HostSnapshot, HostedIndex, Layout, Linker, Query, Shard,
};

use crate::data::Cloud;
use crate::fixture::euclidean;

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Default)]
struct Contents {
    map: Arc<Map>,
    tokens: Vec<u64>,
    /// If set, counts the writes. One write in three then fails, and half of those take effect
    /// anyway.
    writes: Option<u64>,
    scans_backwards: bool,
}

#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Contents>>);

impl Host for Memory {
    fn snapshot(&self) -> Arc<dyn HostSnapshot> {
        Arc::new(self.0.lock().unwrap().clone())
    }

    fn write(&self, writes: Vec<(Vec<u8>, Option<Vec<u8>>)>, token: Option<u64>) -> HostFuture<()> {
        let mut contents = self.0.lock().unwrap();
        contents.writes = contents.writes.map(|count| count + 1);
        let turn = contents.writes.map_or(1, |count| count % 6);
        if turn != 0 {
            contents.tokens.extend(token);
            let map = Arc::make_mut(&mut contents.map);
            for (key, value) in writes {
                match value {
                    Some(value) => map.insert(key, value),
                    None => map.remove(&key),
                };
            }
        }
        Box::pin(async move {
            (!turn.is_multiple_of(3))
                .then_some(())
                .ok_or("timed out".into())
        })
    }
}

impl HostSnapshot for Contents {
    fn read(self: Arc<Self>, keys: Vec<Vec<u8>>) -> HostFuture<Vec<Option<Vec<u8>>>> {
        Box::pin(async move { Ok(keys.iter().map(|key| self.map.get(key).cloned()).collect()) })
    }

    fn scan(
        self: Arc<Self>,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> HostFuture<Vec<(Vec<u8>, Vec<u8>)>> {
        let entries = self.map.range(range).take(limit.min(100));
        let mut entries: Vec<_> = entries
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect();
        if self.scans_backwards {
            entries.reverse();
        }
        Box::pin(async { Ok(entries) })
    }
}

pub fn rows(
    first: u64,
    points: &[Vec<f32>],
) -> impl Iterator<Item = (Shard, DocumentId, Option<&[f32]>)> {
    (first..)
        .zip(points)
        .map(|(id, point)| (Shard::default(), DocumentId(id), Some(&point[..])))
}

#[track_caller]
fn persist<T>(mut call: impl FnMut() -> Result<T, Error>) -> T {
    let attempts = (0..1000)
        .map(|_| call().inspect_err(|error| assert!(error.to_string().contains("timed out"))));
    attempts.flatten().next().unwrap()
}

#[test]
fn writes_that_fail_or_only_seem_to_leave_a_sound_index_that_reopens() {
    let (host, points) = (Memory::default(), Cloud::new(1, 24).points(2000));
    let index = HostedIndex::create(host.clone(), euclidean(24), &Linker::manual()).unwrap();
    host.0.lock().unwrap().writes = Some(0);
    for (first, group) in (0..).step_by(250).zip(points.chunks(250)) {
        persist(|| index.write(rows(first, group), first));
    }
    persist(|| index.catch_up());
    persist(|| {
        index.write(
            (0..300).map(|id| (Shard::default(), DocumentId(id), None)),
            7,
        )
    });
    drop(index);

    let index = HostedIndex::open(host.clone(), &Linker::manual()).unwrap();
    persist(|| index.catch_up());
    let (checked, stats) = (index.check().unwrap(), index.stats().unwrap());
    assert_eq!((checked.problems, checked.unreachable), (vec![], vec![]));
    assert_eq!((stats.rows, stats.backlog), (1700, 0));
    for (id, point) in (0..).zip(&points).step_by(7) {
        let found = index.search(&Query::new(point)).unwrap();
        assert_eq!(found.hits[0].id == DocumentId(id), id >= 300);
    }
    let mut tokens = host.0.lock().unwrap().tokens.clone();
    tokens.dedup();
    assert_eq!(tokens, [0, 250, 500, 750, 1000, 1250, 1500, 1750, 7]);
}

#[test]
fn a_bad_row_and_a_faulty_host_are_named() {
    let host = Memory::default();
    assert!(matches!(
        HostedIndex::open(host.clone(), &Linker::manual()),
        Err(Error::NoSuchIndex(_))
    ));
    let index = HostedIndex::create(host.clone(), euclidean(1), &Linker::manual()).unwrap();
    let error = index
        .write(rows(5, &[vec![1.0], vec![f32::NAN]]), 0)
        .unwrap_err();
    assert!(error.to_string().starts_with("row 6: "), "{error}");
    assert_eq!(index.stats().unwrap().rows, 0);

    index.write(rows(5, &[vec![1.0], vec![2.0]]), 0).unwrap();
    host.0.lock().unwrap().scans_backwards = true;
    let error = index.search(&Query::new(&[1.0])).unwrap_err();
    assert!(error.to_string().contains("out of order"), "{error}");
}

#[test]
fn a_hosted_index_cannot_be_packed_and_stores_nothing_if_asked_to_be() {
    let host = Memory::default();
    let options = euclidean(24).layout(Layout::Packed);
    let created = HostedIndex::create(host.clone(), options, &Linker::manual());
    assert!(matches!(created, Err(Error::CannotPack(_))));
    assert!(host.0.lock().unwrap().map.is_empty());
}
