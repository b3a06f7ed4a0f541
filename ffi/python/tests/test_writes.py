import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest

import chainleaf

pytestmark = pytest.mark.filterwarnings("error")


def test_an_update_keeps_the_other_properties_and_the_vectors(books, vectors):
    before = books.get("1")
    version = books.update("1", {"seen": True, "a/b~": None})
    assert books.fetch("1") == chainleaf.Versioned(
        document=before | {"seen": True, "a/b~": None}, version=version
    )
    assert books.search(vectors[1], k=1)[0].id == "1"
    with pytest.raises(chainleaf.MissingDocumentError, match='"none" does not exist'):
        books.update("none", {"seen": True})
    with pytest.raises(chainleaf.InvalidError, match="cannot change the id"):
        books.update("1", {"id": "2"})
    with pytest.raises(TypeError, match="call patch"):
        books.update("1", [{"op": "remove", "path": "/year"}])


def test_one_vector_path_is_written_without_dropping_the_others(books, vectors):
    books.update("1", vector=[3, 4], vector_path="/cover")
    books.update_vectors(["2", "3"], [[1, 0], [0, 1]], vector_path="/cover")
    books.update("1", vector=vectors[9])
    assert [hit.id for hit in books.search([3, 4], vector_path="/cover")] == ["1", "3", "2"]
    assert books.get("1")["cover"] == [3, 4]
    assert np.array_equal(np.float32(books.get("1")["embedding"]), vectors[9])
    assert np.array_equal(np.float32(books.get("2")["embedding"]), vectors[2])
    with pytest.raises(chainleaf.InvalidError, match="/cover"):
        books.update("1", vector=[1, 2, 3], vector_path="/cover")


def test_a_patch_applies_all_its_operations_or_none(books):
    operations = [
        {"op": "add", "path": "/tags", "value": ["a"]},
        {"op": "add", "path": "/tags/-", "value": "b"},
        {"op": "set", "path": "/n", "value": 1},
        {"op": "incr", "path": "/n", "value": 2},
        {"op": "replace", "path": "/tags/0", "value": "c"},
        {"op": "move", "from": "/year", "path": "/published"},
        {"op": "remove", "path": "/tags/1"},
    ]
    books.patch("1", operations)
    expected = {"id": "1", "tags": ["c"], "n": 3, "published": 1901}
    assert books.get("1", with_vectors=False) == expected
    for bad, message in [
        ({"op": "remove", "path": "/none"}, "cannot patch /none"),
        ({"op": "copy", "path": "/n"}, r"operations\[1\]: its op must be"),
        ({"op": "set", "path": "/n"}, "it has no value"),
        ({"op": "remove", "path": "/n", "value": 1}, 'remove takes no "value"'),
    ]:
        with pytest.raises(chainleaf.InvalidError, match=message):
            books.patch("1", [{"op": "incr", "path": "/n", "value": 1}, bad])
    assert books.get("1", with_vectors=False) == expected


@pytest.mark.parametrize("method", ["patch", "version"])
def test_four_threads_that_each_add_100_leave_400(books, method):
    books.update("1", {"n": 0})

    def add_one():
        if method == "patch":
            return books.patch("1", [{"op": "incr", "path": "/n", "value": 1}])
        while True:
            found = books.fetch("1")
            try:
                return books.update("1", {"n": found.document["n"] + 1}, if_version=found.version)
            except chainleaf.ConflictError:
                continue

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: [add_one() for _ in range(100)], range(4)))
    assert books.get("1")["n"] == 400


def test_a_write_at_a_stale_version_changes_nothing(books):
    stale = books.fetch("1")
    books.update("1", {"seen": True})
    for write in [
        lambda: books.replace(stale.document, if_version=stale.version),
        lambda: books.patch("1", [], if_version=stale.version),
        lambda: books.delete("1", if_version=stale.version),
    ]:
        with pytest.raises(chainleaf.ConflictError, match="has version"):
            write()
    current = books.fetch("1")
    assert current.document["seen"]
    version = books.replace(stale.document, if_version=current.version)
    assert books.delete("1", if_version=version) == 1
    with pytest.raises(chainleaf.MissingDocumentError):
        books.replace(stale.document)


def test_an_insert_never_replaces(books):
    rows = [{"id": "new", "n": 1}, {"id": "1"}, {"id": "new", "n": 2}]
    with pytest.raises(chainleaf.ConflictError, match='"1" exists'):
        books.insert(rows)
    assert "new" not in books
    assert books.insert(rows, skip_existing=True) == 1
    assert books.get("new")["n"] == 1 and books.get("1")["year"] == 1901

    def race(_):
        return sum(books.insert([{"id": f"r{n}"}], skip_existing=True) for n in range(30))

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(race, range(4))) == 30


def test_skipping_existing_documents_does_not_hide_a_unique_key(db):
    policy = {"uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/email"]}]}}
    users = db.collection("users", policy=policy)
    users.insert([{"id": "1", "email": "a"}])
    with pytest.raises(chainleaf.ConflictError, match="unique key"):
        users.insert([{"id": "2", "email": "a"}], skip_existing=True)


