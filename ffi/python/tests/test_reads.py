import numpy as np
import pytest

import chainleaf


@pytest.mark.parametrize("shape", [{}, {"partitions": 3}, {"partitions": 3, "partition_key": "/n"}])
def test_many_ids_come_back_in_order(db, shape):
    notes = db.collection("notes", **shape)
    notes.upsert([{"id": n, "n": n, "a": {"b": n, "c": 0}} for n in range(50)], np.eye(50))
    ids = [49, "none", 3, 3, *range(20)]
    assert notes.get_many(ids) == [notes.get(id) for id in ids]
    assert notes.get_many([]) == []
    chosen = notes.get_many([7, "none"], fields=["/a/b", "n", "absent"])
    assert chosen == [{"a": {"b": 7}, "n": 7}, None]
    assert notes.get(7, with_vectors=False) == {"id": 7, "n": 7, "a": {"b": 7, "c": 0}}
    assert notes.get(7, fields=["embedding"]) == {"embedding": np.eye(50)[7].tolist()}


def test_hits_have_their_vectors_or_chosen_fields_on_request(books, vectors):
    books.add_text_index("/id", "plain")
    for options in [{}, {"text": "7"}, {"group_by": "/year"}]:
        [hit] = books.search(vectors[7], k=1, with_vectors=True, **options)
        assert hit.document == books.get("7")
        assert books.search(vectors[7], fields=["year"], **options)[0].document == {"year": 1907}
    [[hit]] = books.search_many(vectors[7:8], k=1, fields=["embedding"])
    assert hit.document == books.get("7", fields=["embedding"])
    [hit] = books.search(vectors[7], k=1, fields=["year"], with_vectors=True)
    assert list(hit.document) == ["year", "embedding"]
    with pytest.raises(chainleaf.InvalidError, match="only the ids"):
        books.search(vectors[7], with_vectors=True, ids_only=True)


def test_a_count_by_filter(books):
    assert books.count() == 300
    assert books.count("c.year >= @y -- a comment", {"@y": 1990}) == 30
    assert books.count("c.year % 2 = 0 OR c.id = '1'") == 151
    with pytest.raises(chainleaf.InvalidError, match="column 12"):
        books.count("c.year > 1 ORDER BY c.year")


def test_common_mistakes_get_their_cause_and_the_way_out(db, books, vectors):
    with pytest.raises(TypeError, match="not list.*get_many"):
        books.get(["a", "b"])
    with pytest.raises(TypeError, match="no keyword 'where'; use filter="):
        books.search(vectors[0], where="c.a = 1")
    with pytest.raises(TypeError, match="filter must be text, not dict"):
        books.search(vectors[0], filter={"year": 1901})
    with pytest.raises(chainleaf.InvalidError, match="write = to compare, not =="):
        books.search(vectors[0], filter="c.a == 1")
    with pytest.raises(TypeError, match=r"\['year'\]"):
        books.get("1", fields="year")
    with pytest.raises(chainleaf.NotFoundError, match=r"boks., only \['books'\]"):
        db.collection("boks", create=False)
    assert len(db.collection("books", create=False)) == 300
    assert db.collections() == ["books"]
