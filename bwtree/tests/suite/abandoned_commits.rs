//! `async` commits whose futures are dropped before they finish.

use std::pin::Pin;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, Keyspace, Result};

use crate::setup::{key, open, small};

type Commit = Pin<Box<dyn Future<Output = Result<()>> + Send>>;
type Action = Box<dyn FnOnce() + Send>;

/// A sixteenth of the memory limit of [`small`].
const BACKLOG_BYTES: usize = 16 << 10;

/// Stalls the committer inside a waker. Returns a channel for a closure that it runs before resuming.
fn stall_committer(db: &Database) -> Sender<Action> {
    struct Stall(Mutex<Option<Action>>);
    impl Wake for Stall {
        fn wake(self: Arc<Self>) {
            self.0.lock().unwrap().take().unwrap()();
        }
    }
    loop {
        let (stalled, has_stalled) = channel();
        let (resume, actions) = channel::<Action>();
        let stall = move || {
            let _ = stalled.send(());
            actions.recv().into_iter().for_each(|action| action());
        };
        let waker = Waker::from(Arc::new(Stall(Mutex::new(Some(Box::new(stall))))));
        let mut sync = Box::pin(db.sync_async());
        // If the committer answers before the waker is registered, it has not stalled.
        if sync
            .as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
        {
            has_stalled.recv().unwrap();
            return resume;
        }
    }
}

/// Hands over `count` batches to a stalled committer. Each puts its number, and logs it in order.
fn hand_over(db: &Database, keyspace: &Keyspace, count: u64, value_bytes: usize) -> Vec<Commit> {
    let start = |at| {
        let mut batch = db.batch();
        batch.put(keyspace, key(at), vec![7; value_bytes]);
        batch.merge(keyspace, "order", [at as u8]);
        let mut commit: Commit = Box::pin(batch.commit_async());
        let context = &mut Context::from_waker(Waker::noop());
        assert!(commit.as_mut().poll(context).is_pending());
        commit
    };
    (0..count).map(start).collect()
}

fn assert_committed_in_order(db: &Database, keyspace: &Keyspace, count: u64) {
    pollster::block_on(db.sync_async()).unwrap();
    let order = keyspace.get("order").unwrap().unwrap();
    assert_eq!(order, Vec::from_iter((0..count).map(|at| at as u8)));
}

#[test]
fn abandoned_batches_that_are_not_yet_written_stay_within_their_share_of_memory() {
    // With empty values, only the overhead of each job can fill the backlog.
    for value_bytes in [0, 4000] {
        let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 1024);
        let resume = stall_committer(&db);
        let mut commits = hand_over(&db, &keyspace, 1000, value_bytes);
        drop(resume);
        // The newest goes first, since the committer is furthest from it.
        while commits.pop().is_some() {
            let written = keyspace.get("order").unwrap().unwrap_or_default().len();
            let abandoned = 1000 - written.max(commits.len());
            assert!(abandoned * value_bytes.max(512) <= BACKLOG_BYTES);
        }
        assert_committed_in_order(&db, &keyspace, 1000);
    }
}

#[test]
fn a_drop_does_not_wait_within_the_share_or_on_the_committer_itself() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 1024);
    let resume = stall_committer(&db);
    let mut commits = hand_over(&db, &keyspace, 100, 4000);
    commits.pop();
    assert_eq!(keyspace.get("order").unwrap(), None);
    resume.send(Box::new(move || drop(commits))).unwrap();
    assert_committed_in_order(&db, &keyspace, 100);
}