@pytest.mark.parametrize("partitions", [1, 4])
def test_a_reader_never_sees_half_of_a_batch(db, vectors, partitions):
    chunks = db.collection("chunks", partitions=partitions)

    def replace(edition):
        with chunks.batch() as batch:
            batch.delete(filter="c.file = @f", parameters={"@f": "a"})
            rows = [{"id": f"{edition}-{n}", "file": "a", "edition": edition} for n in range(12)]
            batch.upsert(rows, vectors=vectors[edition : edition + 12])
        return batch

    replace(0)
    is_done = threading.Event()

    def read():
        editions = set()
        while not is_done.is_set():
            queried = list(chunks.query("SELECT VALUE c.edition FROM c"))
            searched = [hit.document["edition"] for hit in chunks.search(vectors[0], k=50)]
            for seen in (queried, searched):
                assert seen == seen[:1] * 12
            assert len(chunks) == 12
            editions.add(queried[0])
        return editions

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            assert [replace(edition).deleted for edition in range(1, 100)] == [12] * 99
        finally:
            is_done.set()
        assert all(len(reader.result()) > 1 for reader in readers)


def test_a_batch_that_fails_or_is_abandoned_changes_nothing(books):
    with pytest.raises(RuntimeError), books.batch() as batch:
        batch.delete("1")
        raise RuntimeError
    with pytest.raises(chainleaf.ClosedError, match="has ended"):
        batch.delete("1")
    with pytest.raises(chainleaf.ConflictError), books.batch() as batch:
        batch.delete(filter="true")
        batch.insert([{"id": "a"}, {"id": "a"}])
    assert len(books) == 300

    with books.batch() as batch:
        with pytest.raises(chainleaf.InvalidError, match=r"documents\[1500\]"):
            batch.upsert([{"id": f"x{n}"} for n in range(1500)] + [{}])
        batch.upsert([{"id": "a", "year": 1}, {"id": "b", "year": 1}])
        batch.update("b", {"year": 1950})
        batch.update("5", {"year": 1})
        batch.delete(filter="c.year = 1")
    assert (batch.deleted, len(books)) == (2, 300)
    assert books.fetch("b").version == batch.version


def test_an_upsert_that_loses_a_vector_warns_and_names_update(books, vectors):
    [hit] = books.search(vectors[1], k=1)
    with pytest.warns(UserWarning, match=r"'1' has no vector at /embedding.*update\(") as caught:
        books.upsert([{**hit.document, "seen": True}])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="update") as caught:
        books.upsert([{"id": "2"}], atomic=True)
    assert caught[0].filename == __file__
    # Where warnings are errors, the vector is still there.
    with pytest.raises(UserWarning):
        books.upsert([{"id": "3"}])
    assert "embedding" in books.get("3")
    books.upsert([{"id": "3", "embedding": None}, {"id": "1"}, {"id": "new"}])


@pytest.mark.parametrize("dimensions", [None, 2])
def test_a_vector_under_another_name_warns(db, dimensions):
    notes = db.collection("notes", dimensions=dimensions)
    with pytest.warns(UserWarning, match="'vector' looks like a vector.*vector_path='/vector'"):
        notes.upsert([{"id": "1", "vector": [0.6, 0.8]}])
    notes.upsert([{"id": "2", "position": [0.6, 0.8]}])
    notes.upsert([{"id": "3", "vector": [0.6, 0.8], "embedding": [1, 0]}])


def test_a_vector_cannot_be_the_partition_key(db):
    notes = db.collection("notes", partition_key="/key")
    with pytest.raises(chainleaf.InvalidError, match="partition key /key"):
        notes.upsert([{"id": "1"}], [[1, 2]], vector_path="/key")
    assert (len(notes), notes.indexes()) == (0, [])


def test_a_patch_of_an_id_that_two_keys_have_is_ambiguous(db):
    notes = db.collection("notes", partition_key="/tenant")
    with pytest.raises(chainleaf.InvalidError, match="several partition keys"):  # noqa: SIM117
        with notes.batch() as batch:
            batch.upsert([{"id": "1", "tenant": "a"}, {"id": "1", "tenant": "b"}])
            batch.update("1", {"seen": True})
    notes.upsert([{"id": "1", "tenant": "a"}, {"id": "1", "tenant": "b"}])
    with pytest.raises(chainleaf.InvalidError, match="several partition keys"):
        notes.get_many(["1"])
    notes.update("1", {"seen": True}, partition_key="b")
    assert list(notes.query("SELECT VALUE c.tenant FROM c WHERE c.seen")) == ["b"]


def test_every_write_that_loses_a_vector_warns(db):
    notes = db.collection("notes", vector_path="/m/v")
    notes.upsert([{"id": "1"}])
    notes.update("1", vector=[1, 0])
    notes.update("1", vector=[1, 0], vector_path="/cover")
    before = notes.get("1")

    def in_a_batch():
        with notes.batch() as batch:
            batch.upsert([{"id": "1"}])

    for write in [
        in_a_batch,
        lambda: notes.replace({"id": "1"}, [0, 1]),
        lambda: notes.update("1", {"m": {"x": 2}}),
        lambda: notes.upsert(pandas.DataFrame({"id": ["1"], "cover": [None]}), [[0, 1]]),
        lambda: notes.insert([{"id": "2", "vector": [0.5, 0.5]}]),
    ]:
        with pytest.raises(UserWarning, match="vector"):
            write()
    assert list(notes) == [before]


def test_a_refused_write_does_not_set_the_dimensions(db):
    notes = db.collection("notes")
    notes.upsert([{"id": "1"}])
    with pytest.raises(chainleaf.MissingDocumentError):
        notes.update("none", vector=[1, 2, 3])
    with pytest.raises(chainleaf.ConflictError):
        notes.insert([{"id": "1"}], [[1, 2, 3]])
    assert notes.indexes() == []
