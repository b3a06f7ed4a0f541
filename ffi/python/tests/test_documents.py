import json
import pickle
import re
from collections import UserDict
from pathlib import Path

import numpy as np
import pytest

import chainleaf

ROOT = Path(__file__).resolve().parents[3]


@pytest.mark.parametrize(
    "page", ["README.md", "docs/python.md", "docs/frameworks.md", "docs/readers.md"]
)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})


def test_a_search_finds_the_nearest_matches(books, vectors):
    unit = vectors[:300] / np.linalg.norm(vectors[:300], axis=1, keepdims=True)
    scores = unit @ unit[7]
    expected = [row for row in np.argsort(-scores) if row % 100 >= 90][:5]
    hits = books.search(vectors[7], k=5, filter="c.year >= @y", parameters={"@y": 1990})
    assert [hit.id for hit in hits] == [str(row) for row in expected]
    assert [hit.score for hit in hits] == pytest.approx(scores[expected], abs=1e-5)
    assert hits[0].document == {"id": hits[0].id, "year": 1900 + expected[0] % 100}
    assert hits.stats["matches"] == 30
    assert pickle.loads(pickle.dumps(hits)) == hits
    assert books.search(vectors[7], ids_only=True, exact=True)[0].document is None


def test_batches_and_pages_agree_with_single_searches(books, vectors):
    assert books.search_many(vectors[:70], k=3) == [books.search(row, k=3) for row in vectors[:70]]
    assert books.search_many([]) == []
    pages = list(books.search_pages(vectors[0], k=128))
    assert [len(page) for page in pages] == [128, 128, 44]
    assert sum(pages, []) == books.search(vectors[0], k=300)

    sql, rows, token = "SELECT VALUE c.id FROM c WHERE c.year < @y", [], None
    while not rows or token:
        page = books.query_page(sql, {"y": 1950}, size=40, continuation=token)
        rows, token = [*rows, page.rows], page.continuation
    assert [len(page) for page in rows] == [40, 40, 40, 30]
    assert sum(rows, []) == list(books.query(sql, {"y": 1950}))
    page = books.query_page("SELECT VALUE COUNT(1) FROM c")
    assert (page.rows, page.continuation) == ([300], None)


MATRIX = np.arange(12).reshape(4, 3)
LAYOUTS = [
    *(MATRIX.astype(kind) for kind in ("f2", "f4", "f8", "g", ">f4", ">f8", "i1", "u8")),
    np.asfortranarray(MATRIX, "f4"),
    MATRIX.astype("f4").repeat(2, axis=1)[:, ::2],
    MATRIX[::-1, ::-1].astype("f4")[::-1, ::-1],
    np.frombuffer(b" " + MATRIX.astype("f4").tobytes(), "f4", offset=1).reshape(4, 3),
    MATRIX.tolist(),
    list(MATRIX),
]


@pytest.mark.parametrize("matrix", LAYOUTS)
def test_vectors_come_in_any_type_and_layout(db, matrix):
    points = db.collection(metric="euclidean")
    points.upsert(vectors=matrix, ids=np.arange(4))
    assert [document["embedding"] for document in points] == MATRIX.tolist()
    assert points.search(matrix[2], k=1) == [chainleaf.Hit("2", 0, {"id": "2"})]
    assert [hits[0].id for hits in points.search_many(matrix)] == ["0", "1", "2", "3"]


def test_a_document_comes_back_as_it_went_in(db):
    plain = {"id": 1, "a": [None, True, -(2**63), 2**64 - 1, 0.1, "é\0"], "b": {"c": {}}}
    things = db.collection(vector_path="/in/v")
    things.upsert([plain, {"id": "2", "n": np.int32(3), "t": (1,), "in": {"v": np.ones(2)}}])
    assert json.dumps(things.get(1)) == json.dumps(plain)
    assert things.get("2") == {"id": "2", "n": 3, "t": [1], "in": {"v": [1, 1]}}
    assert db.collection().search([1, 1])[0].id == "2"
    assert (things.delete("2"), things.delete([2]), "2" in things, len(things)) == (1, 0, False, 1)


def cycle():
    document = {"id": "x"}
    document["self"] = document
    return document


