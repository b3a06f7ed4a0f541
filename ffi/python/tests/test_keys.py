import random

import pytest

import chainleaf


def test_a_keyspace_is_a_sorted_mapping(db):
    keys, model, chance = db.keyspace("keys"), {}, random.Random(1)

    def key(most=6):
        return bytes(chance.choices(b"\0ab\xff", k=chance.randint(0, most)))

    for _ in range(2000):
        name = key()
        if chance.random() < 0.8:
            keys[name] = model[name] = key()
        else:
            assert keys.pop(name, None) == model.pop(name, None)
    entries = sorted(model.items())
    assert (list(keys.items()), list(reversed(keys)), len(keys)) == (
        entries,
        sorted(model)[::-1],
        len(model),
    )
    for start, end, prefix in ((key(), key(), key(2)) for _ in range(200)):
        expected = [
            entry for entry in entries if start <= entry[0] < end and entry[0].startswith(prefix)
        ]
        assert list(keys.scan(start, end, prefix=prefix, reverse=True)) == expected[::-1]
    keys.clear()
    assert not keys


def test_a_batch_is_whole_or_absent(db):
    keys = db.keyspace("keys", merge="append")
    keys.write({b"a": b"1", b"b": b"2"}, sync=True)
    keys.merge(b"a", b"3")
    with pytest.raises(chainleaf.InvalidError, match="over the limit"):
        keys.write([(b"a", None), (bytes(10_000), b"")])
    for value in (None, "text"):
        with pytest.raises(TypeError):
            keys[b"a"] = value
    keys.write({b"b": None})
    assert dict(keys) == {b"a": b"13"}
