//! A tree of tiny pages, and a way to run two or three threads on it under every schedule.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use chainleaf_lss::codec::Decoder;
use chainleaf_lss::{PageAddress, SequenceNumber};

use crate::Append;
use crate::page::{DiskCopy, Fragment, Op, OpKind, Run, Seek, Stored, Table};
use crate::tree::{
    Content, Counters, MergeOutcome, PageRef, Piece, Settings, Space, SpaceId, Tree, Write, epoch,
};

/// Two rows with this value overfill a page.
pub const LONG: &[u8] = &[b'.'; 36];
const STACK_WORDS: usize = 1 << 14;

pub struct World {
    pub tree: Tree,
    pub space: Space,
    /// Stands in for the write-ahead log. It gives out sequence numbers under a lock, and is the
    /// model that results are checked against.
    log: std::sync::Mutex<Vec<(u8, OpKind, &'static [u8])>>,
    /// Stands for the disk and the directory: each leaf that has been written, by its low fence.
    disk: std::sync::Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    /// Stands for the delta runs, which are newer than all those leaves.
    delta_runs: std::sync::Mutex<Vec<Vec<u8>>>,
}

fn stored(through: SequenceNumber) -> Stored {
    let address = PageAddress::decode(&mut Decoder::new(&[1; PageAddress::BYTES]));
    Stored::whole(through, address.unwrap())
}

impl World {
    fn new() -> Self {
        let tree = Tree::new(SequenceNumber::ZERO);
        let settings = Settings {
            page_bytes: 64,
            chain_length_max: 8,
            heat: 0,
            hint_bits: None,
        };
        let space = tree.create_keyspace(SpaceId(0), settings, false);
        space.operator.get_or_init(|| Arc::new(Append));
        Self {
            tree,
            space,
            log: Default::default(),
            disk: Default::default(),
            delta_runs: Default::default(),
        }
    }

    /// Installs one batch and waits until it is visible, as a commit does, but consolidates no
    /// chain.
    pub fn commit(&self, kind: OpKind, keys: &[u8], value: &'static [u8]) {
        let sequence = {
            let mut log = self.log.lock().unwrap();
            log.extend(keys.iter().map(|&key| (key, kind, value)));
            log.push((0, OpKind::DeleteRange, b""));
            SequenceNumber(
                log.iter()
                    .filter(|entry| entry.1 == OpKind::DeleteRange)
                    .count() as u64,
            )
        };
        let write = |key| Write {
            space: &self.space,
            op: Op {
                sequence,
                kind,
                key,
                value,
            },
        };
        self.tree
            .install(sequence, &keys.chunks(1).map(write).collect::<Vec<_>>());
        self.tree.watermark.wait_for(sequence);
    }

    pub fn put(&self, keys: &[u8], value: &'static [u8]) {
        self.commit(OpKind::Put, keys, value);
    }

    pub fn append(&self, keys: &[u8]) {
        self.commit(OpKind::Merge, keys, b"+");
    }

    /// Consolidates the leaf of `key`, which splits it if it is overfull.
    pub fn consolidate(&self, key: u8) {
        let guard = &epoch::pin();
        self.tree.consolidate(
            &self.space,
            self.tree.find_leaf(&self.space, Seek::At(&[key]), guard),
            guard,
        );
    }

    pub fn merge(&self, level: u8, key: u8) {
        assert!(!matches!(
            self.tree.merge_children(&self.space, level, &[key]),
            MergeOutcome::NeedsLeaves(_) | MergeOutcome::NeedsStub { .. }
        ));
    }

    pub fn remove_fence(&self, fence: u8) {
        while matches!(
            self.tree.remove_fence(&self.space, &[fence]),
            MergeOutcome::Progress
        ) {
            loom::thread::yield_now();
        }
    }

    /// Gives the leaf of `key`, which has no deltas, a copy on disk.
    pub fn write_out(&self, key: u8) {
        let guard = &epoch::pin();
        let (page_ref, mut bytes) = (
            self.tree.find_leaf(&self.space, Seek::At(&[key]), guard),
            Vec::new(),
        );
        Fragment::encode(page_ref.head.page().table_bytes(), &[], &mut bytes);
        let low = page_ref.head.page().range().low.to_vec();
        self.disk.lock().unwrap().insert(low, bytes);
        self.tree
            .set_disk_copy(
                page_ref,
                stored(self.tree.watermark.visible()),
                false,
                guard,
            )
            .unwrap();
    }

