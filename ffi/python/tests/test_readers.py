import math
import threading

import pytest

import chainleaf


def test_a_refresh_brings_open_collections_and_keyspaces_up_to_date(tmp_path):
    with chainleaf.open(tmp_path / "db") as writer:
        books, edges = writer.collection("books"), writer.keyspace("edges", merge="append")
        books.upsert([{"id": "1"}], vectors=[[1, 0]])
        with chainleaf.open(tmp_path / "db", read_only=True) as reader:
            seen, seen_edges = reader.collection("books"), reader.keyspace("edges", merge="append")
            earlier = iter(seen)
            books.upsert([{"id": "2"}], vectors=[[0, 1]])
            books.repartition(2)
            edges.merge(b"ada", b"grace")
            writer.compact()
            assert (len(seen), b"ada" in seen_edges) == (1, False)
            assert reader.refresh()
            assert seen.search([0, 1], k=1)[0].id == "2"
            assert (seen_edges[b"ada"], len(list(earlier))) == (b"grace", 1)

            later = threading.Timer(0.05, lambda: edges.merge(b"ada", b"!"))
            later.start()
            while seen_edges[b"ada"] != b"grace!":
                assert reader.refresh(wait=math.inf)
            later.join()
        with pytest.raises(chainleaf.ClosedError):
            len(seen)
        assert not writer.refresh()


def test_a_second_writer_waits_and_a_backup_can_build_on_another(tmp_path):
    first = chainleaf.open(tmp_path / "db")
    first.keyspace("keys")[b"a"] = b"1"
    first.backup(tmp_path / "monday")
    with pytest.raises(chainleaf.BusyError):
        chainleaf.open(tmp_path / "db", lock_timeout=0.01)
    threading.Timer(0.05, first.close).start()
    with chainleaf.open(tmp_path / "db", lock_timeout=math.inf) as second:
        second.keyspace("keys")[b"b"] = b"2"
        second.backup(tmp_path / "tuesday", base=tmp_path / "monday")
        with pytest.raises(chainleaf.NotFoundError):
            second.backup(tmp_path / "friday", base=tmp_path / "thursday")
    with chainleaf.open(tmp_path / "tuesday") as restored:
        assert dict(restored.keyspace("keys")) == {b"a": b"1", b"b": b"2"}


def test_keys_expire_and_are_popped_in_order(db):
    jobs = db.keyspace("jobs", compression="zstd", ttl=math.inf)
    jobs.write({b"1": b"expired"}, ttl=0)
    jobs.write({b"3": b"last", b"2": b"first"})
    assert b"1" not in jobs and jobs.estimate() == chainleaf.Estimate(keys=2, bytes=11)
    assert jobs.estimate(b"3") == chainleaf.Estimate(keys=1, bytes=5)
    assert [jobs.popitem(), jobs.popitem()] == [(b"2", b"first"), (b"3", b"last")]
    with pytest.raises(KeyError):
        jobs.popitem()
    for refused in [
        lambda: db.keyspace("plain").write({b"k": b"v"}, ttl=5),
        lambda: db.keyspace("other", ttl=-1),
        lambda: db.keyspace("other", compression="gzip"),
    ]:
        with pytest.raises(chainleaf.InvalidError):
            refused()


def test_a_refresh_finds_a_new_index_and_passes_over_a_dropped_collection(tmp_path):
    with chainleaf.open(tmp_path / "db") as writer:
        writer.collection("books"), writer.collection("dropped").upsert([{"id": "1"}])
        with chainleaf.open(tmp_path / "db", read_only=True) as reader:
            books, dropped = reader.collection("books"), reader.collection("dropped")
            writer.collection("books", vector_path="/v").upsert([{"id": "1"}], vectors=[[1, 0]])
            writer.drop_collection("dropped")
            assert reader.refresh()
            assert (books.search([1, 0])[0].id, len(dropped)) == ("1", 1)
