import threading

import pytest

import chainleaf


def test_a_feed_resumes_from_any_change_and_waits_for_more(db):
    books = db.collection("books", partition_key="/shelf")
    with pytest.raises(chainleaf.NotFoundError):
        books.changes()
    books = db.collection("books", change_feed=True)
    books.upsert([{"id": "a", "shelf": 1}, {"id": "b", "shelf": 2}])
    changes = books.changes()
    first, second = changes
    assert (first.id, first.document, first.deleted) == ("a", {"id": "a", "shelf": 1}, False)
    assert list(books.changes(since=first.continuation)) == [second]
    assert list(books.changes(since=changes.continuation)) == []

    waiting = books.changes(since=books.latest_change_token(), wait=600)
    writer = threading.Timer(0.2, books.delete, ["b"])
    writer.start()
    deleted = next(waiting)
    writer.join()
    assert (deleted.id, deleted.partition_key, deleted.deleted) == ("b", [2], True)
    with pytest.raises(chainleaf.InvalidError):
        books.changes(since="nonsense")


def test_expiry_and_unique_keys_refuse_what_they_must(db):
    users = db.collection(policy={"uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/email"]}]}})
    users.upsert([{"id": 1, "email": "a", "ttl": 0}])
    with pytest.raises(chainleaf.ConflictError, match="unique key"):
        users.upsert([{"id": 2, "email": "a"}])
    users.set_default_ttl(-1)
    with pytest.raises(chainleaf.InvalidError, match="ttl"):
        users.upsert([{"id": 2, "email": "b", "ttl": 0}])
    with pytest.raises(chainleaf.InvalidError):
        users.set_default_ttl(2**40)