    /// Moves the deltas on the stub of `key` to a new delta run, as a flush does.
    pub fn write_delta_run(&self, key: u8) {
        let snapshot = self.tree.hold_snapshot();
        let guard = epoch::pin();
        let PageRef { id, head } = self.tree.find_leaf(&self.space, Seek::At(&[key]), &guard);
        if head.page().content == Content::Rows {
            return;
        }
        let ops = head.sorted_ops(|sequence| sequence <= snapshot.sequence());
        let mut run = vec![0; Table::encoded_len(&ops)];
        Table::encode(&ops, &mut run);
        let range = head.page().range().to_owned();
        drop(guard);
        self.delta_runs.lock().unwrap().push(run);
        self.tree
            .note_deltas_written(id, range.range().high, snapshot.sequence());
    }

    pub fn evict(&self) {
        self.tree.clock_sweep(u64::MAX, 1, |_| false);
    }

    /// Collapses the runs of stubs under the first parent.
    pub fn collapse(&self) {
        self.tree
            .collapse_children(&self.space, &[], crate::tree::KeepVacant::All, |_, _| true);
    }

    /// Loads the stub at `page_ref`, or gives each leaf of a range stub a stub of its own.
    fn load_or_request<'g>(&'g self, page_ref: PageRef<'g>, guard: &'g epoch::Guard) {
        let (disk, range) = (
            self.disk.lock().unwrap().clone(),
            page_ref.head.page().range(),
        );
        if page_ref.head.page().content == Content::Evicted {
            let stored = page_ref.head.page().stored().unwrap();
            let fragments = [Some((&disk[range.low]).into())];
            let mut copy = DiskCopy::decode(&stored, range, &fragments);
            assert_eq!(copy.damaged, None);
            let runs = self.delta_runs.lock().unwrap().clone();
            let newer = runs.iter().flat_map(|run| Run::new(run).ops_in(range));
            copy.ops
                .extend(newer.filter(|op| op.sequence <= stored.through));
            self.tree.load(&self.space, page_ref, copy, false, guard);
            return;
        }
        let lows = disk.into_keys().filter(|low| range.contains(low));
        let pieces: Vec<_> = lows
            .map(|low| (low, Piece::Leaf(stored(SequenceNumber::ZERO), None)))
            .collect();
        self.tree.expand(&self.space, page_ref, &pieces, guard);
    }

    /// The value of `key` at a snapshot, or else now, as the engine reads it.
    pub fn get(&self, key: u8, snapshot: Option<SequenceNumber>) -> Option<Vec<u8>> {
        loop {
            let visible = self.tree.watermark.visible();
            let guard = &epoch::pin();
            let page_ref = self.tree.find_leaf(&self.space, Seek::At(&[key]), guard);
            match self.tree.lookup(
                &self.space,
                page_ref,
                &[key],
                snapshot.unwrap_or(visible.max(page_ref.head.floor())),
                guard,
            ) {
                Ok(value) => return value.map(Into::into),
                Err(_) => self.load_or_request(page_ref, guard),
            }
        }
    }

    fn check(&self) {
        let mut expected = BTreeMap::<u8, Option<Vec<u8>>>::new();
        for &(key, kind, value) in &*self.log.lock().unwrap() {
            match kind {
                OpKind::Put => drop(expected.insert(key, Some(value.to_vec()))),
                OpKind::Delete => drop(expected.insert(key, None)),
                OpKind::Merge => expected
                    .entry(key)
                    .or_default()
                    .get_or_insert_default()
                    .extend(value),
                OpKind::DeleteRange => {}
            }
        }
        for (key, value) in expected {
            assert_eq!(self.get(key, None), value, "key {}", key as char);
        }
        self.tree.check(&self.space).unwrap();
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> loom::thread::JoinHandle<()> {
    loom::thread::Builder::new()
        .stack_size(STACK_WORDS * 8)
        .spawn(work)
        .unwrap()
}

/// Runs `threads` on a world that `prepare` has made, under every schedule that loom is allowed,
/// and then checks every key and the tree's shape. In some schedule, the threads must
/// raise `counter`.
pub fn explore(prepare: fn(&World), threads: &'static [fn(&World)], counter: fn(&Counters) -> u64) {
    let reached = Arc::new(AtomicU64::new(0));
    let mut model = loom::model::Builder::new();
    model.max_branches = 20_000;
    let total = reached.clone();
    model.check(move || {
        let reached = reached.clone();
        let run = spawn(move || {
            let world = Arc::new(World::new());
            prepare(&world);
            let before = counter(&world.tree.counters);
            let start = |work: &'static fn(&World)| {
                let world = world.clone();
                spawn(move || work(&world))
            };
            let others: Vec<_> = threads[1..].iter().map(start).collect();
            threads[0](&world);
            others.into_iter().for_each(|thread| thread.join().unwrap());
            reached.fetch_add(counter(&world.tree.counters) - before, Relaxed);
            world.check();
        });
        run.join().unwrap();
    });
    assert!(total.load(Relaxed) > 0);
}
