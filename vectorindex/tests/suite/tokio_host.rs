//! Hosts whose futures use tokio.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use chainleaf_vectorindex::{
    DocumentId, Error, Host, HostFuture, HostSnapshot, HostedIndex, Linker, Query,
};
use tokio::runtime::Builder;
use tokio::task::coop::consume_budget;

use crate::data::Cloud;
use crate::fixture::euclidean;
use crate::hosted::{Memory, rows};

type Prelude = Arc<dyn Fn() -> HostFuture<()> + Send + Sync>;

/// A host, or a snapshot of one, that awaits `prelude` before each answer.
struct Awaiting<T> {
    inner: T,
    prelude: Prelude,
}

impl<T> Awaiting<T> {
    fn answer<U: 'static>(&self, answer: HostFuture<U>) -> HostFuture<U> {
        let prelude = (self.prelude)();
        Box::pin(async {
            prelude.await?;
            answer.await
        })
    }
}

impl Host for Awaiting<Memory> {
    fn snapshot(&self) -> Arc<dyn HostSnapshot> {
        Arc::new(Awaiting {
            inner: self.inner.snapshot(),
            prelude: self.prelude.clone(),
        })
    }

    fn write(&self, writes: Vec<(Vec<u8>, Option<Vec<u8>>)>, token: Option<u64>) -> HostFuture<()> {
        self.answer(self.inner.write(writes, token))
    }
}

impl HostSnapshot for Awaiting<Arc<dyn HostSnapshot>> {
    fn read(self: Arc<Self>, keys: Vec<Vec<u8>>) -> HostFuture<Vec<Option<Vec<u8>>>> {
        self.answer(self.inner.clone().read(keys))
    }

    fn scan(
        self: Arc<Self>,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> HostFuture<Vec<(Vec<u8>, Vec<u8>)>> {
        self.answer(self.inner.clone().scan(range, limit))
    }
}

fn create<F>(threads: usize, prelude: impl Fn() -> F + Send + Sync + 'static) -> HostedIndex
where
    F: Future<Output = ()> + Send + 'static,
{
    let host = Awaiting {
        inner: Memory::default(),
        prelude: Arc::new(move || {
            let future = prelude();
            Box::pin(async {
                future.await;
                Ok(())
            })
        }),
    };
    let linker = Linker::new(NonZeroUsize::new(threads).unwrap());
    HostedIndex::create(host, euclidean(8).degree(8).build_list_size(16), &linker).unwrap()
}

/// Writes enough rows for a graph, links them, and finds some of them.
fn fill_and_search(index: &HostedIndex) -> Result<(), Error> {
    let points = Cloud::new(1, 8).points(1100);
    index.write(rows(0, &points), 0)?;
    index.catch_up()?;
    assert_eq!(index.stats()?.backlog, 0);
    assert!(index.check()?.problems.is_empty());
    for (id, point) in (0..).zip(&points).step_by(200) {
        assert_eq!(index.search(&Query::new(point))?.hits[0].id, DocumentId(id));
    }
    Ok(())
}

/// Uses up more than the whole of a tokio task's cooperative budget.
async fn spend_budget() {
    for _ in 0..200 {
        consume_budget().await;
    }
}

#[test]
fn a_host_may_take_a_tokio_lock_spend_the_budget_or_yield_with_any_number_of_linker_threads() {
    for threads in [1, 2] {
        let lock = Arc::new(tokio::sync::Mutex::new(()));
        let take_lock = move || {
            let lock = lock.clone();
            async move { drop(lock.lock().await) }
        };
        fill_and_search(&create(threads, take_lock)).unwrap();
        fill_and_search(&create(threads, spend_budget)).unwrap();
        fill_and_search(&create(threads, tokio::task::yield_now)).unwrap();
    }
}

#[test]
fn the_blocking_methods_work_in_a_tokio_task() {
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        let runtime = builder.build().unwrap();
        let task = runtime.spawn(async {
            fill_and_search(&create(2, spend_budget))?;
            fill_and_search(&create(2, tokio::task::yield_now))
        });
        runtime.block_on(task).unwrap().unwrap();
    }
}

async fn use_timer() {
    tokio::time::timeout(Duration::from_secs(3600), async {})
        .await
        .unwrap();
}

#[cfg(unix)]
async fn use_socket() {
    let (sender, receiver) = tokio::net::UnixDatagram::pair().unwrap();
    sender.send(b"!").await.unwrap();
    assert_eq!(receiver.recv(&mut [0]).await.unwrap(), 1);
}

/// Checks that `use_driver` fails on the linker's threads, and works on the host's own runtime.
fn assert_needs_own_runtime<F>(use_driver: fn() -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let runtime = Builder::new_multi_thread().enable_all().build().unwrap();
    let handle = runtime.handle().clone();
    let is_spawned = Arc::new(AtomicBool::new(false));
    let spawns = is_spawned.clone();
    // Calls from this thread are always spawned, so only those of the linker can fail.
    let caller = std::thread::current().id();
    let index = create(2, move || {
        let spawns = spawns.load(Relaxed) || std::thread::current().id() == caller;
        let task = spawns.then(|| handle.spawn(use_driver()));
        async move {
            match task {
                Some(task) => task.await.unwrap(),
                None => use_driver().await,
            }
        }
    });
    assert!(matches!(fill_and_search(&index), Err(Error::Background(_))));

    is_spawned.store(true, Relaxed);
    // A round that began before the change may still report its failure.
    let _ = index.catch_up();
    fill_and_search(&index).unwrap();
}

#[test]
fn a_host_has_the_time_driver_only_on_a_runtime_of_its_own() {
    assert_needs_own_runtime(use_timer);
}

#[cfg(unix)]
#[test]
fn a_host_has_the_io_driver_only_on_a_runtime_of_its_own() {
    assert_needs_own_runtime(use_socket);
}