@pytest.mark.parametrize(
    ("document", "vector", "words"),
    [
        ({"id": "x"}, 1e300, 'document "x": /embedding: component 0 of the vector is inf'),
        ({"id": "x", "a": [float("nan")]}, 1, 'documents[2000]["a"][0]: JSON has no NaN'),
        ({"id": "x", "a": b""}, 1, "JSON has no bytes"),
        ({"id": "x", "a": 2**64}, 1, "does not fit in 64 bits"),
        ({"id": "x", 1: 1}, 1, "a key is not a string"),
        ({"id": "\ud800"}, 1, "surrogates"),
        ({}, 1, "documents[2000]: there is no string or whole number at /id"),
        (cycle(), 1, "levels deep"),
    ],
)
def test_a_bad_row_is_named_and_none_is_stored(db, document, vector, words):
    things = db.collection()
    with pytest.raises(chainleaf.InvalidError, match=re.escape(words)):
        things.upsert(
            [*({"id": row} for row in range(2000)), document], [[1.0]] * 2000 + [[vector]]
        )
    assert len(things) == 0


def test_each_kind_of_error_has_its_type(db, books, tmp_path):
    for error, words, call in [
        (chainleaf.InvalidError, "has 2 dimensions", lambda: books.search([1, 2])),
        (chainleaf.InvalidError, "complex128", lambda: books.search([1j])),
        (chainleaf.InvalidError, "differ in length", lambda: books.search_many([[1], [1, 2]])),
        (chainleaf.InvalidError, "k must be", lambda: books.search([1], k=-1)),
        (chainleaf.InvalidError, "column 8", lambda: books.query("SELECT FROM")),
        (chainleaf.InvalidError, "1 documents and 2", lambda: books.upsert([{}], [[1], [2]])),
        (chainleaf.InvalidError, "give ids", books.delete),
        (chainleaf.InvalidError, "one of cosine", lambda: db.collection(dimensions=1, metric="l2")),
        (chainleaf.InvalidError, "a size", lambda: chainleaf.open(tmp_path, memory="much")),
        (
            chainleaf.ConflictError,
            "made with metric",
            lambda: db.collection("books", metric="euclidean"),
        ),
        (chainleaf.BusyError, "in use", lambda: chainleaf.open(tmp_path / "db")),
        (
            chainleaf.NotFoundError,
            "no Chainleaf store",
            lambda: chainleaf.open(tmp_path, create=False),
        ),
        (TypeError, "dims", lambda: db.collection(dims=3)),
    ]:
        with pytest.raises(error, match=words):
            call()
    db.close()
    with (
        chainleaf.open(tmp_path / "db", read_only=True) as db,
        pytest.raises(chainleaf.ReadOnlyError),
    ):
        db.collection("books").delete(["1"])


def test_partitions_change_no_answer(db, books, vectors):
    before = books.search(vectors[0]), list(books)
    books.repartition(4)
    assert (len(books.partitions()), books.check()["problems"]) == (4, [])
    assert (books.search(vectors[0]), list(books)) == before
    assert books.delete(filter="c.year < 1910") == 30

    shops = db.collection("shops", partition_key="/shop", partitions=2)
    shops.upsert([{"id": "1", "shop": shop} for shop in "ab"])
    assert shops.get("1", partition_key="b") == {"id": "1", "shop": "b"}
    db.drop_collection("shops")
    assert db.collections() == ["books"]


def test_the_command_line_and_python_open_each_others_stores(db, books, vectors, tmp_path, command):
    expected = [hit.id for hit in books.search(vectors[5])]
    db.close()
    found = json.loads(command("search", tmp_path / "db", "--like", 5, "--json"))
    assert [hit["id"] for hit in found["hits"]] == expected

    np.save(tmp_path / "rows.npy", vectors[:300])
    command("import", tmp_path / "other", tmp_path / "rows.npy", "--partitions", 2)
    with chainleaf.open(tmp_path / "other") as other:
        assert [hit.id for hit in other.collection().search(vectors[5])] == expected


def test_ids_are_never_made_of_bytes_or_truths(books):
    for ids in (b"42", [True, False], np.ones(2, bool)):
        with pytest.raises(TypeError):
            books.delete(ids)
    with pytest.warns(UserWarning, match="loses"):
        books.upsert([{"id": "old", "a": 1}], ids=[7])
    assert (books.get(7), books.delete(7), len(books)) == ({"id": "7", "a": 1}, 1, 299)


