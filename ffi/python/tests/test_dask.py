import asyncio
import fcntl
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask
import dask.array
import dask.dataframe
import pandas
import pytest
from distributed import Client, LocalCluster

import chainleaf
import chainleaf.dask
from chainleaf.dask import _worker


@pytest.fixture(scope="module")
def client():
    settings = {"processes": True, "host": "127.0.0.1", "dashboard_address": None}
    with (
        # This long after a kill, Dask retires a worker that is down, even from a later kill.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def shared(client, tmp_path):
    client.wait_for_workers(2, timeout=60)
    with chainleaf.dask.open(client, tmp_path / "shared") as db:
        yield db


def kill_owner(client, db):
    """Kills a worker that has a partition open."""
    owner = next(iter(db._dispatcher.owners.values()))
    os.kill(client.run(os.getpid, workers=[owner])[owner], signal.SIGKILL)


def test_a_cluster_answers_as_one_store_does(client, shared, books, vectors, tmp_path):
    spread = shared.collection("books", partitions=4)
    spread.upsert(list(books))
    for collection in (books, spread):
        assert collection.delete(["3", "nothing"]) + collection.delete(filter="c.year = 1950") == 4
        collection.add_text_index("/id", "plain")

    def answers(collection):
        return [
            collection.search(vectors[0], filter="c.year > @y", parameters={"y": 1930}),
            collection.search_many(vectors[:300], k=3),
            list(collection.search_pages(vectors[1], k=100)),
            (collection.search(text="7 3 70"), collection.search(vectors[2], text="7 70")),
            list(collection.query("SELECT TOP 3 * FROM c ORDER BY RANK FullTextScore(c.id, '9')")),
            list(collection.query("SELECT TOP 20 c.id FROM c ORDER BY c.year DESC")),
            list(collection.query("SELECT COUNT(1), AVG(c.year) FROM c")),
            collection.query_page("SELECT VALUE c.id FROM c", size=7).rows,
            (collection.get("4"), len(collection)),
        ]

    assert answers(spread) == answers(books)
    assert len(set(shared._dispatcher.owners.values())) == 2
    with pytest.raises(chainleaf.InvalidError, match="has 1 dimensions"):
        spread.search([1])
    with pytest.raises(chainleaf.BusyError):
        chainleaf.open(tmp_path / "shared")

    other = chainleaf.dask.open(client, tmp_path / "shared").collection("books")
    assert answers(other) == answers(books)
    spread.repartition(3)
    assert (answers(spread), spread.check()["problems"]) == (answers(books), [])
    with pytest.raises(chainleaf.ConflictError, match="open it again"):
        len(other)
    shared.close()
    with chainleaf.open(tmp_path / "shared") as embedded:
        assert answers(embedded.collection("books")) == answers(books)


def test_a_change_feed_is_refused_before_anything_is_made(shared):
    with pytest.raises(chainleaf.InvalidError, match="change feed"):
        shared.collection("fed", change_feed=True)
    shared.collection("fed").upsert([{"id": "1"}])


def test_a_data_frame_is_ingested_with_its_vectors_or_beside_them(shared, vectors):
    table = pandas.DataFrame({"id": range(90), "x": [0.5, None, 2] * 30, "at": pandas.Timestamp(0)})
    with dask.config.set({"dataframe.convert-string": False}):
        whole = dask.dataframe.from_pandas(
            table.assign(embedding=list(vectors[:90])), npartitions=3
        )
    beside = (
        dask.dataframe.from_pandas(table, npartitions=3),
        dask.array.from_array(vectors[:90], (30, 8)),
    )
    for name, arguments in [("whole", [whole]), ("beside", beside)]:
        collection = shared.collection(name)
        assert collection.ingest(*arguments) == len(collection) == 90
        assert collection.search(vectors[61])[0].document == {
            "id": 61,
            "x": None,
            "at": "1970-01-01T00:00:00",
        }
    with pytest.raises(chainleaf.InvalidError, match="has 3 dimensions"):
        collection.ingest(vectors=dask.array.ones((5, 3)))


def test_a_data_frame_keeps_its_lists_booleans_and_typed_values(shared, typed_values):
    values, expected = typed_values
    other = {"tags": ["a"], "maybe": True, "nested": {"x": [float("nan")]}, "embedding": [1.0, 2.0]}
    table = pandas.DataFrame([{"id": "a", **values, **other}] * 2).assign(
        id=["a", "b"], maybe=[True, None]
    )
    frame = dask.dataframe.from_pandas(table, npartitions=2)
    collection = shared.collection("typed")
    assert collection.ingest(frame[frame.id != "c"].assign(more=1)) == 2
    assert collection.get("a") == {
        "id": "a",
        **expected,
        **other,
        "nested": {"x": [None]},
        "more": 1,
    }
    assert collection.get("b")["maybe"] is None


def test_workers_that_are_killed_lose_no_row_and_service_resumes(client, shared, vectors):
    things = shared.collection(dimensions=24, partitions=4)
    acknowledged = []

    def write():
        for first in range(0, 3000, 50):
            things.upsert(ids=range(first, first + 50), vectors=vectors[first : first + 50])
            acknowledged.append(first)

    def search():
        for row in range(0, 6000, 100):
            assert (things.search(vectors[row])[0].id, len(things)) == (str(row), 6000)
            acknowledged.append(row)

    def ingest():
        assert (
            things.ingest(vectors=dask.array.from_array(vectors[3000:], 50), first_id=3000) == 3000
        )

    for work, is_under_way in [
        (write, lambda: len(acknowledged) > 10),
        (ingest, lambda: len(things) > 3300),
        (search, lambda: len(acknowledged) > 70),
    ]:
        with ThreadPoolExecutor(1) as pool:
            working = pool.submit(work)
            while not is_under_way() and not working.done():
                time.sleep(0.001)
            assert not working.done()
            kill_owner(client, shared)
            working.result()
        client.wait_for_workers(2, timeout=60)

    stored = {int(document["id"]): document["embedding"] for document in things}
    assert (vectors == pandas.DataFrame(stored).sort_index(axis=1).T.to_numpy("f4")).all()
    assert (len(things), things.check()["problems"]) == (6000, [])


def test_a_partition_that_cannot_be_reached_fails_by_name(client, shared, vectors, tmp_path):
    things = shared.collection(partitions=2)
    things.upsert(ids=range(20), vectors=vectors[:20])
    shared.rebalance()
    shared._dispatcher.timeout = 1
    with (tmp_path / "shared/parts/collection-0-2/lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(chainleaf.UnreachableError, match="partition 2 of collection 'default'"):
            things.search(vectors[0])
    shared._dispatcher.timeout = 60
    assert len(things.search(vectors[0], k=50)) == 20


def test_a_chunk_that_comes_out_in_another_order_after_a_kill_is_stored_whole(
    client, shared, tmp_path
):
    def shuffled():
        (tmp_path / "computed by").write_text(str(os.getpid()))
        return pandas.DataFrame({"id": range(60_000)}).sample(frac=1)

    things = shared.collection(partitions=2)
    frame = dask.dataframe.from_delayed([dask.delayed(shuffled)()], meta={"id": "int64"})
    with ThreadPoolExecutor(1) as pool:
        ingesting = pool.submit(things.ingest, frame)
        while len(things) < 2000 and not ingesting.done():
            pass
        os.kill(int((tmp_path / "computed by").read_text()), signal.SIGKILL)
        assert ingesting.result() == len(things) == 60_000


def test_a_worker_that_hangs_is_reported_in_time(client, shared):
    things = shared.collection(partitions=2)
    shared._dispatcher.timeout, worker = 1, next(iter(client.run(os.getpid).values()))
    os.kill(worker, signal.SIGSTOP)
    try:
        for call in (things.__len__, shared.rebalance):
            with pytest.raises(chainleaf.UnreachableError):
                call()
    finally:
        os.kill(worker, signal.SIGCONT)
        shared._dispatcher.timeout = 60


def test_a_request_that_is_abandoned_at_any_point_leaves_the_dask_client_working(client, shared):
    shared.collection(partitions=2)
    for milliseconds in range(40):
        with suppress(TimeoutError):
            shared._dispatcher.run(
                asyncio.wait_for(shared._dispatcher.describe("default"), milliseconds / 2000)
            )
        assert client.submit(abs, -milliseconds).result() == milliseconds


def test_a_worker_that_is_busy_for_longer_than_the_timeout_is_waited_for(client, shared):
    things = shared.collection(partitions=2)
    assert len(things) == 0
    # With the owners wrong, each request is refused after it has queued, and must be retried.
    owners = shared._dispatcher.owners
    owners.update(zip(owners, reversed(list(owners.values())), strict=True))
    shared._dispatcher.timeout = 2
    naps = [client.submit(time.sleep, 3, workers=[name], pure=False) for name in client.nthreads()]
    while not all(client.run(lambda dask_worker: bool(dask_worker.state.executing)).values()):
        time.sleep(0.01)
    try:
        assert len(things) == 0
    finally:
        shared._dispatcher.timeout = 60
    client.gather(naps)


def test_a_task_that_arrives_after_the_close_does_not_open_the_store(client, shared, tmp_path):
    shared.collection(partitions=2)
    dispatcher = shared._dispatcher
    shared.close()
    late = client.submit(_worker.describe, (dispatcher.name,), dispatcher.options, "default")
    assert isinstance(late.result(), chainleaf.ClosedError)
    chainleaf.open(tmp_path / "shared").close()


def test_work_on_the_whole_store_that_is_abandoned_is_told_to_stop(shared, tmp_path):
    def endless(store, is_wanted):
        (tmp_path / "started").touch()
        while is_wanted():
            time.sleep(0.01)

    async def abandon():
        working = asyncio.ensure_future(shared._dispatcher.administer(endless))
        while not (tmp_path / "started").exists():
            await asyncio.sleep(0.01)
        working.cancel()
        await asyncio.wait([working])

    shared.collection(partitions=2)
    shared._dispatcher.run(abandon())
    chainleaf.open(tmp_path / "shared").close()


def test_a_close_that_fails_still_releases_and_can_be_repeated(shared, tmp_path, monkeypatch):
    async def refuse(_name):
        raise chainleaf.StorageError("not now")

    assert len(shared.collection(partitions=2)) == 0
    with monkeypatch.context() as patch:
        patch.setattr(_worker, "dismiss", refuse)
        for _ in range(2):
            with pytest.raises(chainleaf.StorageError, match="not now"):
                shared.close()
    chainleaf.open(tmp_path / "shared").close()
    shared.close()


def test_requests_behind_one_that_hangs_time_out(shared, tmp_path, monkeypatch):
    def hang(*_):
        while not (tmp_path / "freed").exists():
            time.sleep(0.01)

    things = shared.collection(partitions=2)
    monkeypatch.setattr(_worker, "respond", hang)
    shared._dispatcher.timeout = 0.5
    try:
        for _ in range(3):
            with pytest.raises(chainleaf.UnreachableError):
                len(things)
    finally:
        shared._dispatcher.timeout = 60
        (tmp_path / "freed").touch()
