import asyncio
import inspect
import threading

import numpy as np
import pytest

import chainleaf
import chainleaf.aio


@pytest.fixture
async def store(tmp_path):
    async with chainleaf.aio.open(tmp_path / "db", memory="64MiB") as store:
        yield store


def test_every_method_has_an_async_form():
    def public(kind):
        return {name for name, _ in inspect.getmembers(kind) if not name.startswith("_")}

    assert public(chainleaf.Collection) <= public(chainleaf.aio.Collection)
    assert public(chainleaf.Database) - public(chainleaf.aio.Database) == {"keyspace"}


async def test_a_collection_works_as_the_blocking_one_does(store, vectors):
    books = await store.collection("books", change_feed=True)
    await books.upsert([{"id": n, "n": 0} for n in range(50)], vectors[:50])
    add = [{"op": "incr", "path": "/n", "value": 1}]
    await asyncio.gather(*(books.patch(7, add) for _ in range(100)))
    assert (await books.search(vectors[7]))[0].document == {"id": 7, "n": 100}
    async with books.batch() as batch:
        await batch.delete(filter="c.id >= 20")
        batch.delete(range(10, 20))
    assert (batch.deleted, await books.count()) == (40, 10)
    assert [row["id"] async for row in books] == list(range(10))
    assert await books.query("SELECT VALUE SUM(c.n) FROM c").to_list() == [100]
    assert (await books.query("SELECT * FROM c").to_pandas()).shape == (10, 3)
    assert [len(page) async for page in books.search_pages(vectors[0], k=6)] == [6, 4]
    assert len([change async for change in books.changes()]) == 50
    with pytest.raises(chainleaf.InvalidError):
        await books.query("SELECT").to_list()
    with pytest.raises(TypeError, match="async with"), books.batch():
        pass
    await store.close()
    with pytest.raises(chainleaf.ClosedError):
        await books.count()


class Gate:
    """Documents whose reading waits, on the calling thread, until the test opens the gate."""

    def __init__(self, documents):
        self.documents, self.reached, self.opened = documents, threading.Event(), threading.Event()

    def __iter__(self):
        self.reached.set()
        assert self.opened.wait(60)
        return iter(self.documents)


async def test_the_loop_runs_during_a_call_and_no_write_lands_after_its_cancellation(store):
    books = await store.collection("books")
    gate = Gate([{"id": "1"}])
    task = asyncio.create_task(books.upsert(gate))
    await asyncio.to_thread(gate.reached.wait)
    for _ in range(2):
        task.cancel()
        assert await books.count() == 0
        assert not task.done()
    gate.opened.set()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert await books.count() == 0


async def test_a_cancelled_upsert_stops_between_batches(store):
    books = await store.collection("books", index="flat")
    task = asyncio.create_task(books.upsert(ids=range(200_000), vectors=np.ones((200_000, 2))))
    while await books.count() == 0:
        pass
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    stored = await books.count()
    await store.sync()
    assert stored == await books.count() < 200_000 and stored % 1000 == 0


async def test_a_cancelled_step_loses_no_row_and_no_change(store):
    books = await store.collection("books", change_feed=True)
    await books.upsert([{"id": n} for n in range(30)])
    for stream, key in [
        (books.query("SELECT VALUE c.id FROM c"), int),
        (books.changes(wait=60), lambda change: int(change.id)),
    ]:
        step = asyncio.ensure_future(anext(stream))
        await asyncio.sleep(0)
        step.cancel()
        with pytest.raises(asyncio.CancelledError):
            await step
        assert [key(await anext(stream)) for _ in range(30)] == list(range(30))
    waiting = asyncio.ensure_future(anext(stream))
    await books.delete(3)
    assert (await waiting).deleted


async def test_a_cancelled_open_leaves_the_store_unlocked(tmp_path):
    opening = asyncio.ensure_future(chainleaf.aio.open(tmp_path / "db"))
    await asyncio.sleep(0)
    opening.cancel()
    with pytest.raises(asyncio.CancelledError):
        await opening
    await (await chainleaf.aio.open(tmp_path / "db")).close()