def test_an_index_that_waits_for_its_first_vector_keeps_what_was_said(db):
    cosine = db.collection(metric="cosine")
    db.collection(metric="euclidean")
    things = db.collection()
    with pytest.raises(chainleaf.InvalidError):
        things.upsert([{}], [[1, 2, 3]])
    assert (things.search([1]), things.search_many([[1]]), list(things.search_pages([1]))) == (
        [],
        [[]],
        [],
    )
    things.upsert([{"id": 1}], [[1, 2]])
    assert [(index["metric"], index["dimensions"]) for index in things.indexes()] == [
        ("euclidean", 2)
    ]
    with pytest.raises(chainleaf.ConflictError):
        cosine.upsert([{"id": 2}], [[1, 2]])


def test_typed_values_get_the_form_that_an_import_gives_them(tmp_path, typed_values):
    values, expected = typed_values
    moments = np.array(["2024-03-04T12:00:00", "NaT"], dtype="datetime64[ns]")
    more = {"moments": moments, "weights": np.float32([[0.1]]), "day": np.datetime64("2024-03")}
    with chainleaf.open(tmp_path / "typed") as db:
        things = db.collection()
        things.upsert([{"id": "a", "top": values, "list": [values], **more}])
        assert things.get("a") == {
            "id": "a",
            "top": expected,
            "list": [expected],
            "moments": ["2024-03-04T12:00:00", None],
            "weights": [[0.1]],
            "day": "2024-03-01",
        }


def test_the_keys_of_a_policy_that_have_no_effect_are_named(tmp_path):
    policy = {"partitionKey": {"paths": ['/"tenant-id"']}, "geospatial": 1}
    with chainleaf.open(tmp_path / "policy") as db, pytest.warns(match="no effect: geospatial"):
        things = db.collection(policy=policy)
        things.upsert([{"id": 1, "tenant-id": "a"}, {"id": 1, "tenant-id": "b"}])
        assert len(things) == 2


def test_an_upsert_of_many_batches_converts_each_document_once(db):
    class Counted(UserDict):
        conversions = 0

        def items(self):
            Counted.conversions += 1
            return super().items()

    books = db.collection("books")
    vectors = np.random.default_rng(1).standard_normal((100_000, 8), np.float32)
    books.upsert([Counted(id=row) for row in range(100_000)], vectors.astype(np.float64))
    assert Counted.conversions == 100_000
    for row in [0, 999, 1000, 99_999]:
        assert np.array_equal(np.float32(books.get(row)["embedding"]), vectors[row])


def test_rows_of_unequal_lengths_leave_a_new_collection_without_an_index(db):
    books = db.collection("books")
    with pytest.raises(chainleaf.InvalidError, match='document "2"'):
        books.upsert([{"id": 1, "embedding": [1, 2]}, {"id": 2, "embedding": [1, 2, 3]}])
    assert books.indexes() == []


def test_a_collection_is_packed_from_the_start_or_later(db, vectors):
    ids = [str(row) for row in range(1500)]
    for name, first, second in ("a", "packed", "compact"), ("b", "compact", "packed"):
        rows, other_handle = (db.collection(name, layout=first) for _ in range(2))
        rows.upsert([{"id": id} for id in ids], vectors[:1500])
        assert rows.indexes()[0]["layout"] == first
        rows.set_layout(second)
        assert db.collection(name).indexes()[0]["layout"] == second
        with pytest.raises(chainleaf.ConflictError, match="set_layout"):
            db.collection(name, layout=first)
        other_handle.upsert([{"id": "new"}], vectors[2000:2001])
        rows.catch_up()
        assert (rows.indexes()[0]["layout"], rows.indexes()[0]["pack_backlog"]) == (second, 0)
        assert rows.search(vectors[2000])[0].id == "new"
        assert rows.check()["problems"] == []
    with pytest.raises(chainleaf.InvalidError, match="compact, packed"):
        rows.set_layout("loose")


def test_an_ordered_page_has_its_size_and_a_search_can_keep_the_best_of_each_group(books, vectors):
    sql = "SELECT VALUE c.id FROM c ORDER BY c.year DESC"
    first = books.query_page(sql, size=20)
    second = books.query_page(sql, size=20, continuation=first.continuation)
    assert first.rows + second.rows == list(books.query(sql))[:40]

    best = {}
    for hit in books.search(vectors[0], k=300, exact=True):
        best.setdefault(hit.document["year"], hit.id)
    hits = books.search(vectors[0], k=60, exact=True, group_by="/year")
    assert [hit.id for hit in hits] == list(best.values())[:60]
