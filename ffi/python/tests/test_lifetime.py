import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

import chainleaf


def test_close_unlocks_the_store_and_ends_everything_that_came_from_it(
    db, books, vectors, tmp_path
):
    keys, rows, pages = db.keyspace("keys"), iter(books), books.search_pages(vectors[0])
    entries = keys.scan()
    db.close()
    db.close()
    for call in (
        rows.__next__,
        pages.__next__,
        entries.__next__,
        books.__len__,
        keys.clear,
        db.sync,
    ):
        with pytest.raises(chainleaf.ClosedError):
            call()
    with chainleaf.open(tmp_path / "db") as again:
        assert len(again.collection("books")) == 300


def test_close_races_with_calls_on_other_threads(db, books, vectors, tmp_path):
    started = threading.Barrier(5)

    def work(first):
        started.wait()
        with suppress(chainleaf.ClosedError):
            for row in range(first, first + 10**6):
                books.upsert([{"id": row}], vectors[:1])
                next(db.collection("books").search_pages(vectors[0]))
        return row - 1

    with ThreadPoolExecutor(4) as pool:
        lasts = pool.map(work, range(1, 4 * 10**6, 10**6))
        started.wait()
        while len(books) < 340:
            pass
        db.close()
        with chainleaf.open(tmp_path / "db") as again:
            assert all(last in again.collection("books") for last in lasts if last % 10**6)


def in_child(work):
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    signal.alarm(60)
    try:
        work()
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_refused_and_harms_nothing(db, books, vectors, tmp_path):
    def child():
        for call in (
            lambda: books.search(vectors[0]),
            db.sync,
            lambda: chainleaf.open(tmp_path / "new"),
        ):
            with pytest.raises(chainleaf.ClosedError, match="forked"):
                call()
        db.close()
        del db._native, books._native

    assert in_child(child) == 0
    with pytest.raises(chainleaf.BusyError):
        chainleaf.open(tmp_path / "db")
    books.upsert([{"id": "later"}])
    assert (len(books), books.check()["problems"]) == (301, [])


def test_a_child_of_a_process_with_no_open_store_can_open_one(tmp_path):
    script = """if True:
        import chainleaf, os, sys
        chainleaf.open(sys.argv[1]).close()
        if os.fork() == 0:
            chainleaf.open(sys.argv[1]).keyspace("keys")[b"a"] = b"1"
        else:
            os.wait()
            print(chainleaf.open(sys.argv[1]).keyspace("keys")[b"a"])
    """
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path], timeout=60) == b"b'1'\n"
    )


def interrupt_when(condition):
    """The thread runs only if the call under test releases the GIL."""

    # A job in the background starts with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def watch():
        while not condition():
            pass
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=watch, daemon=True).start()
    return pytest.raises(KeyboardInterrupt)


def test_ctrl_c_ends_long_calls_and_leaves_a_sound_store(db, vectors, tmp_path):
    things = db.collection(dimensions=24)
    with interrupt_when(lambda: len(things) >= 3000):
        things.upsert(ids=range(120_000), vectors=np.tile(vectors, (20, 1)))
    stored = len(things)
    assert stored % 1000 == 0 and stored < 120_000

    threads = set(sys._current_frames())
    with interrupt_when(lambda: len(set(sys._current_frames()) - threads) > 1):
        things.search_many(np.broadcast_to(vectors[0], (10**6, 24)))
    with interrupt_when((tmp_path / "db/parts").exists):
        things.repartition(64)
    db.close()
    with chainleaf.open(tmp_path / "db") as again:
        things = again.collection()
        assert (len(things), len(things.partitions()), things.check()["problems"]) == (
            stored,
            1,
            [],
        )


@pytest.mark.parametrize("call", ["search_many", "search"])
def test_ctrl_c_at_any_instruction_comes_out_as_itself(books, vectors, call):
    def search():
        queries = vectors[:3] if call == "search_many" else vectors[0]
        return getattr(books, call)(queries, exact=True)

    def trace(frame, event, _):
        nonlocal left
        frame.f_trace_opcodes = True
        left -= event == "opcode"
        if left < 0:
            raise KeyboardInterrupt
        return trace

    expected = search()
    for instruction in itertools.count():
        left = instruction
        try:
            sys.settrace(trace)
            found = search()
            sys.settrace(None)
        except KeyboardInterrupt:
            continue
        break
    assert instruction > 100 and left >= 0 and found == expected


def test_threads_that_only_search_hold_up_neither_a_drop_nor_a_close(db, books, vectors):
    def search(collection):
        with pytest.raises(chainleaf.ClosedError):
            while True:
                collection.search(vectors[0], k=300)

    rows, other = iter(books), db.collection("other", dimensions=24)
    with pytest.raises(chainleaf.ConflictError) as kept:
        db.collection("books", dimensions=1)
    with ThreadPoolExecutor(16) as pool:
        searches = pool.map(search, [books, other] * 8)
        db.drop_collection("books")
        assert kept.traceback and rows and db.collections() == ["other"]
        db.close()
        list(searches)


@pytest.mark.parametrize(
    "script",
    [
        "def rows():\n with db: yield\nleft = rows(); next(left)",
        "atexit.register(lambda: db.collection(dimensions=1).search_many([[1]]))",
    ],
)
def test_the_interpreter_can_end_with_a_store_in_use(script, tmp_path):
    opening = "import atexit, chainleaf; db = chainleaf.open('db')\n"
    command = [sys.executable, "-c", opening + script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60, check=True)
    assert done.stderr == b""


def test_a_store_stays_where_it_was_opened(tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)
    with chainleaf.open("db") as db:
        monkeypatch.chdir("other")
        db.collection(partitions=2).upsert(ids=range(9))
    with chainleaf.open("../db") as db:
        assert (len(db.collection()), os.listdir()) == (9, [])


def test_an_interrupted_creation_is_finished_by_the_next(db, tmp_path):
    with interrupt_when((tmp_path / "db/parts").exists):
        db.collection(partitions=64)
    assert len(db.collection(partitions=64).partitions()) == 64
