import json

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
        assert (books.vector_path, books.default_vector_path()) == ("/old", None)
        assert books.search([1, 0])[0].document == {"id": "1", "new": [0, 0, 1]}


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
