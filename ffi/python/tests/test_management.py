import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import chainleaf

OPTIONS = {"metric": "euclidean", "shard_key": "/tenant", "vector_path": "/v"}


def options_of(collection):
    [index] = collection.indexes()
    return index["metric"], index["shard_key"], index["path"]


@pytest.mark.parametrize("writer", ["python", "command"])
def test_index_options_are_stored_before_there_are_dimensions(tmp_path, command, writer):
    path, document = tmp_path / "db", {"id": "1", "tenant": "a", "v": [3, 4]}
    with chainleaf.open(path) as db:
        db.collection("notes", **OPTIONS)
        with pytest.raises(chainleaf.InvalidError):
            db.collection("notes", metric="nearest")
    if writer == "command":
        (tmp_path / "in.jsonl").write_text(json.dumps(document))
        command("import", path, tmp_path / "in.jsonl")
    with chainleaf.open(path) as db:
        notes = db.collection("notes")
        if writer == "python":
            notes.upsert([document])
        assert options_of(notes) == ("euclidean", "/tenant", "/v")
        assert notes.search([0, 0])[0].score == 5


def test_indexes_are_added_chosen_and_dropped(tmp_path, command):
    with chainleaf.open(tmp_path / "db") as db:
        books = db.collection("books", vector_path="/old")
        books.upsert(
            [{"id": "1", "new": [0, 0, 1]}, {"id": "2", "new": [0, 1, 0]}], [[1, 0], [0, 1]]
        )
        books.add_index("/new", 3, metric="dotproduct")
        assert [index["path"] for index in books.indexes()] == ["/old", "/new"]
        assert db.collection("books").vector_path == "/old"
        with pytest.raises(chainleaf.ConflictError, match="metric"):
            books.add_index("/new", 3, metric="cosine")
        with pytest.raises(chainleaf.NotFoundError, match="only on /old, /new"):
            books.set_default_vector_path("/none")
        books.set_default_vector_path("/new")
        assert books.search([0, 2, 0])[0].score == 2
    assert '"id":"2"' in command("search", tmp_path / "db", "--vector", "[0,1,0]", "-k1", "--json")
    with chainleaf.open(tmp_path / "db") as db:
        books = db.collection("books")
        assert (books.vector_path, books.default_vector_path()) == ("/new", "/new")
        books.drop_index("/new")
        assert (books.vector_path, books.default_vector_path()) == ("/new", None)
        assert db.collection("books").search([1, 0])[0].document == {"id": "1", "new": [0, 0, 1]}


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_renamed_collection_keeps_all_that_it_had(tmp_path, vectors, partitions):
    with chainleaf.open(tmp_path / "db") as db:
        drafts = db.collection("drafts", partitions=partitions, change_feed=True)
        drafts.upsert(ids=range(40), vectors=vectors[:40])
        token = drafts.latest_change_token()
        db.collection("taken")
        with pytest.raises(chainleaf.ConflictError, match="already is a collection"):
            db.rename_collection("drafts", "taken")
        assert len(drafts) == 40
        db.rename_collection("drafts", "books")
        with pytest.raises(chainleaf.ClosedError, match="renamed"):
            len(drafts)
        assert len(db.collection("drafts")) == 0
        db.collection("books").add_text_index("/id")
    with chainleaf.open(tmp_path / "db") as db:
        books = db.collection("books", create=False)
        books.delete(3)
        assert [change.id for change in books.changes(token)] == ["3"]
        assert books.search(vectors[5], text="5")[0].id == "5"
        assert (len(books.partitions()), books.check()["problems"]) == (partitions, [])


def test_a_budget_throttles_and_says_how_long(books, vectors):
    books.set_budget(1)
    with pytest.raises(chainleaf.ThrottledError) as caught:
        for _ in range(100):
            books.search(vectors[0])
    assert 0 < caught.value.retry_after < 1000
    books.set_budget(None)
    assert books.get("1")
    with pytest.raises(chainleaf.InvalidError, match="over 0"):
        books.set_budget(0)


def test_opening_without_creating_never_brings_back_a_renamed_collection(db):
    names = ["0"]
    db.collection("0")

    def write(thread):
        written = []
        while len(names) < 20:
            with suppress(chainleaf.NotFoundError, chainleaf.ClosedError):
                db.collection(names[-1], create=False).upsert([{"id": f"{thread}-{len(written)}"}])
                written.append(True)
        return len(written)

    with ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(write, thread) for thread in range(3)]
        try:
            for number in range(1, 20):
                db.rename_collection(names[-1], str(number))
                names.append(str(number))
        finally:
            names += names[-1:] * 20
    assert db.collections() == ["19"]
    assert len(db.collection("19")) == sum(writer.result() for writer in writers)


def test_a_readers_handle_keeps_its_path_and_its_budget_and_never_falls_behind(tmp_path):
    with chainleaf.open(tmp_path / "db") as writer:
        notes = writer.collection("notes", vector_path="/v")
        notes.upsert([{"id": "1"}], [[1, 0]])
        with chainleaf.open(tmp_path / "db", read_only=True) as reader:
            read = reader.collection("notes", dimensions=2)
            notes.update("1", vector=[1, 2, 3], vector_path="/cover")
            assert writer.collection("notes").vector_path == "/v"
            notes.set_default_vector_path("/cover")
            notes.upsert([{"id": "2"}])
            read.set_budget(0.01)
            assert reader.refresh()
            assert (len(read), read.vector_path) == (2, "/v")
            with pytest.raises(chainleaf.ThrottledError):
                for _ in range(3):
                    read.get("2")


def test_a_handle_keeps_its_path_and_options_when_its_index_is_dropped(db):
    notes = db.collection("notes", metric="euclidean", vector_path="/v")
    db.collection("notes", vector_path="/typo")
    assert db.collection("notes").vector_path == "/v"
    notes.upsert([{"id": "1", "cover": [1, 1]}], [[1, 0]])
    notes.add_index("/cover", 2)
    notes.drop_index("/v")
    notes.update("1", vector=[5, 5])
    assert notes.get("1") == {"id": "1", "cover": [1, 1], "v": [5, 5]}
    assert notes.search([5, 4])[0].score == 1
